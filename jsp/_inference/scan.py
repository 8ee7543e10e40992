"""The test of each column alone, beside the forced ones: an association scan."""

import dataclasses

import numpy as np
from scipy import special

from jsp._fitting.prepared import Prepared
from jsp._fitting.units import Units
from jsp._search.numpy.gram import Gram
from jsp._search.numpy.screen import Screen
from jsp._sizing.evidence.noise import Noise

_LEAST_SKEW = 1e-8


def scores(prepared: Prepared) -> np.ndarray:
    """Each variant's −log₁₀ p in a score test, or NaN if it is constant or forced.

    Rows count as independent, and as if all had the same curvature. The search's first
    pass has then made all the products.
    """
    problem, sample, (_, scale, mean, _) = (
        prepared.problem,
        prepared.sample,
        prepared.moments,
    )
    assert problem.squares is not None
    every, null = np.arange(scale.size), problem.null
    tested = (scale > 0) & ~prepared.settings.forced
    tested &= problem.squares > np.finfo(np.float32).eps  # A factor may absorb it.
    units = Units.of(every, tested, np.isin(every, problem.units.forced))
    found = np.full(scale.size, np.nan, np.float32)
    if not units.count:
        return found
    single = dataclasses.replace(problem, units=units, ridge=0.0, bounds=None)
    gains = Screen(single, Gram(single), null, renewed=False).additions()
    noise = Noise(prepared, sample, problem.predictors(null.point), null.point.free)
    variances = noise.dispersion * noise.loads * noise.curvature
    squares = 2 * np.maximum(gains, 0) * noise.curvature.sum() / variances.sum()
    if prepared.family.dispersed:  # The forced terms have fitted some of the noise.
        fitted = units.forced.size + problem.intercept + sample.level_count
        squares *= max(1 - fitted / sample.repeats.sum(), 0)
    if (freedom := prepared.family.freedom(problem.outputs)) > 1:
        with np.errstate(divide="ignore"):  # Past the least float, p ≈ exp(−χ² / 2).
            logs = np.log(special.chdtrc(freedom, squares))
        logs = np.where(np.isfinite(logs), logs, -squares / 2)
    else:
        # A sum's skew is its terms': here the slopes', times (1 − mean) / sd for calls.
        slopes = noise.slope[0] / sample.repeats
        second, third = (sample.repeats @ slopes**power for power in (2, 3))
        skews = third / (second**1.5 or 1) * (1 - mean[tested]) / scale[tested]
        logs = _two_sided(np.sqrt(squares), np.maximum(abs(skews), _LEAST_SKEW))
    found[units.columns] = -logs / np.log(10)
    return found


def _two_sided(z: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """log P(|Z| ≥ z) for a gamma law of unit variance, by Wilson and Hilferty's root.

    The normal law would find a rare variant significant whenever a rare case has it.
    """

    def as_normal(z: np.ndarray) -> np.ndarray:
        step = skew * z / 2
        return np.where(
            step > -1, (np.cbrt(1 + step) - 1) * 6 / skew + skew / 6, -np.inf
        )

    return np.logaddexp(
        special.log_ndtr(-as_normal(z)), special.log_ndtr(as_normal(-z))
    )
