"""The runs of a path, as one loop that can stop and go on between any two blocks.

Each size has two runs: a warm one from the answer for the size below, and then one
alone, from `theta0`. A run that is not needed is skipped. All runs share one compiled
solver.
"""

import copy
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._polyak import loop
from jsp._polyak.calls.problem import TracedProblem
from jsp._polyak.loop import Solver
from jsp._polyak.solution import Solution
from jsp._search.compiled import tuning
from jsp._search.compiled.search import SwapSearch
from jsp._utils import lanes
from jsp._utils.progress import Bar
from jsp._utils.trees import select


class Position(NamedTuple):
    """How far a path has come. All `vmap` lanes are in the same run.

    Attributes:
        run: 2i for the warm run of the i-th smallest size, and 2i + 1 for the other.
        begun: Whether that run has begun.
        state: The solver's state in that run, once it has begun.
        cursor: The solver's cursor in that run.
        best: The best finished run of this size, or else of the size below.
    """

    run: Any
    begun: Any
    state: Any
    cursor: Any
    best: Any

    @classmethod
    def first(cls, problem: TracedProblem) -> "Position":
        blank = problem.blank_state()
        return cls(np.int32(0), np.False_, blank, problem.blank_cursor(), blank)

    @property
    def sizes_done(self) -> Any:
        return self.run // 2


class Stretch(NamedTuple):
    """What one call of `Runs.advance` did.

    Attributes:
        position: The position at which the call stopped.
        blocks: The number of blocks run. A run that needs none counts as one.
        solutions: A solution for each size, in the caller's order.
        solved: A mask of the sizes finished in this call. Other solutions mean nothing.
    """

    position: Position
    blocks: Array
    solutions: Solution
    solved: Array


@dataclasses.dataclass(frozen=True)
class Runs:
    problem: TracedProblem
    solver: Solver[Any]
    sizes: Array
    max_steps: Array  # The limit for each run.
    bar: Bar | None = None

    def advance(self, position: Position, limit: Array | None) -> Stretch:
        """Go on from `position` for `limit` blocks, or with None to the end."""
        count, order = len(self.sizes), self._order()

        def goes_on(stretch: Stretch) -> Array:
            due = stretch.position.sizes_done < count
            return due if limit is None else due & (stretch.blocks < limit)

        def extend(stretch: Stretch) -> Stretch:
            left = None if limit is None else limit - stretch.blocks
            index = stretch.position.sizes_done
            after, blocks = self._run(stretch.position, self.sizes[order], left)
            solved = after.sizes_done > index
            if self.bar is not None:
                draw = functools.partial(jax.debug.callback, self.bar.show)
                lax.cond(solved, draw, lambda _: None, after.sizes_done)
            solutions = jax.tree.map(
                lambda rows, row: rows.at[order[index]].set(row),
                stretch.solutions,
                self._solution(after.best),
            )
            solved = stretch.solved.at[order[index]].set(solved)
            return Stretch(after, stretch.blocks + blocks, solutions, solved)

        blank = jax.tree.map(
            lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype),
            jax.eval_shape(self._solution, position.best),
        )
        start = Stretch(position, jnp.int32(0), blank, jnp.zeros(count, bool))
        end = lax.while_loop(goes_on, extend, start)
        if self.bar is not None:
            jax.debug.callback(self.bar.finish, end.position.sizes_done)
        return end

    def _order(self) -> Array:
        rows = self.sizes.reshape(len(self.sizes), -1)
        return jnp.argsort(rows.astype(jnp.float32).sum(axis=1))

    def _solution(self, state: Any) -> Solution:
        solution = self.problem.solution(copy.copy(self.solver), state)
        flag = getattr(state, "precision_limited", None)
        kept = None if flag is None else {"precision_limited": flag}
        return dataclasses.replace(solution, state=kept)

    def _run(
        self, at: Position, sizes: Array, limit: Array | None
    ) -> tuple[Position, Array]:
        """Run up to `limit` blocks of the current run, and count them. `sizes` rise."""
        index, alone = at.sizes_done, at.run % 2 == 1
        s = sizes[index]
        nested = (index > 0) & jnp.all(sizes[index - 1] <= s)
        needed = jnp.where(alone, ~nested | self._leaves_doubt(at.best, index), nested)

        def solver() -> Solver[Any]:
            return self._solver_for(alone, is_last=index == len(sizes) - 1)

        def stepped() -> Any:
            starts = (
                lambda: solver().grow(at.best, s),
                lambda: self.problem.start(solver(), s),
                lambda: at.state,
            )
            state = lax.switch(jnp.where(at.begun, 2, at.run % 2), starts)
            run = loop.drive(
                solver(),
                state,
                s,
                self.max_steps - state.steps,
                cursor=None if limit is None else cursor,
                pause=None if limit is None else loop.Pause(limit, self.max_steps),
            )
            return run.state, cursor if limit is None else run.cursor, run.blocks

        # With no limit each run ends in one call, so no cursor needs to be kept.
        cursor = select(at.begun, at.cursor, self.problem.blank_cursor())
        state, cursor, taken = lanes.when(
            needed, stepped, (at.state, cursor, jnp.int32(0))
        )
        running = loop.is_running(state) & (state.steps < self.max_steps)
        ends = ~lanes.highest(needed & running)
        beaten = alone & nested & ~(state.best_loss <= at.best.best_loss)
        best = select(ends & needed & ~beaten, state, at.best)
        after = Position(at.run + ends.astype(jnp.int32), ~ends, state, cursor, best)
        return after, jnp.maximum(lanes.highest(taken), 1)

    def _leaves_doubt(self, warm: Any, index: Array) -> Array:
        """Whether a size is to be solved alone as well, given its warm run's state.

        Only a search from `theta0` makes restarts. A few sizes get one, and the warm
        runs carry its result to the sizes above.
        """
        solver, effort, count = self.solver, self.problem.effort, len(self.sizes)
        if not isinstance(solver, SwapSearch) or solver.is_tiny:
            return effort != 0
        due = (count - 1 - index) % -(-count // tuning.SIZES_ALONE) == 0
        return (effort > 1) | (due & copy.copy(solver).would_restart(warm))

    def _solver_for(self, alone: Array, is_last: Array) -> Solver[Any]:
        """The solver for one run. Only a search from `theta0` makes restarts.

        On nearly orthogonal columns the gradient finds the swaps, so a warm run on the
        way to the last size does without the exact screen.
        """
        if not isinstance(self.solver, SwapSearch):
            return self.solver
        effort = self.problem.effort
        below = jnp.where(effort == 0, 0, tuning.ORTHOGONAL)
        return dataclasses.replace(
            self.solver,
            effort=jnp.where(alone, effort, 0),
            screens_below=jnp.where(alone | is_last | (effort > 1), jnp.inf, below),
        )
