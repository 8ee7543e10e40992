"""The test of each column alone, beside the forced ones: an association scan."""

import dataclasses

import numpy as np
from scipy import special

from jsp._fitting.prepared import Prepared
from jsp._fitting.units import Units
from jsp._search.numpy.gram import Gram
from jsp._search.numpy.screen import Screen
from jsp._sizing.evidence.noise import Noise


def scores(prepared: Prepared) -> np.ndarray:
    """Each column's −log₁₀ p in a score test, or NaN if it is constant or forced.

    Rows count as independent, and as if all had the same curvature. The search's first
    pass has then made all the products.
    """
    problem, varied = prepared.problem, prepared.moments.scale > 0
    every, null = np.arange(varied.size), problem.null
    units = Units.of(
        every, varied & ~prepared.settings.forced, np.isin(every, problem.units.forced)
    )
    found = np.full(varied.size, np.nan, np.float32)
    if not units.count:
        return found
    single = dataclasses.replace(problem, units=units, ridge=0.0, bounds=None)
    gains = Screen(single, Gram(single), null, renewed=False).additions()
    noise = Noise(
        prepared, prepared.sample, problem.predictors(null.point), null.point.free
    )
    variances = noise.dispersion * noise.loads * noise.curvature
    squares = 2 * gains * noise.curvature.sum() / variances.sum()
    p_values = special.chdtrc(prepared.family.freedom(problem.outputs), squares)
    with np.errstate(divide="ignore"):  # Past the least float, p is about exp(−χ² / 2).
        logs = np.where(p_values > 0, np.log(p_values), -squares / 2)
    found[units.columns] = -logs / np.log(10)
    return found
