"""What follows from risk scores: the baseline hazards, and each row's curves."""

import dataclasses
from typing import Any

import numpy as np

from jsp._families.exposure import Timeline
from jsp.estimators._tables import cells


@dataclasses.dataclass(frozen=True, eq=False)
class SurvivalCurve:
    """S(t), the probability of no event up to and including t: a step function.

    It is 1 before the first time, and keeps its last value after the last.

    Attributes:
        x: The times at which it may step, in increasing order.
        y: Its value from each of them on.

    Examples:
        >>> import numpy as np
        >>> from jsp.estimators import SurvivalCurve
        >>> SurvivalCurve(np.array([1.0, 4.0]), np.array([0.8, 0.5]))([0, 1, 3, 9])
        array([1. , 0.8, 0.8, 0.5])
    """

    x: np.ndarray
    y: np.ndarray

    def __call__(self, times: Any) -> Any:
        """The curve at one time or several.

        Args:
            times: In the units of the times that were fitted. Durations and dates are
                read as days, as in `fit`.

        Returns:
            S at each, in the shape of `times`. A missing time gives NaN.
        """
        return _stepped(self.x, np.append(1.0, self.y), times)


@dataclasses.dataclass(frozen=True, eq=False)
class HazardCurve:
    """H(t) = −log S(t), the cumulative hazard up to and including t: a step function.

    It is 0 before the first time, and keeps its last value after the last.

    Attributes:
        x: The times at which it may step, in increasing order.
        y: Its value from each of them on.

    Examples:
        >>> import numpy as np
        >>> from jsp.estimators import HazardCurve
        >>> HazardCurve(np.array([1.0, 4.0]), np.array([0.2, 0.7]))([0, 1, 3, 9])
        array([0. , 0.2, 0.2, 0.7])
    """

    x: np.ndarray
    y: np.ndarray

    def __call__(self, times: Any) -> Any:
        """The curve at one time or several.

        Args:
            times: As for a `SurvivalCurve`.

        Returns:
            H at each, in the shape of `times`. A missing time gives NaN.
        """
        return _stepped(self.x, np.append(0.0, self.y), times)


def _stepped(steps: np.ndarray, values: np.ndarray, times: Any) -> Any:
    times = np.asarray(times)
    if times.dtype.kind in "mM":
        times = cells.days(times)
    elif times.dtype.kind not in "biuf":
        times = np.reshape([_number(time) for time in times.flat], times.shape)
    found = values[np.searchsorted(steps, times, "right")]
    return np.where(np.isnan(times), np.nan, found)[()]


def _number(time: Any) -> float:
    kind, number = cells.read(time)
    if kind == cells.TEXT:
        raise TypeError(f"times must be numbers, durations or dates, got {time!r}")
    return number


def log_baselines(
    y: np.ndarray, risk: np.ndarray, weights: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The steps of Breslow's cumulative hazard in each stratum. y is as in `CoxFamily`.

    Returns each step's place in a flat table of strata by `times`, and the logarithm of
    the hazard from there on. A risk score holds no intercept, and may be of any size.
    """
    timeline, largest = Timeline(y, weights), risk.max()
    totals = timeline.risks(risk[None] - largest).log_totals()[0] + largest
    steps = np.log(timeline.counts) - totals
    strata = np.split(steps, np.flatnonzero(np.diff(timeline.strata)) + 1)
    places = timeline.strata * len(times) + np.searchsorted(times, timeline.times)
    return places, np.concatenate([np.logaddexp.accumulate(own) for own in strata])


def log_hazards(
    places: np.ndarray, values: np.ndarray, strata: np.ndarray, times: int
) -> np.ndarray:
    """From `log_baselines`, each row's baseline at every time."""
    distinct, rows = np.unique(strata, return_inverse=True)
    first = times * distinct[:, None]
    passed = np.searchsorted(places, first + np.arange(times), "right")
    begun = passed > np.searchsorted(places, first)
    return np.where(begun, values[passed - 1], -np.inf)[rows]
