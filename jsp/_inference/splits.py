"""Joining the tests of many splits, as in Meinshausen, Meier and Bühlmann (2009).

This is their rule for a fixed quantile, the median. A lower quantile would let the few
splits that chose a stand-in for the true column decide.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jsp._inference.limits import Obstacle
from jsp._inference.wald import Estimates


class Trial(NamedTuple):
    """One unit, chosen on one half of the rows and tested on the other.

    Attributes:
        p_value: NaN if the unit could not be tested.
        multiplicity: The number of units tested on that half.
        obstacles: For each of the unit's coefficients, why it has no estimate, or None.
    """

    p_value: float
    multiplicity: int
    estimates: Estimates
    obstacles: list[Obstacle | None]

    @classmethod
    def crowded(cls, multiplicity: int, width: int) -> "Trial":
        nothing = Estimates.unknown(width)
        return cls(np.nan, multiplicity, nothing, [Obstacle.CROWDED] * width)


@dataclasses.dataclass(frozen=True)
class Verdict:
    """What is known of one unit. The arrays have an entry for each coefficient.

    Attributes:
        p_value: The p-value of the whole unit.
        obstacles: Why a coefficient's interval is NaN, or None.
    """

    p_value: float
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    obstacles: list[Obstacle | None]


def majority(splits: int) -> int:
    """How many splits must agree. Half could be one side of each disjoint pair."""
    return splits // 2 + 1


def joined(trials: list[Trial], splits: int, width: int, risk: float) -> Verdict:
    """One unit's verdict. A split that did not test it gives p = 1, and no bounds."""
    needed = majority(splits)
    multiplicity = np.array([trial.multiplicity for trial in trials]) * splits / needed
    table = np.reshape(
        [trial.estimates for trial in trials],
        (len(trials), len(Estimates._fields), width),
    )
    each = Estimates(*table.swapaxes(0, 1))
    value = np.array([_median(column) for column in each.value.T])
    unbounded, none = np.full(width, np.inf), [None] * width
    if len(trials) < needed:
        return Verdict(1.0, value, -unbounded, unbounded, list(none))

    # NaN sorts last, so an order statistic is NaN just when too few tests worked.
    p_values = np.sort(multiplicity * [trial.p_value for trial in trials])
    lower, upper = each.interval(risk / (width * multiplicity[:, None]))
    lower, upper = (np.sort(ends, axis=0)[needed - 1] for ends in (-lower, upper))
    reasons = zip(*(trial.obstacles for trial in trials), strict=True)
    obstacles = [
        max(Obstacle, key=own.count) if np.isnan(end) else None
        for own, end in zip(reasons, upper, strict=True)
    ]
    value[np.isnan(upper)] = np.nan
    p_value = float(np.minimum(p_values[needed - 1], 1))
    return Verdict(p_value, value, -lower, upper, obstacles)


def _median(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else np.nan
