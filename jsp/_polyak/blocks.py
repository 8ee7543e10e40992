"""A block of steps as one `lax.scan`, in which the steps past a run's end do nothing.

On an accelerator, a branch or a loop of unknown length makes the device wait for the
host. So there every step of a block is computed, and those past the end are discarded.
A CPU skips them.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsp._polyak.loop import Record, S, entry, is_running
from jsp._polyak.solution import History
from jsp._utils import lanes
from jsp._utils.trees import PyTree, select

# A block saves a wait for the host in all its steps but one, and may waste as many at
# the end of a run. Ten is enough to hide the wait, and divides round numbers of steps.
_LONGEST = 10
# A block has at most this many multiplications: a tenth of a second on a CPU, so that
# Ctrl-C works, and about a millisecond on a GPU.
_MOST_WORK = 2**30


class Block(NamedTuple, Generic[S]):
    """The result of a scan. Every field but `end` has a row for each step.

    Attributes:
        end: The last state.
        history: The rows of the run's history, or None without `record`.
        outputs: The second result of `iterate`.
        trail: The state after each step, or None without `trail`.
    """

    end: S
    history: History | None
    outputs: Any
    trail: Any


def length_for(step_work: int | None) -> int:
    """The steps in a block. `step_work` counts multiplications; None is unbounded."""
    return 1 if step_work is None else min(max(_MOST_WORK // step_work, 1), _LONGEST)


def scan(
    iterate: Callable[[S], tuple[S, PyTree]],
    state: S,
    most: Array,
    length: int,
    record: Record,
    *,
    trail: bool = False,
    short: int | None = None,
) -> Block[S]:
    """Apply `iterate` up to `most` times, and at most `length`, while the run lasts.

    If `most` is within `short`, an accelerator scans only that far. Rows past the steps
    that were taken mean nothing, except that the trail counts no further step.
    """

    @jax.jit  # All forms of the scan then share one trace of the step.
    def step(state: S) -> tuple[S, PyTree]:
        after, output = iterate(state)
        return after, (entry(state, after, record), output)

    def discarding(state: S, due: Array) -> tuple[S, PyTree]:
        after, row = step(state)
        return select(due, after, state), row

    def skipping(state: S, due: Array) -> tuple[S, PyTree]:
        blank = jax.tree.map(jnp.zeros_like, step.eval_shape(state)[1])
        return lanes.when(due, lambda: step(state), (state, blank))

    def run(advance: Callable[..., Any], rows: int) -> tuple[S, PyTree]:
        def body(state: S, t: Array) -> tuple[S, PyTree]:
            after, row = advance(state, is_running(state) & (t < most))
            return after, (*row, _packed(after) if trail else None)

        end, outputs = lax.scan(body, state, jnp.arange(rows, dtype=jnp.int32))
        return end, padded(outputs, length)

    def on_accelerator() -> tuple[S, PyTree]:
        whole = functools.partial(run, discarding, length)
        if short is None:
            return whole()
        is_short = lanes.highest(most) <= short
        return lax.cond(is_short, lambda: run(discarding, short), whole)

    end, (history, outputs, states) = lax.platform_dependent(
        cpu=lambda: run(skipping, length), default=on_accelerator
    )
    return Block(end, history, outputs, _unpacked(states, state) if trail else None)


def padded(rows: PyTree, length: int) -> PyTree:
    """Each leaf with zeros after its rows, up to `length`."""

    def pad(leaf: Array) -> Array:
        if len(leaf) == length:
            return leaf
        spare = jnp.zeros((length - len(leaf), *leaf.shape[1:]), leaf.dtype)
        return jnp.concatenate([leaf, spare])

    return jax.tree.map(pad, rows)


def _packed(tree: PyTree) -> dict[str, Array]:
    """One vector for each dtype, since a scan runs a kernel to store each output."""
    parts = collections.defaultdict(list)
    for leaf in jax.tree.leaves(tree):
        parts[leaf.dtype.name].append(leaf.ravel())
    return {name: jnp.concatenate(leaves) for name, leaves in parts.items()}


def _unpacked(tables: dict[str, Array], like: PyTree) -> PyTree:
    """Trees shaped `like`, stacked, from tables whose rows are `_packed`."""
    ends = dict.fromkeys(tables, 0)

    def next_leaf(leaf: Array) -> Array:
        name = leaf.dtype.name
        start, ends[name] = ends[name], ends[name] + leaf.size
        return tables[name][:, start : ends[name]].reshape(-1, *leaf.shape)

    return jax.tree.map(next_leaf, like)
