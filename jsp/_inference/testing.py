"""Testing whole units in a refit."""

from typing import NamedTuple

import numpy as np

from jsp._fitting.task import Settings
from jsp._inference import wald
from jsp._inference.refit import Contrasts, Refit


class Test(NamedTuple):
    """The coefficients of a unit's first part, its p-value, and what determines it."""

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
        # A line would be lost among its curve's many coefficients. So the term is also
        # tested as far as each of its parts, and Bonferroni's bound joins the tests.
        parts, p_values = settings.parts[columns[own]], []
        found = every.take(at)
        for last in np.unique(parts):
            if np.count_nonzero(within := parts <= last) == 1:
                p_values.append(wald.whole(found.take(within)))
                continue
            some = columns[own][within]
            factors = [np.isin(some, each) for each in settings.factors]
            spanning = wald.spanning(factors, fit.means[own][within])
            p_values.append(wald.whole(fit.contrasts(spanning @ picks[at][within])))
        p_value = float(np.minimum(len(p_values) * np.fmin.reduce(p_values), 1))
        first = found.take(parts == parts.min())
        tests[unit] = Test(first, p_value, columns[fit.tied_to(picks[at])])
    return tests
