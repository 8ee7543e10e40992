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
_ENTERING = 32  # Units that each node may add to the working set in a round.
_BATCH, _BATCH_ENTRIES = 64, 2**19
_NEWTON_STEPS = 12
_FLAT = 1e-14  # A slope of this share of its terms is rounding.


class Dual:
    """`shifts` is curvature that the datafit can spare, for each unit.

    It is moved into the ridge, as in OKRidge (Liu, Rosen, Zhong and Rudin).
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
        space, room = self._space, nodes.room(self._space.size)
        start = objects([point or self._first for point in nodes.start])
        used = np.isin(
            space.columns, np.concatenate([point.support for point in start])
        )
        working = (space.sums(used) > 0) | (nodes.state == IN).any(axis=0)
        working[(nodes.state[0] == OPEN).argmax()] = True  # It must not be empty.
        bound = np.full(len(nodes), -np.inf)
        worth, scores = np.zeros((2, *nodes.state.shape))
        active = np.arange(len(nodes))
        for _ in range(_MOST_ROUNDS):
            state, own = nodes.state[active], space.spread(working)
            penalty = Penalty(space.subset(working), self._penalty.ridges[working])
            shifts = space.spread(self._shifts)[own]
            smooth = Smooth(penalty, space.block(np.flatnonzero(own)), shifts)
            few = Nodes(state[:, working], bound[active], start[active])
            x, upper = Relaxation(smooth, penalty, self._tick).solve(
                few, room[active], cutoff
            )
            start[active] = objects(smooth.points(x))
            sizes = penalty.space.sums(np.square(smooth.split(x)[0]).sum(axis=1))
            scores[np.ix_(active, working)] = sizes * smooth.scales

            constant, offers = self._tangent(smooth, x, own, shifts)
            total, last, _ = best_choice(offers, state, room[active])
            constant -= space.rounding * abs(total)
            better = constant - total > bound[active]
            at = active[better]
            bound[at], worth[at] = (constant - total)[better], offers[better]

            # Units outside the working set matter if the worthiest subset takes them.
            wanted = np.where((state == OPEN) & ~working, offers, 0)
            going = ~is_settled(bound[active], upper, cutoff)
            going &= (wanted.max(axis=1) >= last) & (last > 0)
            if not going.any():
                break
            inside = best_choice(
                offers[going][:, working], few.state[going], room[active][going]
            )[1]
            wanted, active = wanted[going], active[going]
            count = max(_ENTERING, room.max(), working.sum() // active.size)
            order = largest_first(wanted, min(count, wanted.shape[1]))
            working[order[np.take_along_axis(wanted, order, 1) > inside[:, None]]] = (
                True
            )
        _, last, following = best_choice(worth, nodes.state, room)
        if_out = bound[:, None] + np.maximum(worth - following[:, None], 0)
        if_in = bound[:, None] + np.maximum(last[:, None] - worth, 0)
        return Bounds(bound, scores, if_out, if_in, start)

    def _tangent(
        self, smooth: Smooth, x: np.ndarray, own: np.ndarray, shifts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The tangent's value at θ = 0 and each unit's worth, with their margins."""
        space, problem, (coef, _, free) = (
            self._space,
            self._space.problem,
            smooth.split(x),
        )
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
        """At the best intercepts and free parameters, which no ridge holds in.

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
