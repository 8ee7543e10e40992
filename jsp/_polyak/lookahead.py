"""Algorithm 1 on a working set of columns, with one pass over X to check many steps.

A step reads only the largest entries of the gradient. So a block of steps runs on the
support and the steepest other units, as if the rest did not exist. One product of X
with all the steps' residuals then gives their whole gradients. The steps are kept up to
the first that a unit outside would have changed, so they are Algorithm 1's own.

Any working set is therefore safe, and a poor one only costs time. Where checks keep
failing the blocks shorten, and then give way to plain steps for a while.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._objectives.protocol import OnColumns, OnMatrix
from jsp._polyak import blocks
from jsp._polyak.algorithm import Descent, before_threshold
from jsp._polyak.control import Control
from jsp._polyak.loop import Record
from jsp._polyak.solution import History
from jsp._polyak.state import DescentState
from jsp._polyak.working_set import Capacity, WorkingSet
from jsp._utils import lanes
from jsp._utils.trees import PyTree, select
from jsp.structures._budgets import Shared
from jsp.structures._layout import Layout
from jsp.structures._units import Blocks, Labelled

# The steps in a long block and in a short one. On a CPU, checking a long block takes as
# long as two to four passes over X, and checking a short one as one or two.
LONG, _SHORT = 32, 8
_WIDE = 256  # A θ with fewer entries leaves too little outside a working set.
# A working set is at least this many times smaller than X.
_SMALLER = 4
# A plain step multiplies X by one vector for each output and lane. Past this many, that
# product runs as fast for each vector as a check would.
_MOST_VECTORS = 8
# A block that keeps fewer steps than this has cost more than plain steps would.
_WORTHWHILE = 3
# After more than `_PATIENCE` wasted blocks in a row, each further one adds `_WAIT`
# plain steps before the next try. The share of wasted blocks then stays small.
_PATIENCE, _WAIT, _LONGEST_WAIT = 2, 10, 40


class Pace(NamedTuple):
    """How the next blocks are to run. All `vmap` lanes share it.

    Attributes:
        short: Whether the next block that looks ahead is a short one.
        misses: The number of look-ahead blocks in a row that were not worthwhile.
        wait: The number of plain steps before the next look-ahead.
    """

    short: Any = np.False_
    misses: Any = np.int32(0)
    wait: Any = np.int32(0)

    def after(self, kept: Array) -> "Pace":
        """The pace after a block that looked ahead, and kept so many steps."""
        misses = jnp.where(kept < _WORTHWHILE, self.misses + 1, 0)
        wait = jnp.clip(_WAIT * (misses - _PATIENCE), 0, _LONGEST_WAIT)
        return Pace(kept < _SHORT, misses, wait)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LookAhead(Descent):
    """`Descent`, with blocks that look ahead wherever that pays."""

    capacity: Capacity

    @property
    def _on_matrix(self) -> OnMatrix:
        assert isinstance(self.objective, OnMatrix)
        return self.objective

    def cursor(self, state: DescentState) -> Any:
        return jax.tree.map(jnp.asarray, Pace())

    def block(
        self, state: DescentState, pace: Any, s: Array, most: Array, record: Record
    ) -> tuple[DescentState, Any, History | None]:
        def plain() -> tuple[DescentState, Pace, History | None]:
            end, _, history = Descent.block(self, state, None, s, most, record)
            waited = pace._replace(wait=jnp.maximum(pace.wait - self.block_length, 0))
            return end, waited, blocks.padded(history, LONG)

        def ahead() -> tuple[DescentState, Pace, History | None]:
            length = jnp.where(pace.short, _SHORT, LONG)
            steps = jnp.minimum(most, length)
            end, failed, history = self._ahead(state, s, steps, record)
            kept = jnp.where(failed, end.steps - state.steps, length)
            # The lane with the most steps left decides when the loop ends.
            gain = lanes.highest(most) - lanes.highest(most - kept)
            return end, pace.after(gain), history

        # The number of lanes is a constant, so XLA drops a branch that cannot pay.
        sharing = lanes.sharing(self._on_matrix.design, state.x)
        pays = sharing <= most_lanes(self._on_matrix, self.capacity, state.x.size)
        warms_up = lanes.highest((most > 0) & self.control.warms_up(state))
        return lax.cond(pays & (pace.wait == 0) & ~warms_up, ahead, plain)

    def _ahead(
        self, state: DescentState, s: Array, most: Array, record: Record
    ) -> tuple[DescentState, Array, History | None]:
        """The state after the steps that pass the check, and whether any failed it."""
        within = self._working_set(state)
        columns = self._on_matrix.on_columns(within.indices)
        method = dataclasses.replace(self.method, layout=within.layout)
        control = dataclasses.replace(self.control, method=method, warmup=None)
        start = within.restricted(state)

        def evaluate(z: Array) -> tuple[Array, Array, Any, Array]:
            value, grad, residual = columns.evaluate(z)
            return value, grad, residual, jnp.isfinite(value)

        end, history, (residuals, finite), trail = blocks.scan(
            functools.partial(Descent(self.objective, control).iterate, evaluate, s),
            start,
            most,
            LONG,
            None if record is None else lambda z: record(within.scatter(z)),
            trail=True,
            short=_SHORT,
        )
        gradients = _gradients(columns, residuals, most).astype(state.x.dtype)
        outside = jax.vmap(within.steepest_outside)(gradients)
        first = start, within.steepest_outside(state.gradient)
        before = jax.tree.map(_shifted, first, (trail, outside))
        stands = jax.vmap(functools.partial(_stands, control, s))(trail, *before)
        # A step out of the loss's domain is left to the plain iteration.
        passes = stands & finite & jnp.isfinite(outside) & within.complete
        kept = jnp.argmin(jnp.append(passes, False))

        last, gradient = _rows((trail, gradients), kept - 1)
        last = within.widened(last, gradient, state)
        # A point may be stationary within the set, and not in the whole.
        last = select(kept > 0, self.control.with_status(last), state)
        return last, last.steps < end.steps, history

    def _working_set(self, state: DescentState) -> WorkingSet:
        layout, used = self.method.layout, state.x != 0
        if self.control.f_hat is None:  # The run may go back to its best iterate.
            used |= state.best_x != 0
        if state.velocity is not None:  # Momentum moves a unit that has just left.
            used |= state.velocity != 0
        slope = layout.movable(state.gradient, state.x)
        return WorkingSet.around(layout, self.capacity, used, slope)


def _gradients(columns: OnColumns, residuals: PyTree, most: Array) -> Array:
    """The whole gradient after each of a block's steps, from one product with X."""

    def first(count: int) -> Array:
        gradients = jax.vmap(columns.gradient)(_rows(residuals, slice(count)))
        return blocks.padded(gradients, LONG)

    is_short = lanes.highest(most) <= _SHORT
    return lax.cond(is_short, lambda: first(_SHORT), lambda: first(LONG))


def _stands(
    control: Control,
    s: Array,
    after: DescentState,
    before: DescentState,
    outside: Array,
) -> Array:
    """Whether a step was taken, and the whole problem would have taken it too.

    `outside` is the steepest slope outside the working set, at `before`.
    """
    layout, grad = control.method.layout, control.heading(before)
    gamma = after.step_size
    outside = jnp.where(control.is_frozen(before), 0, outside)
    # γ stands if the units that its norm counts are in the set. A tie changes no norm.
    slopes = layout.magnitudes(layout.movable(grad, before.x))
    counted = jnp.int32(control.method.reach) * jnp.minimum(s, slopes.size + 1)
    same_size = jnp.sum(slopes >= outside, dtype=jnp.int32) >= counted
    # The operator's result stands if the s units kept and the largest dropped are too.
    # Here a tie fails, since the unit outside may have the lower index.
    ranks = layout.ranks(before_threshold(before.x, gamma, grad, control.push(before)))
    same_cut = jnp.sum(ranks > gamma * outside, dtype=jnp.int32) > s
    return (after.steps > before.steps) & ((outside == 0) | (same_size & same_cut))


def _rows(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _shifted(first: Array, rows: Array) -> Array:
    return jnp.concatenate([first[None], rows[:-1]])


def serves(layout: Layout) -> bool:
    """Whether a structure has working sets, and enough entries to gain by one."""
    has_subsets = isinstance(layout.units, Blocks | Labelled)
    is_wide = layout.head >= _WIDE
    return has_subsets and isinstance(layout.budgets, Shared) and is_wide


def most_lanes(objective: OnMatrix, capacity: Capacity, size: int) -> int:
    """The number of runs that share X and can look ahead side by side, possibly 0.

    Each run holds its columns, its residuals and its gradients. None of them may come
    near X, in the time to read it or in memory.
    """
    if (design := objective.design) is None:
        return 0
    samples = design.shape[0]
    columns = capacity.entries * samples
    residuals = LONG * objective.predictors * samples
    # The gradients are written only once in a block, so they may be twice X's size.
    own = max(_SMALLER * columns, _SMALLER * residuals, LONG * size // 2)
    return min(design.pass_cost // own, _MOST_VECTORS // objective.predictors)
