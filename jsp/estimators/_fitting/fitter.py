"""The best model of each size on one sample: found by the solver, then polished."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import jsp
from jsp.estimators._data.columns import Columns
from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting.families import Multinomial, Scaling
from jsp.estimators._fitting.polish import Restricted
from jsp.estimators._fitting.solver import Solved, Solver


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
    fill: np.ndarray
    cuts: np.ndarray

    def imputed(self, X: Any) -> Any:
        return X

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
        default = settings.family.default_ridge / sample.count
        self.alpha = default if settings.alpha is None else settings.alpha
        optional = columns.usable & ~settings.forced
        self.candidates = np.unique(settings.unit_of[optional]).size
        self._solver = Solver(
            matrix, self.y, sample.shares, self.alpha, settings, self.candidates - 1
        )
        self._fits: dict[int, Fit] = {}

    def fits(self, sizes: Sequence[int]) -> Iterator[Fit]:
        """The model for each size, as soon as it is ready."""
        for size in sizes:
            size = min(size, self.candidates)
            if size not in self._fits:
                self._fits[size] = self._fit(size, max(sizes))
            yield self._fits[size]

    def _fit(self, size: int, coming: int) -> Fit:
        usable = self.columns.usable
        if size == self.candidates:  # There is nothing to choose.
            return self._polish(self._solver.start, usable)
        solved = self._solver.solve(size, coming)
        chosen = self._split(solved.theta)[0].any(axis=1)
        return self._polish(solved, usable & (self.settings.forced | chosen))

    def _split(self, theta: Any) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients without padding, and one row of intercepts or none."""
        coef, intercept = theta if self.settings.intercept else (theta, [])
        outputs = self.y.shape[1]
        coef = np.asarray(coef).reshape(-1, outputs)[: self.columns.usable.size]
        return coef, np.asarray(intercept, np.float64).reshape(-1, outputs)

    def _polish(self, solved: Solved, chosen: np.ndarray) -> Fit:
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
            fill=columns.centre[support],
            cuts=np.zeros(0),
        )
