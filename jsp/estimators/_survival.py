"""What follows from risk scores: the baseline hazards, and each row's curves."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jsp._families import CoxFamily
from jsp._tables import cells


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


class Baseline(NamedTuple):
    """One stratum's cumulative hazard: when it steps, and its logarithm in between."""

    steps: np.ndarray
    logarithms: np.ndarray


class RowHazard(HazardCurve):
    """A row's curve. It shares its baseline, and works out its values when asked."""

    baseline: Baseline
    risk: float

    def __init__(self, x: np.ndarray, baseline: Baseline, risk: float) -> None:
        vars(self).update(x=x, baseline=baseline, risk=risk)

    @property
    def y(self) -> np.ndarray:  # type: ignore[override]
        return self(self.x)

    def __call__(self, times: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(_stepped(*self.baseline, times) + self.risk)


class RowSurvival(SurvivalCurve):
    """A row's survival curve exp(−H), worked out from its hazard when asked."""

    hazard: RowHazard

    def __init__(self, hazard: RowHazard) -> None:
        vars(self).update(x=hazard.x, hazard=hazard)

    @property
    def y(self) -> np.ndarray:  # type: ignore[override]
        return self(self.x)

    def __call__(self, times: Any) -> Any:
        return np.exp(-self.hazard(times))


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
    cox = CoxFamily("breslow").datafit(y, weights)
    sums = cox.sums(risk[None])
    steps = (np.log(sums.counts * weights.sum()) - sums.log_totals())[0] - risk.max()
    time, _, stratum, _ = y[:, cox.sets.order[cox.timeline.last]]
    places = stratum.astype(int) * len(times) + np.searchsorted(times, time)
    order = np.argsort(places)
    strata = np.split(steps[order], np.flatnonzero(np.diff(stratum[order])) + 1)
    return places[order], np.concatenate([np.logaddexp.accumulate(s) for s in strata])


def baseline(
    places: np.ndarray, values: np.ndarray, stratum: int, times: np.ndarray
) -> Baseline:
    """One stratum's baseline hazard, from the result of `log_baselines`."""
    first = stratum * len(times)
    own = slice(*np.searchsorted(places, [first, first + len(times)]))
    return Baseline(times[places[own] - first], np.append(-np.inf, values[own]))
