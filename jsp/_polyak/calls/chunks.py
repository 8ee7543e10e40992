"""Running an eager solve as several short calls of one program, so that Ctrl-C works.

Nothing can stop a compiled loop once it has started. So the program takes a limited
number of blocks and hands back its state, and Python calls it again. The iterates do
not depend on where the chunks end.
"""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._tracing import runs_at_once
from jsp._utils.trees import PyTree

_SECONDS = 0.5  # The time that a chunk is meant to take.
# A chunk is at most this many times longer than the last, since blocks can grow dearer.
_MAX_GROWTH = 8
_FIRST_WORK = 2**32  # The multiplications that a CPU makes in about `_SECONDS`.
UNLIMITED = np.iinfo(np.int32).max


class Chunk(NamedTuple):
    """What one call of the program is to do.

    Attributes:
        first: Whether the run is yet to start. `carry` then only gives the shapes.
        carry: What the last chunk handed back.
        blocks: The most blocks to run.
    """

    first: Any
    carry: Any
    blocks: Any

    def limit(self, block_work: int | None) -> Array:
        """The most blocks to run. The first chunk has no timing, so work decides."""
        guess = 1 if block_work is None else max(_FIRST_WORK // block_work, 1)
        return jnp.where(self.first, jnp.minimum(self.blocks, guess), self.blocks)


def is_eager(*arguments: PyTree) -> bool:
    """Whether a call is outside `jit`, and in one process, so that it may be chunked.

    Several processes would each time their own chunks, and so fall out of step.
    """
    return runs_at_once(jax.tree.leaves(arguments)) and jax.process_count() == 1


class Pacer:
    """Makes each chunk of a run, from the time that the one before it took."""

    def __init__(self, blank: PyTree) -> None:
        self._begin(True, blank, UNLIMITED)

    def advance(self, carry: PyTree, blocks_run: int) -> None:
        seconds = time.perf_counter() - self._began
        growth = _SECONDS / max(seconds, _SECONDS / _MAX_GROWTH)
        blocks = min(max(round(growth * blocks_run), 1), UNLIMITED)
        self._begin(False, jax.tree.map(_unplaced, carry), blocks)

    def _begin(self, first: bool, carry: PyTree, blocks: int) -> None:
        self.chunk = Chunk(np.bool_(first), carry, np.int32(blocks))
        self._began = time.perf_counter()


def _unplaced(leaf: Array) -> Any:
    """`leaf` on no fixed device, like the first carry, so that nothing recompiles."""
    return np.asarray(leaf) if leaf.committed else leaf


def gathered(parts: Sequence[PyTree], rows: np.ndarray) -> PyTree:
    """The `rows` of the concatenated `parts`, on the last part's devices."""

    def gather(*leaves: Array) -> Array:
        last = leaves[-1]
        if jnp.issubdtype(last.dtype, jax.dtypes.prng_key):
            return jnp.concatenate(leaves)[rows]
        # NumPy joins them, since JAX would compile a program for each number of parts.
        whole = np.concatenate(leaves)[rows]
        return jax.device_put(whole, last.sharding if last.committed else None)

    return jax.tree.map(gather, *parts)
