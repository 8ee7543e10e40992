"""The outer loop, which runs any solver a block at a time until it stops."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsp._objectives.protocol import Objective
from jsp._polyak.method import Method
from jsp._polyak.solution import History, Status
from jsp._utils import lanes
from jsp._utils.progress import Bar
from jsp._utils.trees import PyTree

_BAR_UPDATES = 100  # Compiled code redraws a progress bar at most this many times.

# Maps a point to what a history records there. It is None for a run with no history.
Record = Callable[[Array], PyTree] | None


class State(Protocol):
    """A pytree of arrays that holds all that a run needs to go on."""

    @property
    def x(self) -> Array:
        """The current point, in the objective's coordinates."""

    @property
    def loss(self) -> Array: ...

    @property
    def best_x(self) -> Array:
        """The point of lowest loss so far, among those that meet the constraints."""

    @property
    def best_loss(self) -> Array: ...

    @property
    def steps(self) -> Array: ...

    @property
    def step_size(self) -> Array: ...

    @property
    def status(self) -> Array:
        """A `Status`, which is MAX_STEPS for as long as the run can go on."""


S = TypeVar("S", bound=State)


class Solver(Protocol[S]):
    """A frozen dataclass of a problem and its settings. `s` is the sparsity level."""

    @property
    def objective(self) -> Objective: ...

    @property
    def method(self) -> Method: ...

    def init(self, x: Array, s: Array) -> S:
        """The state before the first step from `x`, which may be too dense."""

    def cursor(self, state: S) -> Any:
        """The first cursor: scratch that passes between blocks, and is never stored."""

    def block(
        self, state: S, cursor: Any, s: Array, most: Array, record: Record
    ) -> tuple[S, Any, History | None]:
        """Take at most `most` steps, or a part of one, and give an `entry` for each.

        `most` is 0 in a `vmap` lane that has stopped, whose state must not change.
        """

    def grow(self, state: S, s: Array) -> S:
        """A new run from a finished one's answer, with room for more units."""

    def resume(self, state: S, s: Array) -> S:
        """A stored state, with the status that it has under this solver's settings."""


class Run(NamedTuple, Generic[S]):
    """The loop's carry. `blocks` is the number of blocks run so far."""

    state: S
    cursor: Any
    blocks: Array
    history: History | None


class Pause(NamedTuple):
    """The loop returns once it has run this many blocks, or this many steps."""

    blocks: Any
    steps: Any


def drive(
    solver: Solver[S],
    state: S,
    s: Array,
    max_steps: Any,
    *,
    cursor: Any = None,
    pause: Pause | None = None,
    record: Record = None,
    entries: int = 0,
    bar: Bar | None = None,
) -> Run[S]:
    """Take up to `max_steps` steps at level s. A history has `entries` rows.

    A pause cuts no block short, so a run that goes on from its cursor takes the same
    steps as one that never paused.
    """

    def done(run: Run[S]) -> Array:
        return run.state.steps - state.steps

    def left(run: Run[S]) -> Array:
        return jnp.where(is_running(run.state), max_steps - done(run), 0)

    def goes_on(run: Run[S]) -> Array:
        due = left(run) > 0
        if pause is not None:
            due &= (run.blocks < pause.blocks) & (done(run) < pause.steps)
        # All `vmap` lanes share the condition, or each block would copy the history.
        return lanes.highest(due)

    def next_block(run: Run[S]) -> Run[S]:
        moved, cursor, rows = solver.block(run.state, run.cursor, s, left(run), record)
        after = Run(moved, cursor, run.blocks + 1, run.history)
        if bar is not None:
            _redraw(bar, done(run), done(after))
        if rows is None:
            return after
        history = _written(run.history, rows, done(run), done(after))
        return after._replace(history=history)

    cursor = solver.cursor(state) if cursor is None else cursor
    blank = jax.tree.map(
        lambda leaf: jnp.zeros((entries, *leaf.shape), leaf.dtype),
        jax.eval_shape(lambda: entry(state, state, record)),
    )
    run = lax.while_loop(goes_on, next_block, Run(state, cursor, jnp.int32(0), blank))
    if bar is not None:
        jax.debug.callback(bar.finish, lanes.highest(done(run)))
    if run.history is None or record is None:
        return run
    last = History(run.state.loss, jnp.zeros_like(run.state.loss), record(run.state.x))
    return run._replace(history=_filled(run.history, last, done(run)))


def entry(before: State, after: State, record: Record) -> History | None:
    """One row of a history, for the step between two states."""
    if record is None:
        return None
    recorded = jax.tree.map(jnp.asarray, record(before.x))
    return History(before.loss, after.step_size, recorded)


def single(
    before: tuple[S, Any], after: tuple[S, Any], most: Array, record: Record
) -> tuple[S, Any, History | None]:
    """The block of a solver that moves from one state and cursor to the next."""
    row = entry(before[0], after[0], record)
    state, cursor = lanes.where_due(most > 0, after, before)
    return state, cursor, jax.tree.map(lambda leaf: leaf[None], row)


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


def _written(history: Any, rows: History, start: Array, end: Array) -> History:
    """`history` with the first of a block's `rows` in its rows from start to end."""
    places = start + jnp.arange(len(rows.value), dtype=jnp.int32)
    places = jnp.where(places < end, places, len(history.value))
    return jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), history, rows)


def _filled(history: History, last: History, start: Array) -> History:
    """`history` with `last` in every row from `start` on."""

    def fill(rows: Array, row: Array) -> Array:
        index = lax.broadcasted_iota(jnp.int32, rows.shape, 0)
        return jnp.where(index < start, rows, jnp.asarray(row)[None])

    return jax.tree.map(fill, history, last)


def _redraw(bar: Bar, before: Array, after: Array) -> None:
    """Redraw the bar after each hundredth of the steps of the furthest `vmap` lane."""
    was, done = lanes.highest(before), lanes.highest(after)
    stride = max(1, bar.total // _BAR_UPDATES)
    due = done // stride > was // stride
    lax.cond(due, lambda: jax.debug.callback(bar.show, done), lambda: None)
