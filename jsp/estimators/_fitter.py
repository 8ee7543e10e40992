"""The best model of each size on one sample: found by the solver, then polished.

A size is always solved in the same way, whichever others are asked for. So it gives the
same model alone as on a path, though the solver's answer depends on where it starts.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jsp
from jsp.estimators._columns import Columns
from jsp.estimators._families import Multinomial, Scaling
from jsp.estimators._polish import Restricted
from jsp.estimators._task import Sample, Settings

SHORT_PATH = 16  # Sizes up to this lie on one warm-started path.
_LEG = 4  # Sizes per call of `jsp.path`, whose compilation depends on their number.
_MOST_PATH_PARAMETERS = 256
_LARGEST_SHARED = 128  # Up to here, sizes share a compilation with the rung above.


class _Solved(NamedTuple):
    theta: Any
    steps: int
    status: int


@dataclasses.dataclass(frozen=True)
class Fit:
    """A model in the user's units.

    Attributes:
        support: The columns with a coefficient.
        coef: Of shape (support, outputs).
        loss: The training loss with its ridge, for standardised data.
        misfit: −2 log-likelihood per row, up to a constant.
        units: The number of units chosen, beside the forced ones.
        parameters: The degrees of freedom, without the intercept.
    """

    support: np.ndarray
    coef: np.ndarray
    intercept: np.ndarray
    loss: float
    misfit: float
    units: int
    parameters: int
    steps: int
    converged: bool

    def predictor(self, X: Any) -> np.ndarray:
        return X[:, self.support] @ self.coef + self.intercept

    def dense_coef(self, features: int) -> np.ndarray:
        coef = np.zeros((self.coef.shape[1], features))
        coef[:, self.support] = self.coef.T
        return coef


class Fitter:
    """Here a size counts only the units that are not forced."""

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        columns: Columns,
        matrix: Any,
        scaling: Scaling,
    ) -> None:
        self.sample, self.settings, self.columns = sample, settings, columns
        self.shift, self.scale = scaling
        self.y = settings.family.scaled(sample.y, scaling)
        family, outputs = settings.family, self.y.shape[1]
        self.alpha = settings.alpha
        if self.alpha is None:
            self.alpha = family.default_ridge / sample.count
        optional = columns.usable & ~settings.forced
        self.candidates = np.unique(settings.unit_of[optional]).size
        self.room = settings.room(outputs)

        padding = 0, matrix.shape[0] - len(self.y)
        self._loss = family.loss(
            matrix,
            np.pad(self.y, (padding, (0, 0)), mode="edge"),
            weights=np.pad(sample.shares, padding),
            ridge=self.alpha,
            intercept=settings.intercept,
        )
        self._structure = _structure(settings, matrix.shape[1], outputs)
        self._null = jax.tree.map(np.array, self._loss.zeros())
        if settings.intercept:
            null = family.null_intercept(self.y, sample.shares)
            self._null.intercept[...] = null.reshape(self._null.intercept.shape)
        narrow = SHORT_PATH * settings.widest * outputs <= _MOST_PATH_PARAMETERS
        self._path_end = SHORT_PATH if narrow and self.room >= SHORT_PATH else 0
        self._path: list[_Solved] = []
        self._solved: dict[int, _Solved] = {}
        self._fits: dict[int, Fit] = {}

    def fits(self, sizes: Sequence[int]) -> Iterator[Fit]:
        """The model for each size, as soon as it is ready."""
        for size in sizes:
            size = min(size, self.candidates)
            if size not in self._fits:
                self._fits[size] = self._fit(size, max(sizes))
            yield self._fits[size]

    def _fit(self, size: int, largest: int) -> Fit:
        usable, forced = self.columns.usable, self.settings.forced
        if size in (0, self.candidates):  # There is nothing to choose.
            solved = _Solved(self._null, 0, jsp.Status.CONVERGED)
            return self._polish(solved, usable & (forced | (size > 0)))
        if size <= self._path_end:
            solved = self._on_path(size, min(largest, self.candidates - 1))
        else:
            solved = self._off_path(size)
        chosen = self._split(solved.theta)[0].any(axis=1)
        return self._polish(solved, usable & (forced | chosen))

    def _on_path(self, size: int, largest: int) -> _Solved:
        if len(self._path) < size:
            # An unfinished leg is run again from its start, as if it had never been.
            del self._path[len(self._path) // _LEG * _LEG :]
        while (done := len(self._path)) < size:
            leg = np.minimum(done + 1 + np.arange(_LEG), largest)
            start = self._path[-1].theta if done else self._null
            solution = self._run(jsp.path, start, leg, self._path_end)
            thetas, steps, status = jax.device_get(
                (solution.theta, solution.steps, solution.status)
            )
            for i in range(leg[-1] - done):
                theta = jax.tree.map(lambda leaf, i=i: leaf[i, ...], thetas)
                self._path.append(_Solved(theta, int(steps[i]), int(status[i])))
        return self._path[size - 1]

    def _off_path(self, size: int) -> _Solved:
        """Rungs start from nothing, and the sizes between from the rung above."""
        if size not in self._solved:
            above = min(next_rung(size - 1), self.candidates - 1, self.room)
            shrinks = size < above <= _LARGEST_SHARED
            start = self._off_path(above).theta if shrinks else self._null
            found = self._run(jsp.solve, start, size, min(_capacity(size), self.room))
            self._solved[size] = _Solved(
                *jax.device_get((found.theta, found.steps, found.status))
            )
        return self._solved[size]

    def _run(self, solver: Any, start: Any, sizes: Any, capacity: int) -> jsp.Solution:
        return solver(
            self._loss,
            start,
            sizes,
            structure=self._structure,
            refit=True,
            max_s=capacity,
            effort=self.settings.effort,
            seed=self.settings.seed,
            max_steps=self.settings.max_iter,
        )

    def _split(self, theta: Any) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients without padding, and one row of intercepts or none."""
        coef, intercept = theta if self.settings.intercept else (theta, [])
        outputs = self.y.shape[1]
        coef = np.asarray(coef).reshape(-1, outputs)[: self.columns.usable.size]
        return coef, np.asarray(intercept, np.float64).reshape(-1, outputs)

    def _polish(self, solved: _Solved, chosen: np.ndarray) -> Fit:
        settings, columns, shares = self.settings, self.columns, self.sample.shares
        support = np.flatnonzero(chosen)
        # Two groups may have brought in the same column.
        first = np.unique(columns.original[support], return_index=True)[1]
        support = support[np.sort(first)]
        coef, intercept = self._split(solved.theta)
        ones, tail = np.ones((len(self.y), len(intercept))), (0, len(intercept))
        problem = Restricted(
            settings.family,
            np.hstack([columns.exact(support), ones]),
            self.y,
            shares,
            ridge=np.pad(np.full(support.size, self.alpha), tail),
            bounded=np.pad(~settings.forced[support] & settings.positive, tail),
        )
        values, reached = problem.minimise(np.vstack([coef[support], intercept]))
        # Adding one number to every class changes no probability.
        redundant = isinstance(settings.family, Multinomial)
        if redundant:
            values = values - values.mean(axis=1, keepdims=True)

        coef = values[: support.size] * self.scale / columns.scale[support, None]
        intercept = self.shift + self.scale * values[support.size :].sum(axis=0)
        intercept -= columns.centre[support] @ coef
        support, coef = support[coef.any(axis=1)], coef[coef.any(axis=1)]
        return Fit(
            support,
            coef,
            intercept,
            loss=problem.value(values),
            misfit=settings.family.misfit(problem.columns @ values, self.y, shares),
            units=np.unique(settings.unit_of[support[~settings.forced[support]]]).size,
            parameters=support.size * (coef.shape[1] - redundant),
            steps=int(solved.steps) + 1,
            converged=reached and int(solved.status) == jsp.Status.CONVERGED,
        )


def next_rung(size: int) -> int:
    """The first of 1, 2, 3, 4, 6, 8, 12, 16, 24, … above `size`."""
    step = 2 ** max(size.bit_length() - 2, 0)
    return (size // step + 1) * step


def _capacity(size: int) -> int:
    """Few values, since each is a compilation, but close ones where solves are slow."""
    step = 2 ** (size - 1).bit_length()
    step = step if size <= _LARGEST_SHARED else step // 4
    return -(-size // step) * step


def _structure(settings: Settings, columns: int, outputs: int) -> Any:
    forced = np.pad(settings.forced, (0, columns - settings.forced.size))
    free = forced if forced.any() else None
    if settings.widest > 1:
        # Forced columns and padding stand alone, so that they widen no group.
        labels = -1 - np.arange(columns)
        optional = np.flatnonzero(~settings.forced)
        labels[optional] = settings.unit_of[optional]
        return jsp.structures.groups(labels, free, settings.positive)
    kind = jsp.structures.entries if outputs == 1 else jsp.structures.rows
    return kind(free, settings.positive)
