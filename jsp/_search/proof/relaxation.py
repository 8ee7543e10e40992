"""The nodes' convex relaxations on a few units, by accelerated proximal gradient.

Many nodes move in each matrix product. Nothing here has to be exact: it only finds the
point from which `dual` takes a bound.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jsp._families.datafit import Datafit, Rowwise
from jsp._families.scales import or_one
from jsp._fitting.problem import SparsePoint
from jsp._search.proof.nodes import Nodes
from jsp._search.proof.penalty import Penalty, best_choice
from jsp._search.proof.space import Space

_STEPS_PER_CHECK, _MOST_CHECKS = 6, 25
# A node that cannot be closed needs its bound only for fixing units and for its place
# in the queue: to this share of its distance from the cutoff.
_ACCURACY = 0.5
_LENGTHENING = 0.85  # Each step assumes this share of the curvature that the last did.


def is_settled(lower: np.ndarray, upper: np.ndarray, cutoff: float) -> np.ndarray:
    """Whether a relaxation with its minimum in [lower, upper] needs no more work."""
    return (lower >= cutoff) | (upper - lower <= _ACCURACY * (cutoff - upper))


def by_node(datafit: Datafit, method: str, eta: np.ndarray, free: np.ndarray) -> Any:
    """Call a datafit's method for each node, and stack the two arrays it returns."""
    if isinstance(datafit, Rowwise):
        return getattr(datafit, method)(eta, free)
    pairs = map(getattr(datafit, method), eta, free)
    return tuple(map(np.array, zip(*pairs, strict=True)))


class Smooth:
    """The datafit on some columns, less `shifts` ‖θ‖² / 2.

    The argument x has a row for each node: the coefficients of each output in turn, the
    intercepts for centred columns, and the free parameters.
    """

    def __init__(self, space: Space, block: np.ndarray, shifts: np.ndarray) -> None:
        self._space, self.shifts = space, shifts
        self._problem = problem = space.problem
        self._means = block @ problem.shares * problem.intercept
        self._block = block - self._means[:, None]
        self._shape = problem.outputs, len(block)
        weighted = self._block * np.sqrt(problem.shares)
        scales = space.sums(np.einsum("ij,ij->i", weighted, weighted)) / space.widths
        self.scales = or_one(scales)
        rest = problem.outputs * problem.intercept + problem.origin.free.size
        self.metric = np.append(
            np.tile(space.spread(self.scales), problem.outputs), np.ones(rest)
        )
        self._gram = None
        if problem.quadratic and len(block) <= 2 * problem.shares.size:
            origin = np.zeros((1, self.metric.size))
            self._first = self.gradient(origin), self.value(origin)
            self._gram = weighted @ weighted.T - np.diag(shifts)

    def packed(self, points: np.ndarray) -> np.ndarray:
        coef = np.array([point.coef_on(self._space.columns) for point in points])
        intercept = np.array([point.intercept for point in points]) + coef @ self._means
        return self._joined(coef, intercept, np.array([point.free for point in points]))

    def points(self, x: np.ndarray) -> list[SparsePoint]:
        order, found = np.argsort(self._space.columns), []
        for coef, intercept, free in zip(*self.split(x), strict=True):
            used = order[coef.any(axis=0)[order]]
            support, moved = self._space.columns[used], intercept - coef @ self._means
            found.append(SparsePoint(support, coef[:, used], moved, free.copy()))
        return found

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        outputs, columns = self._shape
        coef, rest = x[:, : outputs * columns], x[:, outputs * columns :]
        coef = coef.reshape(len(x), outputs, columns)
        if self._problem.intercept:
            return coef, rest[:, :outputs], rest[:, outputs:]
        return coef, np.zeros((len(x), outputs)), rest

    def effects(self, x: np.ndarray) -> np.ndarray:
        """‖θⱼ‖² times the mean variance of unit j's columns, for each node."""
        return self._space.sums(np.square(self.split(x)[0]).sum(axis=1)) * self.scales

    def predictors(self, x: np.ndarray) -> np.ndarray:
        coef, intercept, _ = self.split(x)
        eta = _times(coef, self._block) + intercept[..., None]
        return eta if self._problem.offset is None else eta + self._problem.offset

    def value(self, x: np.ndarray) -> np.ndarray:
        if self._gram is not None:
            slope, first = self._first
            return first + np.einsum("ij,ij->i", self.gradient(x) + slope, x) / 2
        coef, _, free = self.split(x)
        losses = self._problem.datafit.losses(self.predictors(x), free).sum(axis=1)
        return losses - np.square(coef).sum(axis=1) @ self.shifts / 2

    def gradient(self, x: np.ndarray) -> np.ndarray:
        coef, intercept, free = self.split(x)
        if self._gram is not None:
            change = self._joined(_times(coef, self._gram), intercept, free)
            return change + self._first[0]
        datafit = self._problem.datafit
        slopes, by_free = by_node(datafit, "gradient", self.predictors(x), free)
        by_coef = _times(slopes, self._block.T) - self.shifts * coef
        return self._joined(by_coef, slopes.sum(axis=2), by_free)

    def curvature(self, x: np.ndarray) -> np.ndarray:
        """Each node's curvature along a standardised column: about Σᵢ ∂²g/∂ηᵢ²."""
        if self._problem.quadratic:
            return np.ones(len(x))
        eta, free = self.predictors(x), self.split(x)[2]
        rows = by_node(self._problem.datafit, "diagonal", eta, free)[0]
        return rows.sum(axis=2).max(axis=1) + np.finfo(float).eps

    def _joined(
        self, coef: np.ndarray, intercept: np.ndarray, free: np.ndarray
    ) -> np.ndarray:
        parts = [coef.reshape(len(coef), -1), free]
        if self._problem.intercept:
            parts.insert(1, intercept)
        return np.concatenate(parts, axis=1)


def _times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`stack @ matrix` as one product, where NumPy would make one for each node."""
    nodes, outputs, inner = stack.shape
    return (stack.reshape(nodes * outputs, inner) @ matrix).reshape(nodes, outputs, -1)


class _FistaState(NamedTuple):
    x: np.ndarray
    ahead: np.ndarray  # The point to which the momentum leads.
    slope: np.ndarray  # The gradient at `ahead`.
    curvature: np.ndarray
    age: np.ndarray  # The steps since the momentum was last dropped.
    level: np.ndarray
    shares: np.ndarray
    state: np.ndarray
    room: np.ndarray


@dataclasses.dataclass(frozen=True)
class Relaxation:
    smooth: Smooth
    penalty: Penalty
    tick: Callable[[], None]

    def solve(
        self, nodes: Nodes, room: np.ndarray, cutoff: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each node's solution, and its value."""
        smooth, x = self.smooth, self.smooth.packed(nodes.start)
        slope, ones = smooth.gradient(x), np.ones(len(x))
        price = best_choice(self._worth(slope), nodes.state, room)[1]
        level = np.where(price > 0, 2 * price, 1) ** -0.5
        curvature = 4 * smooth.curvature(x)
        at = _FistaState(
            x, x, slope, curvature, 0 * ones, level, ones, nodes.state, room
        )
        found, values, active = x.copy(), np.inf * ones, np.arange(len(x))
        for _ in range(_MOST_CHECKS):
            self.tick()
            for _ in range(_STEPS_PER_CHECK):
                at = self._step(at)
            lower, upper = self._bracket(at)
            finite = np.isfinite(upper)
            found[active[finite]], values[active[finite]] = at.x[finite], upper[finite]
            going = finite & ~is_settled(lower, upper, cutoff)
            if not going.any():
                break
            active, at = active[going], _FistaState(*(part[going] for part in at))
        return found, values

    def _worth(self, gradient: np.ndarray) -> np.ndarray:
        return self.penalty.worth(self.smooth.split(gradient)[0])

    def _bracket(self, at: _FistaState) -> tuple[np.ndarray, np.ndarray]:
        """Estimates of the dual and primal values, on the working set alone."""
        smooth, coef = self.smooth, self.smooth.split(at.x)[0]
        value, gradient = smooth.value(at.x), smooth.gradient(at.x)
        worth = best_choice(self._worth(gradient), at.state, at.room)[0]
        lower = value - np.einsum("nkj,nkj->n", smooth.split(gradient)[0], coef) - worth
        # What the intercepts could yet gain must not pass for a bound.
        rest = gradient[:, coef[0].size :]
        if rest.size:
            lower -= 2 * np.einsum("ij,ij->i", rest, rest) / smooth.curvature(at.x)
        return lower, value + self.penalty.value(coef, at.shares)

    def _step(self, at: _FistaState) -> _FistaState:
        smooth, metric = self.smooth, self.smooth.metric
        step = 1 / at.curvature[:, None]
        x = at.ahead - step * at.slope / metric
        coef, shares, level = self.penalty.prox(
            smooth.split(x)[0], step / smooth.scales, at.state, at.room, at.level
        )
        x[:, : coef[0].size] = coef.reshape(len(x), -1)

        # The momentum is dropped when it points uphill (O'Donoghue and Candès).
        move = x - at.x
        age = (at.age + 1) * (np.einsum("ij,ij->i", (x - at.ahead) * metric, move) > 0)
        ahead = x + (age / (age + 3))[:, None] * move
        slope = smooth.gradient(ahead)
        # The next step is as long as the curvature along this one allows.
        change = slope - at.slope
        along = np.einsum("ij,ij->i", change, ahead - at.ahead)
        seen = np.einsum("ij,ij->i", change, change / metric) / along
        curvature = np.fmax(_LENGTHENING * at.curvature, np.where(along > 0, seen, 0))
        return _FistaState(
            x, ahead, slope, curvature, age, level, shares, at.state, at.room
        )
