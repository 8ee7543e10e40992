"""Testing whole units in a refit."""

from typing import NamedTuple

import numpy as np

from jsp._fitting.task import Settings
from jsp._inference import wald
from jsp._inference.refit import Contrasts, Refit


class Test(NamedTuple):
    """One unit's coefficients, its p-value, and the columns that determine it."""

    found: Contrasts
    p_value: float
    tied: np.ndarray


Tests = dict[int, Test]


def tested(
    fit: Refit, settings: Settings, columns: np.ndarray, units: np.ndarray
) -> Tests:
    """The tests of `units`, which are labels of `unit_of`, in a fit on `columns`."""
    labels, tests = settings.unit_of[columns], {}
    wanted = np.isin(labels, units)
    picks = np.eye(columns.size)[wanted]
    every = fit.contrasts(picks)
    for unit in units.tolist():
        own, at = labels == unit, labels[wanted] == unit
        found = compared = every.take(at)
        if own.sum() > 1:
            factors = [np.isin(columns[own], each) for each in settings.factors]
            spanning = wald.spanning(factors, fit.means[own])
            compared = fit.contrasts(spanning @ picks[at])
        tests[unit] = Test(found, wald.whole(compared), columns[fit.tied_to(picks[at])])
    return tests
