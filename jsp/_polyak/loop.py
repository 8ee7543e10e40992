"""The one loop that drives every solver."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._base import lanes
from jsp._base.progress import draw_bar
from jsp._base.trees import PyTree, select
from jsp._polyak.protocol import S, Solver, SplitsSteps, State, StepsWithScratch
from jsp._polyak.solution import History, Status

_BAR_UPDATES = 100  # A progress bar is redrawn at most this many times.


def status_of(finite: Array, loss: Array, f_hat: Any, converged: Array) -> Array:
    """The `Status` as an array. NOT_FINITE outranks REACHED_TARGET, then CONVERGED."""
    status = jnp.where(converged, Status.CONVERGED.value, Status.MAX_STEPS.value)
    if f_hat is not None:
        target = jnp.asarray(f_hat, loss.dtype)
        status = jnp.where(loss <= target, Status.REACHED_TARGET.value, status)
        finite = finite & ~jnp.isnan(target)
    return jnp.where(finite, status, Status.NOT_FINITE.value).astype(jnp.int32)


def is_running(state: State) -> Array:
    return state.status == Status.MAX_STEPS.value


class Pause(NamedTuple):
    """What lets a run stop between any two turns, and go on in a later call.

    Attributes:
        walk: The part of a step that is under way: see `Solver.turn`.
        turns: How many turns the run may still take; None for any number.
    """

    walk: Any
    turns: Any


class _Carry(NamedTuple, Generic[S]):
    state: S
    pause: Pause
    scratch: Any


def drive(
    solver: Solver[S],
    state: S,
    s: Array,
    max_steps: Any,
    record: Callable[[Array], PyTree] | None = None,
    progress: bool = False,
) -> tuple[S, History | None]:
    """Take up to `max_steps` steps at level s, with a history if `record` is given.

    `max_steps` may be traced, unless there is a history or a progress bar.
    """
    if record is not None:
        return recorded(solver, state, s, max_steps, max_steps, record, progress)[:2]
    if progress:
        return _with_bar(solver, state, s, max_steps), None
    return drive_until(solver, state, s, max_steps, None)[0], None


def drive_until(
    solver: Solver[S], state: S, s: Array, max_steps: Any, pause: Pause | None
) -> tuple[S, Pause]:
    """`drive`, which goes on from any `pause` and also ends when its turns run out."""
    end = _advance(solver, _carry(solver, state, pause), s, state.steps, max_steps)
    return end.state, end.pause


def _with_bar(solver: Solver[S], state: S, s: Array, max_steps: int) -> S:
    """`drive` in blocks of steps, with a progress bar that is drawn after each."""

    def block(carry: _Carry[S], limit: Array) -> tuple[_Carry[S], None]:
        after = _advance(solver, carry, s, state.steps, limit)
        _report(state, carry.state, after.state, max_steps)
        return after, None

    limits = np.linspace(0, max_steps, min(max_steps, _BAR_UPDATES) + 1)[1:].round()
    end, _ = lax.scan(block, _carry(solver, state), jnp.asarray(limits, jnp.int32))
    _report(state, state, end.state, max_steps, last=True)
    return end.state


def recorded(
    solver: Solver[S],
    state: S,
    s: Array,
    max_steps: Any,
    length: int,
    record: Callable[[Array], PyTree],
    progress: bool = False,
    pause: Pause | None = None,
) -> tuple[S, History, Pause]:
    """`drive_until`, with a history of `length` entries that holds each `record(x)`.

    Once every `vmap` lane has finished, the remaining entries cost only their copying.
    """

    def entry(both: tuple[_Carry[S], PyTree], limit: Array) -> tuple[Any, History]:
        carry, last = both
        after = _advance(solver, carry, s, state.steps, jnp.minimum(limit, max_steps))
        if progress:
            _report(state, carry.state, after.state, length)
        moved = after.state.steps > carry.state.steps
        step_size = jnp.where(moved, after.state.step_size, 0)
        renewed = lanes.when(moved, lambda: record(after.state.x), last)
        return (after, renewed), History(carry.state.loss, step_size, last)

    start = _carry(solver, state, pause), jax.tree.map(jnp.asarray, record(state.x))
    limits = jnp.arange(1, length + 1, dtype=jnp.int32)
    (end, _), history = lax.scan(entry, start, limits)
    if progress:
        _report(state, state, end.state, length, last=True)
    return end.state, history, end.pause


def _carry(solver: Solver[S], state: S, pause: Pause | None = None) -> _Carry[S]:
    if pause is None:
        walk = solver.walk(state) if isinstance(solver, SplitsSteps) else None
        pause = Pause(walk, None)
    scratch = solver.scratch() if isinstance(solver, StepsWithScratch) else None
    return _Carry(state, pause, scratch)


def _advance(
    solver: Solver[S], carry: _Carry[S], s: Array, first: Array, limit: Any
) -> _Carry[S]:
    """Go on until the run ends or pauses, or has taken `limit` steps since `first`."""

    def may_go_on(carry: _Carry[S]) -> Array:
        state, turns = carry.state, carry.pause.turns
        allowed = is_running(state) & (state.steps - first < limit)
        return allowed if turns is None else allowed & (turns > 0)

    def turn(carry: _Carry[S]) -> _Carry[S]:
        state, (walk, turns), scratch = carry
        if scratch is not None and isinstance(solver, StepsWithScratch):
            after, scratch = solver.step_with(state, scratch, s)
            state = select(may_go_on(carry), after, state)
        else:
            state, walk = solver.turn(state, walk, s)
        return _Carry(state, Pause(walk, None if turns is None else turns - 1), scratch)

    if carry.scratch is None:
        return lax.while_loop(may_go_on, turn, carry)
    # All `vmap` lanes share one condition, or each would get a copy of the scratch.
    return lax.while_loop(lambda carry: lanes.highest(may_go_on(carry)), turn, carry)


def _report(
    start: State, before: State, after: State, total: int, *, last: bool = False
) -> None:
    """Draw the bar if it has moved. Under `vmap` it shows the furthest lane."""
    was, done = (lanes.highest(each.steps - start.steps) for each in (before, after))
    stride = max(1, total // _BAR_UPDATES)

    def draw(done: Any) -> None:
        draw_bar(int(done), total, "steps", last=last)

    due = last | (done // stride > was // stride)
    lax.cond(due, lambda: jax.debug.callback(draw, done), lambda: None)
