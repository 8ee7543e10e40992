"""The columns to adjust for, beyond those that a search has chosen.

A test is valid if its model holds every column that matters. A useless column only
costs power, so the model is widened wherever the data leave doubt.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jsp._families import Squared
from jsp._fitting import moments
from jsp._fitting.linalg import RESOLUTION
from jsp._fitting.prepared import Prepared
from jsp._fitting.problem import Fit
from jsp._fitting.task import Sample, Settings
from jsp._inference import limits
from jsp._matrices import Dense, Joined, Matrix

_DEVIANCE_PER_CONTROL = 20  # The deviance of about 15 rows whose class is a toss-up.
_DENSE_ENTRIES = 2**24  # A table of up to this size may be copied in float64.


def room(prepared: Prepared) -> int:
    """The most columns in a fit on this many rows, or on a half with one event less."""
    return limits.most_columns(prepared.sample, prepared.settings) - 1


def room_for_controls(prepared: Prepared, fit: Fit) -> int:
    """Half the room, and less where a few more columns would separate the events."""
    columns = room(prepared) // 2
    if prepared.family.dispersed:
        return columns
    deviance = 2 * prepared.sample.count * fit.loss
    return min(columns, fit.columns.size + int(deviance / _DEVIANCE_PER_CONTROL))


def widened(
    settings: Settings,
    units: np.ndarray,
    candidates: Iterable[int],
    columns: int,
    taken: np.ndarray,
) -> np.ndarray:
    """`units` and the forced ones, with each candidate that fits in so many columns.

    Units and candidates are labels of `unit_of`. A curve or a surface is as wide as the
    `taken` columns make it.
    """
    held = {*units.tolist(), *settings.unit_of[settings.forced].tolist()}
    widths = np.bincount(settings.unit_of[settings.as_far_as(taken)])
    np.subtract.at(widths, settings.unit_of[settings.absorbed], 1)
    left = columns - widths[list(held)].sum()
    for unit in candidates:
        if unit not in held and widths[unit] <= left:
            held.add(unit)
            left -= widths[unit]
    return np.array(sorted(held), int)


class Treatments:
    """The second step of double selection: predicting each forced column.

    Rows are weighted by the curvature of the outcome's loss, as in Belloni,
    Chernozhukov and Wei (2016). Where that loss compares rows in risk sets, the
    columns are centred in the same risk sets.
    """

    def __init__(self, prepared: Prepared, fit: Fit) -> None:
        problem, sample, free = prepared.problem, prepared.sample, fit.point.free
        self._prepared, self._eta = prepared, problem.predictors(fit.point)
        self._curvature = problem.datafit.diagonal(self._eta, free)[0][0]
        self._X = sample.X
        if not problem.datafit.separable and np.prod(sample.X.shape) <= _DENSE_ENTRIES:
            self._X = Dense(self._compared(sample.X))

    def task(self, column: int) -> tuple[Sample, Settings]:
        """Least squares for one forced column, with the other forced ones held in."""
        sample, settings = self._prepared.sample, self._prepared.settings
        y = self._compared(sample.X.subset(np.array([column])))
        # Zeros replace `column`, its curve and its pairs. The search passes over them.
        own = np.append(column, np.flatnonzero(settings.built_on(np.array([column]))))
        order = np.arange(self._X.shape[1])
        order[own] = order.size + np.arange(own.size)
        X = Joined((self._X, Dense(np.zeros((own.size, y.size)))), order)
        emphasis = self._curvature / self._curvature.mean()
        emphasis = np.where(emphasis > RESOLUTION, emphasis, 0)
        return Sample(
            X,
            y,
            np.ones(emphasis.size),
            emphasis,
            groups=sample.groups,
            absorbed=sample.absorbed,
        ).take(), dataclasses.replace(
            settings.unbounded(),
            family=Squared(),
            alpha=None,
            intercept=settings.centred,
        )

    def _compared(self, X: Matrix) -> np.ndarray:
        """Columns as rows, less their means in the rows that each is compared with."""
        prepared, free = self._prepared, np.zeros(0)
        block = moments.exactly(X, prepared.sample.shares, prepared.settings.centred)[0]
        datafit = prepared.problem.datafit
        if datafit.separable:
            return block
        moved = datafit.hessian_times(self._eta, free, (block[:, None], free))[0][:, 0]
        moved /= np.where(self._curvature > 0, self._curvature, np.inf)
        # What is left of a column that is constant in each stratum is rounding.
        return moved * (np.square(moved) @ self._curvature > RESOLUTION)[:, None]
