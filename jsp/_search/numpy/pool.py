"""Moves within a small pool of units, on the loss's quadratic model."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jsp._fitting.linalg import Blocks, diagonal_blocks, runs
from jsp._fitting.problem import Fit, Problem, SparsePoint
from jsp._search.numpy import gains
from jsp._search.numpy.goals import Goal, Shapes
from jsp._search.numpy.model import QuadraticModel, depth
from jsp._search.numpy.table import SweptHessian

NONE = -1  # In place of a unit, for a move that only adds or only drops.


class Move(NamedTuple):
    """Two units by their place in the pool, and the change in the model's loss."""

    leaving: int
    entering: int
    change: float


class Proposal(NamedTuple):
    """A support, with the values that the model finds best on it."""

    units: np.ndarray
    values: np.ndarray


class Pool:
    """A fit's units and some candidates. A whole chain of moves reads no row of X."""

    def __init__(self, problem: Problem, fit: Fit, candidates: np.ndarray) -> None:
        self._problem, self._fit, units = problem, fit, problem.units
        self._units = np.union1d(fit.units, candidates)
        optional = units.columns[units.positions(self._units)]
        self._model = model = QuadraticModel(
            problem, fit.point, np.append(units.forced, optional)
        )
        self._depth = depth(problem)
        self._widths = units.widths[self._units] * self._depth
        owners = np.repeat(np.arange(self._units.size), self._widths)
        self._first = len(model.values) - owners.size  # Every fit has this many.
        self._starts = self._first + np.cumsum(self._widths) - self._widths
        self._owner = np.append(np.full(self._first, NONE), owners)

        # A member at a bound is modelled as free, with the bound's multiplier taken
        # from its slope. By duality, that never makes a gain look smaller than it is.
        member = np.zeros(self._units.size + 1, bool)
        member[np.append(np.searchsorted(self._units, fit.units), NONE)] = True
        slope, self._penalty = model.slope, np.zeros(member.size)
        if model.bounds is not None:
            held = model.values == np.where(slope > 0, *model.bounds)
            multipliers = slope * held * member[self._owner, None]
            slope = slope - multipliers
            np.add.at(
                self._penalty, self._owner, -np.sum(multipliers * model.values, 1)
            )
            self._penalty[NONE] = 0
        support = np.flatnonzero(member[self._owner])
        self._start = SweptHessian(model.hessian, slope, model.values, support)

    def point(self, proposal: Proposal) -> SparsePoint:
        return self._model.point(proposal.values)

    def chain(self, goal: Goal) -> list[Proposal]:
        """The supports that follow from making the best move until none helps.

        Swaps begin only where stepwise selection ends, so a chain is never worse.
        """
        table, loss, chain = self._start.copy(), self._fit.loss, []
        swaps = self._fit.units.size == goal.size
        # Rounding builds up along a chain, so a chain's length is limited.
        for _ in range(2 * min(max(goal.size, self._fit.units.size), self._units.size)):
            move = next(self._moves(table, loss, goal, swaps), None)
            if move is None and not swaps:
                move = next(self._moves(table, loss, goal, swaps := True), None)
            if move is None:
                break
            chain.append(self._make(table, move))
            loss += move.change
            if not self._is_within_bounds(table):
                break
        return chain

    def single_moves(self, goal: Goal, optimism: float) -> Iterator[Proposal]:
        """The moves that help if an entering unit gains `optimism` times more."""
        for move in self._moves(self._start, self._fit.loss, goal, True, optimism):
            yield self._make(self._start.copy(), move)

    def _make(self, table: SweptHessian, move: Move) -> Proposal:
        if move.leaving != NONE:
            table.drop((self._owner == move.leaving).nonzero()[0])
        if move.entering != NONE:
            table.add((self._owner == move.entering).nonzero()[0])
        return Proposal(self._units[table.swept[self._starts]], table.values)

    def _is_within_bounds(self, table: SweptHessian) -> bool:
        if (bounds := self._model.bounds) is None:
            return True
        return bool(np.all((table.values >= bounds[0]) & (table.values <= bounds[1])))

    def _moves(
        self,
        table: SweptHessian,
        loss: float,
        goal: Goal,
        swaps: bool,
        optimism: float = 1,
    ) -> Iterator[Move]:
        """The moves that lower the goal's cost, the best first.

        Swapping member k for candidate c gives `loss` + rise[k] − gain[k, c]. The last
        k stands for dropping no unit, and the last c for adding none.
        """
        members, others = self._sides(table)
        room = goal.size - members.units.size
        if room < 0 or (room == 0 and not swaps):  # No unit can enter.
            others = _Side(*(part[:0] for part in others))
        found = self._gains(table, members, others, swaps)
        leaving, entering = _append(members.units, NONE), _append(others.units, NONE)
        rise = found.leaving + self._penalty[leaving]
        gain = np.zeros((leaving.size, entering.size))
        gain[:, :-1] = found.entering

        cost_of = goal.predictor(self._fit, self._shapes(members, others))
        after_drop = loss + self._problem.noise(loss) + rise
        costs = cost_of(after_drop[:, None] - optimism * gain, ...)
        # Staying put is no move, a plain addition needs room, and a swap needs `swaps`.
        costs[-1, -1 if room > 0 else slice(None)] = np.inf
        if not swaps:
            costs[:-1, :-1] = np.inf

        def exact_cost(k: int, c: int) -> float:
            if found.exactly and NONE not in (leaving[k], entering[c]):
                gain[k, c] = found.exactly(k, c)
                return cost_of(after_drop[k] - optimism * gain[k, c], (k, c))
            return costs[k, c]

        now = cost_of(loss, (-1, -1)) if room >= 0 else np.inf
        for k, c in _cheapest_first(costs, now, exact_cost):
            yield Move(leaving[k], entering[c], rise[k] - gain[k, c])

    def _shapes(self, members: "_Side", others: "_Side") -> Shapes:
        columns = self._problem.units.forced.size + members.at.size // self._depth
        dropped = _append(members.widths, 0) // self._depth
        added = _append(others.widths, 0) // self._depth
        return Shapes(members.units.size, columns, dropped, added)

    def _sides(self, table: SweptHessian) -> tuple["_Side", ...]:
        """The support's units, and the others."""
        inside, swept = table.swept[self._starts], table.swept[self._first :]
        return tuple(
            _Side(
                units.nonzero()[0], self._widths[units], at.nonzero()[0] + self._first
            )
            for units, at in ((inside, swept), (~inside, ~swept))
        )

    def _gains(
        self, table: SweptHessian, members: "_Side", others: "_Side", swaps: bool
    ) -> gains.Gains:
        """The gains of all moves, from the swept Hessian."""
        rows, bounds = table.entries.take(members.at, axis=0), self._model.bounds
        inside = gains.Members(
            members.widths,
            values=-rows[:, len(table.entries) :],
            inverse=[-run for run in members.blocks(table)],
            response=rows.take(others.at, axis=1),
        )
        outside = gains.Candidates(
            others.widths,
            slope=table.right[others.at],
            left=others.blocks(table),
            floor=table.floor[others.at],
            bounds=None if bounds is None else bounds[:, others.at],
        )
        return gains.of(inside, outside, swaps)


class _Side(NamedTuple):
    """Some of a pool's units in order of width, and their parameters' positions."""

    units: np.ndarray
    widths: np.ndarray
    at: np.ndarray

    def blocks(self, table: SweptHessian) -> Blocks:
        if self.at.size == self.units.size:
            return [table.entries.diagonal()[self.at, None, None]]
        return diagonal_blocks(table.entries, [self.at[at] for at in runs(self.widths)])


def _cheapest_first(
    costs: np.ndarray, limit: float, exact: Callable[[int, int], float]
) -> Iterator[tuple[int, int]]:
    """The positions whose `exact` cost is below `limit`, in order of that cost.

    `costs` holds lower bounds, and each is made exact only once it is the least.
    """
    refined = set()
    while costs[at := divmod(int(costs.argmin()), costs.shape[1])] < limit:
        if at not in refined:
            refined.add(at)
            bound, costs[at] = costs[at], exact(*at)
            if costs[at] != bound:
                continue
        yield at
        costs[at] = np.inf


def _append(values: np.ndarray, last: int) -> np.ndarray:
    """`np.append`, but several times quicker."""
    return np.concatenate([values, [last]])
