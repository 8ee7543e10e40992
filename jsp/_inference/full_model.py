"""Every column's test from the one fit on all of them, where the rows allow that."""

import dataclasses

import numpy as np

from jsp._fitting import moments
from jsp._fitting.problem import MAX_PARAMETERS
from jsp._fitting.task import Sample, Settings
from jsp._inference import limits
from jsp._inference.refit import Refit
from jsp._inference.testing import Tests, tested

# The columns that are not forced may use up this share of the rows, or of the groups.
_MOST_USED = 0.6
_MOST_ENTRIES = 2**26  # The fit keeps about eight dense copies of X.


def tests(
    sample: Sample, settings: Settings, columns: np.ndarray, chosen: np.ndarray
) -> Tests | None:
    """Each unit's test, or None if X is too wide. `chosen` masks selected columns."""
    forced = settings.forced[columns]
    if not (forced.all() or _has_room(sample, settings, forced)):
        return None
    sample = dataclasses.replace(sample, X=sample.X.subset(columns))
    wanted = forced if forced.any() else chosen[columns]
    if not forced.all() and _outnumber_the_groups(sample, wanted):
        return None
    fit = Refit(sample, settings)
    if fit.is_spoilt and not forced.all():
        return None
    return tested(fit, settings, columns, np.unique(settings.unit_of[columns]))


def _has_room(sample: Sample, settings: Settings, forced: np.ndarray) -> bool:
    left = sample.repeats.sum() - forced.sum()
    return bool(
        np.count_nonzero(~forced) <= _MOST_USED * left
        and forced.size <= limits.most_columns(sample, settings)
        and forced.size < min(sample.rows, MAX_PARAMETERS)
        and forced.size * sample.rows <= _MOST_ENTRIES
    )


def _outnumber_the_groups(sample: Sample, wanted: np.ndarray) -> bool:
    """Whether a wanted column is among too many that are constant in each group."""
    if sample.groups is None:
        return False
    block = moments.exactly(sample.X, sample.shares, True)[0]
    sums = sample.by_group((block * sample.shares).T)
    sizes = sample.by_group(sample.shares)
    constant = (1 / sizes) @ sums**2 > 1 - 1e-9
    return bool(constant[wanted].any() and constant.sum() > _MOST_USED * sizes.size)
