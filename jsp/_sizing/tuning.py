"""Estimating a family's own parameter: Huber's threshold, or a dispersion.

It is estimated once, from all rows. Folds and halves share it, so that their losses
can be compared.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jsp._families.scales import or_one
from jsp._fitting.prepared import Prepared
from jsp._fitting.problem import Fit
from jsp._fitting.task import Sample, Settings
from jsp._sizing import automatic
from jsp._sizing.subsets import search_on

# The most pilot searches, and the change in the parameter at which they end.
_PILOTS, _ROUGHLY = 8, 0.1
_ALTERNATIONS, _EXACTLY = 50, 1e-9  # The same limits for fits on the chosen support.


def prepare(
    sample: Sample, settings: Settings, report: Callable[[str], None]
) -> Prepared:
    """The whole sample, with the parameter estimated from pilot fits of the signal."""
    prepared = Prepared(sample.take(), settings)
    for _ in range(_PILOTS * settings.family.needs_tuning):
        search = search_on(prepared, report, restarts=False)
        pilot = automatic.best_fit("ebic", prepared, search)
        prepared, change = _retuned(prepared, pilot)
        report(f"estimated {prepared.family.learnt(prepared.problem.outputs)}")
        if change < _ROUGHLY:
            break
    return prepared


def settings_of(prepared: Prepared) -> Settings:
    """The settings for a part of the sample, with the estimated parameter."""
    return dataclasses.replace(prepared.settings, family=prepared.family)


def jointly(prepared: Prepared, fit: Fit) -> Prepared:
    """The sample, with the parameter estimated jointly with the fit's coefficients."""
    for _ in range(_ALTERNATIONS * prepared.family.tuned_jointly):
        prepared, change = _retuned(prepared, fit)
        if change < _EXACTLY:
            break
        fit = prepared.problem.polished(fit.point, fit.ridges)
    return prepared


def _retuned(prepared: Prepared, fit: Fit) -> tuple[Prepared, float]:
    sample, eta = prepared.sample, prepared.fitted_values(fit.point)
    shares, levels = sample.shares, sample.levels
    if levels is not None and not prepared.family.nonnegative:
        # An absorbed level of m rows takes up 1 / m of their residuals' variance.
        left = 1 - 1 / levels.sums(sample.repeats)[levels.codes].clip(1)
        eta = sample.y + (eta - sample.y) / np.sqrt(or_one(left))
        shares = shares * (left > 0) / (shares @ (left > 0)) if left.any() else shares
    with np.errstate(under="ignore"):
        family, change = prepared.family.tuned(eta, sample.y, shares)
    return prepared.with_family(family), change
