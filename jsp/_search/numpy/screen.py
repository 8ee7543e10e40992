"""Scoring all units, on a model of the loss in which the outputs share one curvature.

The slopes are the true ones. The curvature is exact for least squares and for a single
output of a GLM, and otherwise close enough to choose candidates by.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jsp._fitting import linalg
from jsp._fitting.gathered import ONES
from jsp._fitting.problem import Fit, Problem
from jsp._fitting.read_ahead import ReadAhead
from jsp._search.numpy import control, gains
from jsp._search.numpy.gram import Gram
from jsp._search.numpy.model import shared_curvature

_ROUNDINGS = 64  # A curvature from a pass over X is off by about this many epsilons.


def quick_scores(problem: Problem, plain: Gram, fit: Fit) -> np.ndarray:
    """What each unit would gain if it were orthogonal to the support."""
    units, eta = problem.units, problem.predictors(fit.point)
    by_row = problem.datafit.gradient(eta, fit.point.free)[0]
    slope = plain.read(np.zeros(0, int), by_row).astype(float)
    if problem.bounds is not None:
        slope[np.where(slope > 0, *problem.bounds[..., units.columns]) == 0] = 0
    curvature = plain.diagonal + linalg.floors(problem.ridge + plain.diagonal, 0)
    return linalg.block_sums(np.sum(slope**2, axis=0) / curvature, units.widths)


def is_affordable(problem: Problem, columns: int) -> bool:
    """Whether the Hessian's rows for a support of that many columns fit in memory."""
    return columns * problem.units.columns.size <= control.SCREEN_ENTRIES


class Screen:
    """Every unit's slope and curvature at a fit, with the support projected out.

    With `renewed`, the columns are compared under the fit's own curvature, and else
    under the problem's shares, whose rows `plain` has kept.
    """

    def __init__(self, problem: Problem, plain: Gram, fit: Fit, renewed: bool) -> None:
        self._problem, self._fit, units, point = problem, fit, problem.units, fit.point
        eta = problem.predictors(point)
        weights, totals = shared_curvature(problem.datafit.diagonal(eta, point.free)[0])
        reweighted = renewed and not problem.quadratic
        self._gram = gram = Gram(problem, weights) if reweighted else plain
        self._scale, self._ridge = np.sqrt(totals), problem.ridge / totals.mean()

        shifts = problem.intercept or problem.datafit.absorbs_shifts
        self._own = units.columns[units.positions(fit.units)]
        held = np.concatenate([np.full(int(shifts), ONES), units.forced, self._own])
        slope = gram.read(held, problem.datafit.gradient(eta, point.free)[0])
        self._slope = slope.T / self._scale
        ridge = np.diag(self._ridge * (held != ONES))
        self._root = linalg.inverse_root(gram.among(held) + ridge)
        # Going through the root keeps the digits that an explicit inverse would lose.
        self._white = self._root.astype(slope.dtype) @ gram.rows(held)
        self._left = [run + self._ridge * np.eye(run.shape[1]) for run in gram.blocks]
        self._project(self._white)
        rounding = _ROUNDINGS * float(np.finfo(slope.dtype).eps)
        resolution = max(linalg.RESOLUTION, rounding)
        self._floor = linalg.floors(gram.diagonal + self._ridge, resolution)
        self._bounds = None
        if problem.bounds is not None:
            bounds = problem.bounds[..., units.columns]
            self._bounds = bounds.swapaxes(1, 2) * self._scale

    def additions(self) -> np.ndarray:
        """What each unit gains if it is added; 0 for the members."""
        found = gains.additions(self._candidates())
        found[self._fit.units] = 0
        return found

    def least_distinct(self) -> float:
        """The least share of a column's curvature that the support leaves to it."""
        left = np.concatenate([np.einsum("uaa->ua", run).ravel() for run in self._left])
        whole = self._gram.diagonal + self._ridge + self._floor
        outside = np.ones(left.size, bool)
        outside[self._problem.units.positions(self._fit.units)] = False
        return float(np.min(left[outside] / whole[outside], initial=1))

    def best_swaps(self) -> np.ndarray:
        """Each unit's gain in its best swap; an upper bound if units are wide."""
        fit, widths = self._fit, self._problem.units.widths[self._fit.units]
        if not widths.size:
            return self.additions()
        own = self._root[:, -self._own.size :]
        # A column that repeats others is not in the root, and costs nothing to drop.
        distinct = own.diagonal(own.shape[1] - len(own)) != 0
        inverse = own.T @ own + np.diag(~distinct)
        members = gains.Members(
            widths,
            fit.point.coef_on(self._own).T * self._scale * distinct[:, None],
            linalg.diagonal_blocks(inverse, linalg.runs(widths)),
            own.T.astype(self._white.dtype) @ self._white,
        )
        entering, leaving, _ = gains.of(members, self._candidates())
        entering -= leaving[:, None].astype(entering.dtype)
        return entering[:-1].max(axis=0)

    def forward(self) -> Iterator[int]:
        """Yield the units of forward selection on this model, which it uses up."""
        units, gram = self._problem.units, self._gram
        taken, noise = list(self._fit.units), self._problem.noise(0)
        white, count = self._white, len(self._white)
        while is_affordable(self._problem, count):
            found = gains.additions(self._candidates())
            found[taken] = 0
            if not found.max(initial=0) > noise:
                return
            taken.append(unit := int(found.argmax()))
            yield unit
            at = units.positions(np.array([unit]))
            if not gram.knows(units.columns[at]):
                gram.read(units.columns[self._likely_next(found, at, white[:count])])
            rows = gram.rows(units.columns[at]) - white[:count, at].T @ white[:count]
            left = rows[:, at] + self._ridge * np.eye(at.size)
            root = linalg.inverse_root(left, self._floor[at])
            new = root.astype(rows.dtype) @ rows
            self._slope -= np.dot(new.T, root @ self._slope[at])
            self._project(new)
            if count + at.size > len(white):
                white = np.concatenate([white, np.empty_like(white), new])
            white[count : count + at.size], count = new, count + at.size

    def _likely_next(
        self, found: np.ndarray, at: np.ndarray, white: np.ndarray
    ) -> np.ndarray:
        """`at`, and on a large X the positions whose rows are best read in one pass.

        Forward selection among the columns that now gain most picks those positions.
        """
        units, design = self._problem.units, self._problem.design
        if isinstance(design, ReadAhead) and design.reads_ahead:
            likely = largest(found, control.LOOK_AHEAD // 2)
            design.expect(units.columns[units.positions(likely)])
            return at
        rows = int(np.clip(len(white), *control.ROWS_PER_PASS))
        if design.work * rows <= control.CHEAP_SCREEN:
            return at
        if units.columns.size > units.count:
            return np.union1d(at, units.positions(largest(found, rows))[:rows])
        best = largest(found, min(control.LOOK_AHEAD, units.count // rows + 1))
        gram = self._gram.roughly_among(units.columns[best])
        gram = gram - white[:, best].T @ white[:, best]
        ahead = _greedy(gram, self._slope[best], self._floor[best] + self._ridge, rows)
        return np.union1d(at, best[ahead])

    def _project(self, white: np.ndarray) -> None:
        grams = linalg.block_grams(white, self._left)
        for run, gram in zip(self._left, grams, strict=True):
            run -= gram

    def _candidates(self) -> gains.Candidates:
        widths = self._problem.units.widths
        return gains.Candidates(
            widths, self._slope, self._left, self._floor, self._bounds
        )


def _greedy(
    gram: np.ndarray, slope: np.ndarray, floor: np.ndarray, steps: int
) -> list[int]:
    """Forward selection among a few columns, by a Cholesky factorisation."""
    left, chosen = gram.diagonal() + floor, []
    white = np.zeros((min(steps, left.size), left.size))
    for step in range(len(white)):
        chosen.append(best := int(((slope * slope).sum(axis=1) / left).argmax()))
        root = left[best] ** 0.5
        white[step] = row = (gram[best] - white[:step, best] @ white[:step]) / root
        slope = slope - row[:, None] * (slope[best] / root)
        left = np.maximum(left - row * row, floor)
        left[best] = np.inf
    return chosen


def largest(scores: np.ndarray, count: int) -> Any:
    """The indices of the largest scores, the largest first."""
    if count >= scores.size:
        return np.argsort(-scores, kind="stable")
    # Partitioning values is several times quicker than partitioning their indices.
    threshold = np.partition(scores, scores.size - count - 1)[scores.size - count - 1]
    best = (scores >= threshold).nonzero()[0]
    return best[np.argsort(-scores[best], kind="stable")[:count]]
