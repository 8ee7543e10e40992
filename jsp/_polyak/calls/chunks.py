"""Running an eager solve as several short calls of one program, so that Ctrl-C works.

Nothing can stop a compiled loop once it has started. So the program takes a limited
number of turns and hands back its state, and Python calls it again. The iterates do not
depend on where the chunks end.
"""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._base.trees import PyTree
from jsp._compile import runs_at_once

# Shorter chunks would slow a solve down, since each gathers its kept columns afresh.
_SECONDS = 0.5
# A chunk is at most this many times longer than the last, since turns can grow dearer.
_MAX_GROWTH = 8
_FIRST_WORK = 2**32  # The multiplications that a CPU makes in about `_SECONDS`.
UNLIMITED = np.iinfo(np.int32).max


class Chunk(NamedTuple):
    """What one call of the program is to do.

    Attributes:
        first: Whether the run is yet to start. `carry` then only gives the shapes.
        carry: What the last chunk handed back.
        turns: The most turns to take. A turn is a step, or one round of a restart.
    """

    first: Any
    carry: Any
    turns: Any

    def limit(self, turn_work: int | None) -> Array:
        """The first chunk has no timing to go by, so it goes by the work of a turn."""
        guess = 1 if turn_work is None else max(_FIRST_WORK // turn_work, 1)
        return jnp.where(self.first, jnp.minimum(self.turns, guess), self.turns)


def is_eager(*arguments: PyTree) -> bool:
    """Several processes would each time their own chunks, and so fall out of step."""
    return runs_at_once(jax.tree.leaves(arguments)) and jax.process_count() == 1


class Pacer:
    """Makes each chunk of a run, from the time that the one before it took."""

    def __init__(self, blank: PyTree, most_turns: int = UNLIMITED) -> None:
        self._most_turns = most_turns
        self._begin(True, blank, most_turns)

    def advance(self, carry: PyTree, turns_taken: int) -> None:
        seconds = time.perf_counter() - self._began
        growth = _SECONDS / max(seconds, _SECONDS / _MAX_GROWTH)
        turns = min(max(round(growth * turns_taken), 1), self._most_turns)
        self._begin(False, jax.tree.map(_unplaced, carry), turns)

    def _begin(self, first: bool, carry: PyTree, turns: int) -> None:
        self.chunk = Chunk(np.bool_(first), carry, np.int32(turns))
        self._began = time.perf_counter()


def _unplaced(leaf: Array) -> Any:
    """The first chunk's carry was on no device. One that is would compile anew."""
    return np.asarray(leaf) if leaf.committed else leaf


def gathered(parts: Sequence[PyTree], rows: np.ndarray) -> PyTree:
    """Those `rows` of the chunks' results laid end to end, placed like the last."""

    def gather(*leaves: Array) -> Array:
        last = leaves[-1]
        if jnp.issubdtype(last.dtype, jax.dtypes.prng_key):
            return jnp.concatenate(leaves)[rows]
        # In NumPy, since JAX would compile a program for each number of parts.
        whole = np.concatenate(leaves)[rows]
        return jax.device_put(whole, last.sharding if last.committed else None)

    return jax.tree.map(gather, *parts)
