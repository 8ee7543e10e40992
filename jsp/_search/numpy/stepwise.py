"""The search under a hierarchy, where a move takes along the units that it must."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jsp._fitting.linalg import block_forms, floors
from jsp._fitting.problem import Fit, Problem
from jsp._search.numpy import control, screen
from jsp._search.numpy.exchange import Exchange
from jsp._search.numpy.pool import NONE, Pool, Proposal
from jsp._search.numpy.search import Search, T
from jsp._search.numpy.table import SweptHessian


class _State(NamedTuple):
    """A model in a pool: its swept Hessian, a mask of its units, its loss and cost."""

    table: SweptHessian
    inside: np.ndarray
    loss: float
    cost: float


class _Moves(NamedTuple):
    """For each move, a mask of the units that enter or leave, and what results."""

    changed: np.ndarray
    losses: np.ndarray
    costs: np.ndarray
    sizes: np.ndarray


class NestedPool(Pool):
    """A pool whose units enter with all they need, and leave with all that need them.

    Its goals are criteria, whose `costs` price a model by its `Units.tallies`.
    """

    def __init__(self, problem: Problem, fit: Fit, candidates: np.ndarray) -> None:
        hierarchy = problem.units.hierarchy
        assert hierarchy is not None
        super().__init__(problem, fit, hierarchy.closed(candidates))
        self._needs = hierarchy.among(self._units).needs.toarray()
        self._tallies = problem.units.tallies(self._units)

    def chain(self, goal: Any) -> list[Proposal]:
        state, chain = self._first_state(goal), []
        # Rounding builds up along a chain, so a chain's length is limited.
        for _ in range(self._units.size):
            if (better := next(self._improvements(state, goal), None)) is None:
                break
            chain.append(self._proposal(state := better))
            if not self._is_within_bounds(state.table):
                break
        return chain

    def single_moves(self, goal: Any, optimism: float) -> Iterator[Proposal]:
        states = self._improvements(self._first_state(goal), goal, optimism)
        return map(self._proposal, states)

    def _first_state(self, goal: Any) -> _State:
        inside, loss = np.isin(self._units, self._fit.units), self._fit.loss
        cost = goal.costs(self._fit, loss, inside[None] @ self._tallies)[0]
        return _State(self._start, inside, loss, cost)

    def _proposal(self, state: _State) -> Proposal:
        return Proposal(self._units[state.inside], state.table.values)

    def _improvements(
        self, state: _State, goal: Any, optimism: float = 1
    ) -> Iterator[_State]:
        """The models of lower cost: by one move, the best first, and then by swaps."""
        adding = self._priced(state, self._needs[~state.inside], goal, -optimism)
        dropping = self._priced(state, self._needs.T[state.inside], goal, 1)
        moves = _Moves(*map(np.concatenate, zip(adding, dropping, strict=True)))
        helps = np.flatnonzero((moves.costs < state.cost) & (moves.sizes <= goal.size))
        for move in helps[np.argsort(moves.costs[helps], kind="stable")]:
            yield self._moved(state, moves, move)
        for move in np.argsort(adding.costs, kind="stable")[: control.NESTED_SWAPS]:
            swapped = self._swapped(state, adding, move, goal)
            if swapped is not None and swapped.cost < state.cost:
                yield swapped

    def _swapped(
        self, state: _State, adding: _Moves, move: int, goal: Any
    ) -> _State | None:
        """The model after an addition and the removals that help or make room."""
        kept = self._needs[adding.changed[move]].any(axis=0)
        state, size = self._moved(state, adding, move), adding.sizes[move]
        while (free := state.inside & ~kept).any():
            moves = self._priced(state, self._needs.T[free], goal, 1)
            costs = np.where(size > goal.size, np.inf, state.cost)
            useful = (moves.costs < costs) & (moves.sizes < size + (size <= goal.size))
            if not useful.any():
                break
            best = np.flatnonzero(useful)[moves.costs[useful].argmin()]
            state, size = self._moved(state, moves, best), moves.sizes[best]
        return state if size <= goal.size else None

    def _priced(
        self, state: _State, groups: np.ndarray, goal: Any, sign: float
    ) -> _Moves:
        """The moves that drop each group of units, or add it if `sign` is negative."""
        changed = groups & (state.inside == (sign > 0))
        losses = state.loss + self._problem.noise(state.loss)
        losses = losses + sign * self._changes(state.table, changed, sign > 0)
        tallies = (changed ^ state.inside) @ self._tallies
        costs = goal.costs(self._fit, losses, tallies)
        return _Moves(changed, losses, costs, tallies[:, 0])

    def _changes(
        self, table: SweptHessian, changed: np.ndarray, dropping: bool
    ) -> np.ndarray:
        """How far the model's loss moves with each row of units: vᵀB⁻¹v / 2."""
        masks = changed[:, self._owner] & (self._owner != NONE)
        if self._model.bounds is not None and not dropping:
            blocked = np.where(table.right > 0, *self._model.bounds) == 0
            masks &= ~blocked.all(axis=1)
        counts, changes = masks.sum(axis=1), np.zeros(len(masks))
        floor = floors(table.entries.diagonal()) if dropping else table.floor
        for count in np.unique(counts[counts > 0]):
            at = masks[counts == count].nonzero()[1].reshape(-1, count)
            blocks = table.entries[at[:, :, None], at[:, None]] * (1 - 2 * dropping)
            at = at.ravel()
            changes[counts == count] = block_forms([blocks], floor[at], table.right[at])
        return changes / 2

    def _moved(self, state: _State, moves: _Moves, move: int) -> _State:
        table, changed = state.table.copy(), moves.changed[move]
        at = np.flatnonzero(changed[self._owner] & (self._owner != NONE))
        if (changed & state.inside).any():
            table.drop(at)
        else:
            table.add(at)
        inside = state.inside ^ changed
        return _State(table, inside, moves.losses[move], moves.costs[move])


class NestedExchange(Exchange):
    """Descents whose candidates gain most for the columns that they would bring."""

    pool = NestedPool

    def _candidates(self, fit: Fit, exact: bool) -> np.ndarray:
        problem, units = self._problem, self._problem.units
        if self._holds_all(fit):
            return np.arange(units.count)
        if self._screened is None or self._screened[0] != fit.units.tobytes():
            assert units.hierarchy is not None
            rows = fit.point.support.size + 2
            if rows * units.columns.size <= control.NESTED_SCREEN_ENTRIES:
                gains = screen.Screen(problem, self._plain, fit, False).additions()
            else:
                gains = screen.quick_scores(problem, self._plain, fit)
            lacking = units.widths.astype(float)
            lacking[fit.units] = 0
            scores = gains / np.maximum(units.hierarchy.needs @ lacking, 1)
            self._screened = fit.units.tobytes(), self.top_candidates(scores, fit)
        return self._screened[1]

    def _is_cheap(self, fit: Fit) -> bool:
        return True  # There is only one kind of screen.


class Stepwise(Search):
    """The models that keep to a hierarchy. Each size descends from the one before.

    Args:
        frugal: The goal at a given size. It must charge for columns, since the lowest
            loss would bend every line.
    """

    exchange = NestedExchange

    def __init__(self, frugal: Any, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._frugal, self._path = frugal, list[Fit]()

    def rehearsed(self, work: Callable[[Search], T]) -> T:
        return work(self)

    def descend(self, fit: Fit, goal: Any, visited: set[bytes] | None = None) -> Fit:
        return self._exchange.descend(fit, goal, visited=visited)

    def forward_selection(self, size: int) -> Fit:
        while len(self._path) <= size:
            goal = dataclasses.replace(self._frugal, size=len(self._path))
            start = self._path[-1] if self._path else self.problem.null
            self._path.append(self.descend(start, goal))
        return self._path[size]

    # The other starts of `Search` know nothing of a hierarchy.
    polyak_start = best_known = warm_start = local_search = forward_selection
    single_start = multistart = iterated_local_search = forward_selection

    def backward_elimination(self, size: int, rival: Fit) -> None:
        return None

    def with_outlying(self, fit: Fit) -> None:
        return None
