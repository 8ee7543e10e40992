"""Local search: rounds of moves, until the true loss confirms none."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from jsp._fitting.problem import Fit, Problem
from jsp._search.numpy import control, screen
from jsp._search.numpy.goals import Goal
from jsp._search.numpy.gram import Gram
from jsp._search.numpy.model import depth
from jsp._search.numpy.pool import Pool, Proposal

_SHORTER = 4  # A refused chain is tried again, this many times shorter.


class Exchange:
    """Descents on one problem. `watch` is called with each round's first fit.

    Attributes:
        steps: The starts and rounds so far.
        converged: Whether every descent ended within `max_steps`.
        exhaustive: Whether every descent ended with a screen of all single swaps.
        distinct: `Screen.least_distinct` at the last exact screen; 0 before the first.
    """

    pool = Pool

    def __init__(
        self,
        problem: Problem,
        plain: Gram,
        max_steps: int,
        watch: Callable[[Fit], None],
    ) -> None:
        self._problem, self._plain = problem, plain
        self._max_steps, self._watch = max_steps, watch
        self._widths = problem.units.widths * depth(problem)
        self._screened: tuple[bytes, np.ndarray] | None = None
        self.steps, self.converged, self.exhaustive = 0, True, True
        self.distinct = 0.0

    def descend(
        self,
        fit: Fit,
        goal: Goal,
        trials: int = control.FEW_TRIALS,
        visited: set[bytes] | None = None,
    ) -> Fit:
        """Improve a fit until no move helps, or it reaches a support `visited` before.

        Where exact screens are costly, the gradient chooses the candidates at first.
        """
        visited = set() if visited is None else visited
        exact, kept = self._is_cheap(fit), None
        self.steps += 1
        for _ in range(self._max_steps - 1):
            if kept is None and exact and (key := fit.units.tobytes()) in visited:
                return fit
            candidates = self._candidates(fit, exact) if kept is None else kept
            if kept is None and exact:
                visited.add(key)
            better = self.round(fit, goal, candidates, trials)
            if better is None and exact and kept is None:
                return fit
            if better is None:
                exact, kept = True, None
                continue
            # Each exact screen of a curvature that moves costs its rows afresh.
            if exact and not (self._problem.quadratic or self._is_cheap(better)):
                kept = np.union1d(candidates, fit.units)
            exact |= np.setxor1d(fit.units, better.units).size <= 2 * control.FEW_MOVES
            fit = better
        self.converged = False
        return fit

    def round(
        self, fit: Fit, goal: Goal, candidates: np.ndarray, trials: int
    ) -> Fit | None:
        """A better fit on the same units and the candidates, if the model finds one."""
        problem, pool = self._problem, self.pool(self._problem, fit, candidates)
        self.steps += 1
        self._watch(fit)
        too_large, tried = fit.size > goal.size, {fit.units.tobytes()}
        to_beat = goal.to_beat(fit, problem.noise(fit.loss))
        for proposal in self._proposals(pool, goal, trials):
            if (key := proposal.units.tobytes()) in tried:
                continue
            tried.add(key)
            trial = problem.fit(proposal.units, pool.point(proposal), goal.ceiling(fit))
            if too_large or goal.cost(trial) < to_beat:
                return trial
        return None

    def top_candidates(self, scores: np.ndarray, fit: Fit) -> np.ndarray:
        """The units of highest score, beside the fit's."""
        scores[fit.units] = -1
        best = screen.largest(scores, self._wanted(fit))
        return self._within_a_pool(best[scores[best] >= 0])

    def _proposals(self, pool: Pool, goal: Goal, trials: int) -> Iterator[Proposal]:
        chain = pool.chain(goal)
        length = len(chain)
        while length:
            yield chain[length - 1]
            length //= _SHORTER
        optimism = 1 if self._problem.quadratic else control.OPTIMISM
        if chain or optimism > 1:
            yield from itertools.islice(pool.single_moves(goal, optimism), trials)

    def _candidates(self, fit: Fit, exact: bool) -> np.ndarray:
        problem, wanted = self._problem, self._wanted(fit)
        if self._holds_all(fit):
            return np.arange(problem.units.count)
        if exact and not screen.is_affordable(problem, fit.point.support.size):
            exact = self.exhaustive = False
        if not exact:
            scores = screen.quick_scores(problem, self._plain, fit)
            scores[fit.units] = -np.inf
            return self._within_a_pool(screen.largest(scores, wanted))
        if self._screened is None or self._screened[0] != fit.units.tobytes():
            found = screen.Screen(problem, self._plain, fit, renewed=True)
            swaps, self.distinct = found.best_swaps(), found.least_distinct()
            swaps[fit.units] = -np.inf
            # A third are the best for their width if added, and the rest in a swap.
            added = screen.largest(found.additions() / self._widths, wanted // 3)
            best = screen.largest(swaps, wanted)
            best = np.append(np.column_stack([best[: added.size], added]), best)
            best = np.fromiter(dict.fromkeys(best.tolist()), int)[:wanted]
            self._screened = fit.units.tobytes(), self._within_a_pool(best)
        return self._screened[1]

    def _wanted(self, fit: Fit) -> int:
        return max(control.CANDIDATES, fit.units.size // 2)

    def _holds_all(self, fit: Fit) -> bool:
        others = self._widths.sum() - self._widths[fit.units].sum()
        few = self._widths.size - fit.units.size <= 2 * self._wanted(fit)
        return bool(few and others <= control.POOL_PARAMETERS)

    def _within_a_pool(self, ranked: np.ndarray) -> np.ndarray:
        """The ranked units that fit in a pool. The first two always do."""
        fits = np.cumsum(self._widths[ranked]) <= control.POOL_PARAMETERS
        fits |= self._widths[ranked] == 1
        fits[:2] = True
        return ranked[fits]

    def _is_cheap(self, fit: Fit) -> bool:
        work = (fit.point.support.size + 2) * self._problem.design.work
        return work <= control.CHEAP_SCREEN or self._holds_all(fit)
