"""The bound from a dual point, for any convex loss under a ridge or in a box.

The datafit g lies above its tangent at any predictors η. With u = ∇g(η), the loss of
every θ is therefore at least

    g(η) − uᵀη + Σⱼ (xⱼᵀu θⱼ + α θⱼ² / 2),

where g(η) − uᵀη is minus the conjugate at u, by Fenchel's equality. Each unit can lower
the sum by no more than its *worth*, so a node is bounded by its worthiest subset. This
holds however poor η is, once the intercepts have no slope left.
"""

from collections.abc import Callable

import numpy as np

from jsp._fitting.linalg import inverse_root
from jsp._fitting.problem import SparsePoint
from jsp._search.proof.nodes import IN, OPEN, Bounds, Nodes, largest_first, objects
from jsp._search.proof.penalty import Penalty, best_choice
from jsp._search.proof.relaxation import Relaxation, Smooth, by_node, is_settled
from jsp._search.proof.space import Space

_MOST_ROUNDS = 12
_ENTERING = 32  # The units that each node may add to the working set in a round.
_BATCH, _BATCH_ENTRIES = 64, 2**19
_NEWTON_STEPS = 12
_FLAT = 1e-14  # A slope of this share of its terms is rounding.


class Dual:
    """The bounder that takes its bound from a dual point.

    `shifts` is the curvature that the datafit can spare for each unit. That curvature
    is moved into the ridge, as in OKRidge (Liu, Rosen, Zhong and Rudin).
    """

    def __init__(
        self,
        space: Space,
        shifts: np.ndarray,
        first: SparsePoint,
        tick: Callable[[], None],
    ) -> None:
        self._space, self._shifts, self._first, self._tick = space, shifts, first, tick
        self._penalty = Penalty(space, space.problem.ridge + shifts)
        entries = max(space.columns.size, space.problem.shares.size)
        fitting = _BATCH_ENTRIES // (entries * space.problem.outputs)
        self.batch = max(min(fitting, space.widest_batch, _BATCH), 1)

    @np.errstate(all="ignore")  # A relaxation that overflows gives no bound.
    def __call__(self, nodes: Nodes, cutoff: float) -> Bounds:
        """Bound each node from its relaxation on a growing working set of units."""
        room = nodes.room(self._space.size)
        start = objects([point or self._first for point in nodes.start])
        working = self._first_working_set(nodes.state, start)
        bound = np.full(len(nodes), -np.inf)
        worth, scores = np.zeros((2, *nodes.state.shape))
        active = np.arange(len(nodes))
        for _ in range(_MOST_ROUNDS):
            # 1. The relaxation on the working set gives a point x.
            state, relaxation = nodes.state[active], self._relaxation(working)
            few = Nodes(state[:, working], bound[active], start[active])
            x, upper = relaxation.solve(few, room[active], cutoff)
            start[active] = objects(relaxation.smooth.points(x))
            scores[np.ix_(active, working)] = relaxation.smooth.effects(x)

            # 2. Over all units, the bound is the tangent at x less the largest worths.
            constant, offers = self._tangent(relaxation.smooth, x, working)
            total, last, _ = best_choice(offers, state, room[active])
            lower = constant - self._space.rounding * abs(total) - total
            better = lower > bound[active]
            bound[active[better]], worth[active[better]] = lower[better], offers[better]

            # 3. A node goes on if a unit outside the working set is among the largest.
            outside = np.where((state == OPEN) & ~working, offers, 0)
            going = ~is_settled(bound[active], upper, cutoff)
            going &= (outside.max(axis=1) >= last) & (last > 0)
            if not going.any():
                break
            active, inside = active[going], offers[going][:, working]
            to_beat = best_choice(inside, few.state[going], room[active])[1]
            count = max(_ENTERING, room.max(), working.sum() // active.size)
            working[_entering(outside[going], to_beat, count)] = True
        if_out, if_in = _branch_bounds(bound, worth, nodes.state, room)
        return Bounds(bound, scores, if_out, if_in, start)

    def _first_working_set(self, state: np.ndarray, start: np.ndarray) -> np.ndarray:
        """A mask of the units that some node holds, or uses in its starting point."""
        used = np.concatenate([point.support for point in start])
        working = self._space.sums(np.isin(self._space.columns, used)) > 0
        working[(state[0] == OPEN).argmax()] = True  # The set must not be empty.
        return working | (state == IN).any(axis=0)

    def _relaxation(self, working: np.ndarray) -> Relaxation:
        """The convex relaxation on the units of a mask."""
        space, part = self._space, self._space.subset(working)
        block = space.block(np.flatnonzero(space.spread(working)))
        smooth = Smooth(part, block, part.spread(self._shifts[working]))
        return Relaxation(
            smooth, Penalty(part, self._penalty.ridges[working]), self._tick
        )

    def _tangent(
        self, smooth: Smooth, x: np.ndarray, working: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The tangent's value at θ = 0 and each unit's worth, with their margins."""
        space, problem = self._space, self._space.problem
        own, shifts = space.spread(working), smooth.shifts
        coef, _, free = smooth.split(x)
        eta, free, u, level = self._levelled(smooth.predictors(x), free)
        losses = problem.datafit.losses(eta, free).sum(axis=1)
        slopes = space.correlate(u.reshape(-1, u.shape[2])).reshape(*u.shape[:2], -1)
        slopes[..., own] -= shifts * coef

        weights = np.where(problem.shares > 0, problem.shares, np.inf)
        norms = np.sqrt(np.sum(u * u / weights, axis=2, keepdims=True))
        error = 2 * space.rounding * norms * np.sqrt(space.squares)
        terms = coef * (slopes[..., own] + shifts * coef / 2)
        margin = space.rounding * (abs(losses) + abs(terms).sum(axis=(1, 2)))
        margin += 2 * np.sum(error[..., own] * abs(coef), axis=(1, 2))
        constant = np.where(level, losses - terms.sum(axis=(1, 2)) - margin, -np.inf)
        return constant, self._penalty.worth(slopes, error)

    def _levelled(self, eta: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, ...]:
        """Minimise over the intercepts and free parameters, which have no ridge.

        Returns η, the free parameters, the dual point, and whether Newton's method got
        there.
        """
        problem = self._space.problem
        # Huber's loss has a form whose curvature is nearer the true one.
        datafit = next(problem.datafit.smoothings(eta[0]))
        ones = np.ones((int(problem.intercept), eta.shape[2]))
        u, by_free = by_node(datafit, "gradient", eta, free)
        level, free = np.ones(len(eta), bool), free.copy()
        for steps_left in reversed(range(_NEWTON_STEPS * bool(ones.size or free.size))):
            curvature = by_node(datafit, "diagonal", eta, free)[0]
            slopes = np.hstack([(u @ ones.T).reshape(len(u), -1), by_free])
            terms = np.sum(abs(u) + curvature * abs(eta), axis=(1, 2))
            level = abs(slopes).max(axis=1) <= _FLAT * terms
            if level.all() or not steps_left:
                break
            if datafit.separable:
                eta = eta - (slopes / curvature.sum(axis=2))[..., None]
            for i in np.flatnonzero(~level & (not datafit.separable)):
                root = inverse_root(datafit.hessian(eta[i], free[i], ones))
                step, count = root @ slopes[i] @ root, len(ones) * problem.outputs
                eta[i] -= step[:count].reshape(problem.outputs, len(ones)) @ ones
                free[i] -= step[count:]
            u, by_free = by_node(datafit, "gradient", eta, free)
        return eta, free, u, level


def _entering(worth: np.ndarray, to_beat: np.ndarray, count: int) -> np.ndarray:
    """Each node's `count` units of largest worth, as far as they exceed `to_beat`."""
    order = largest_first(worth, min(count, worth.shape[1]))
    return order[np.take_along_axis(worth, order, 1) > to_beat[:, None]]


def _branch_bounds(
    bound: np.ndarray, worth: np.ndarray, state: np.ndarray, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds with unit j left out, and with it held, for worths w and room k.

    Leaving j out adds (wⱼ − w₍ₖ₊₁₎)₊ to the bound, and holding it adds (w₍ₖ₎ − wⱼ)₊.
    """
    _, last, following = best_choice(worth, state, room)
    if_out = bound[:, None] + np.maximum(worth - following[:, None], 0)
    return if_out, bound[:, None] + np.maximum(last[:, None] - worth, 0)
