"""The one loop that drives every solver."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsp._base import lanes
from jsp._base.progress import draw_bar
from jsp._solvers.solution import History, Status

_BLOCKS = 100


class State(Protocol):
    """The part of a solver's state that the loop reads."""

    @property
    def x(self) -> Array: ...
    @property
    def loss(self) -> Array: ...
    @property
    def steps(self) -> Array: ...
    @property
    def step_size(self) -> Array: ...
    @property
    def status(self) -> Array:
        """MAX_STEPS while the run can go on, since that is how it would end now."""


def status_of(finite: Array, loss: Array, f_hat: Any, converged: Array) -> Array:
    status = jnp.where(converged, Status.CONVERGED.value, Status.MAX_STEPS.value)
    if f_hat is not None:
        target = jnp.asarray(f_hat, loss.dtype)
        status = jnp.where(loss <= target, Status.REACHED_TARGET.value, status)
        finite = finite & ~jnp.isnan(target)
    return jnp.where(finite, status, Status.NOT_FINITE.value).astype(jnp.int32)


def run(
    step: Callable[[Any], Any],
    state: State,
    max_steps: int,
    record: Callable[[Array], Any] | None,
    progress: bool,
) -> tuple[Any, History | None]:
    """Take up to `max_steps` steps, as a scan over blocks of steps.

    A block is a `while_loop`, so it costs nothing once every `vmap` lane has finished.
    With a history, a block is one step. Without, their number is bounded.
    """
    blocks = max_steps if record else min(max_steps, _BLOCKS if progress else 1)
    block_size = -(-max_steps // max(blocks, 1))
    first = state.steps

    def running(state: State) -> Array:
        return state.status == Status.MAX_STEPS.value

    def advance(state: State, block: Array) -> State:
        limit = jnp.minimum((block + 1) * block_size, max_steps)
        after = lax.while_loop(
            lambda state: running(state) & (state.steps - first < limit), step, state
        )
        if progress:
            _report(state.steps - first, after.steps - first, max_steps, last=False)
        return after

    def advance_and_record(carry: Any, block: Array) -> tuple[Any, History]:
        assert record is not None
        state, recorded = carry
        after = advance(state, block)
        moved = after.steps > state.steps
        entry = History(state.loss, jnp.where(moved, after.step_size, 0), recorded)
        return (after, lanes.when(moved, lambda: record(after.x), recorded)), entry

    indices, history = jnp.arange(blocks, dtype=jnp.int32), None
    if record:
        start = (state, jax.tree.map(jnp.asarray, record(state.x)))
        (state, _), history = lax.scan(advance_and_record, start, indices)
    else:
        state = lax.scan(lambda s, i: (advance(s, i), None), state, indices)[0]
    if progress:
        _report(jnp.zeros_like(first), state.steps - first, max_steps, last=True)
    return state, history


def _report(before: Array, after: Array, total: int, *, last: bool) -> None:
    """Show the furthest lane's steps, once for all lanes, at each new percent."""
    before, after = lanes.highest(before), lanes.highest(after)
    stride = max(1, total // _BLOCKS)

    def draw(done: Any) -> None:
        draw_bar(int(done), total, "steps", last=last)

    due = last | (after // stride > before // stride)
    lax.cond(due, lambda: jax.debug.callback(draw, after), lambda: None)
