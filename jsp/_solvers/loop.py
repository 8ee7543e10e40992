"""The one loop that drives every solver."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._base import lanes
from jsp._base.progress import draw_bar
from jsp._base.trees import select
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


Carry = tuple[Any, Any]  # A state, and the solver's scratch.


def status_of(finite: Array, loss: Array, f_hat: Any, converged: Array) -> Array:
    status = jnp.where(converged, Status.CONVERGED.value, Status.MAX_STEPS.value)
    if f_hat is not None:
        target = jnp.asarray(f_hat, loss.dtype)
        status = jnp.where(loss <= target, Status.REACHED_TARGET.value, status)
        finite = finite & ~jnp.isnan(target)
    return jnp.where(finite, status, Status.NOT_FINITE.value).astype(jnp.int32)


def drive(
    solver: Any,
    state: State,
    s: Array,
    max_steps: Any,
    record: Callable[[Array], Any] | None = None,
    progress: bool = False,
) -> tuple[Any, History | None]:
    """`run` a solver's steps at level s.

    A solver may offer `scratch()` and `step_with(state, scratch, s)`. That scratch only
    saves time, so it lives for this call and is no part of the state.
    """
    scratch = solver.scratch() if hasattr(solver, "scratch") else None
    if scratch is None:
        return run(
            lambda state: solver.step(state, s), state, max_steps, record, progress
        )

    def advance(carry: Carry, may_step: Callable[[State], Array]) -> Carry:
        def step(carry: Carry) -> Carry:
            after, scratch = solver.step_with(*carry, s)
            return select(may_step(carry[0]), after, carry[0]), scratch

        # One condition for all `vmap` lanes, or each would get a copy of the scratch.
        return lax.while_loop(lambda c: lanes.highest(may_step(c[0])), step, carry)

    return _in_blocks(advance, (state, scratch), max_steps, record, progress)


def run(
    step: Callable[[Any], Any],
    state: State,
    max_steps: Any,
    record: Callable[[Array], Any] | None,
    progress: bool,
) -> tuple[Any, History | None]:
    """Take up to `max_steps` steps, which may be traced unless they are watched."""

    def advance(carry: Carry, may_step: Callable[[State], Array]) -> Carry:
        return lax.while_loop(may_step, step, carry[0]), None

    return _in_blocks(advance, (state, None), max_steps, record, progress)


def _in_blocks(
    advance: Callable[[Carry, Callable[[State], Array]], Carry],
    carry: Carry,
    max_steps: Any,
    record: Callable[[Array], Any] | None,
    progress: bool,
) -> tuple[Any, History | None]:
    """Scan over blocks of steps, if the run is to be watched.

    A block is a `while_loop`, so it costs nothing once every `vmap` lane has finished.
    With a history, a block is one step. With a bar alone, their number is bounded.
    """
    first = carry[0].steps

    def advance_to(carry: Carry, limit: Array) -> Carry:
        def may_step(state: State) -> Array:
            running = state.status == Status.MAX_STEPS.value
            return running & (state.steps - first < limit)

        after = advance(carry, may_step)
        if progress:
            _report(
                carry[0].steps - first, after[0].steps - first, max_steps, last=False
            )
        return after

    def advance_and_record(both: Any, limit: Array) -> tuple[Any, History]:
        assert record is not None
        carry, recorded = both
        state, carry = carry[0], advance_to(carry, limit)
        after = carry[0]
        moved = after.steps > state.steps
        entry = History(state.loss, jnp.where(moved, after.step_size, 0), recorded)
        return (carry, lanes.when(moved, lambda: record(after.x), recorded)), entry

    history = None
    if record:
        start = (carry, jax.tree.map(jnp.asarray, record(carry[0].x)))
        limits = jnp.arange(1, max_steps + 1, dtype=jnp.int32)
        (carry, _), history = lax.scan(advance_and_record, start, limits)
    elif progress:
        ends: Any = np.linspace(0, max_steps, min(max_steps, _BLOCKS) + 1)[1:].round()
        carry, _ = lax.scan(
            lambda c, end: (advance_to(c, end), None), carry, ends.astype(np.int32)
        )
    else:
        carry = advance_to(carry, max_steps)
    if progress:
        _report(jnp.zeros_like(first), carry[0].steps - first, max_steps, last=True)
    return carry[0], history


def _report(before: Array, after: Array, total: int, *, last: bool) -> None:
    """Show the furthest lane's steps, once for all lanes, at each new percent."""
    before, after = lanes.highest(before), lanes.highest(after)
    stride = max(1, total // _BLOCKS)

    def draw(done: Any) -> None:
        draw_bar(int(done), total, "steps", last=last)

    due = last | (after // stride > before // stride)
    lax.cond(due, lambda: jax.debug.callback(draw, after), lambda: None)
