"""Copies of users' NumPy arrays, which they may refill as soon as a call returns.

On a CPU, JAX adopts an aligned buffer in place of copying it, and computes later. So
the copy is made here, aligned so that it is the only one.
"""

import itertools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jsp._utils import checks

_ALIGNMENT = 64  # JAX on a CPU adopts a buffer aligned like this, with no copy.
_BYTES_PER_THREAD = 2**22  # Copying fewer bytes is quicker than starting a thread.
_MOST_THREADS = 8  # More threads would only wait for memory.


def snapshot(value: Any, dtype: Any = None, *, name: str = "an array") -> Array:
    """`value` as a JAX array that no later write to it can change.

    A JAX array is returned as it is, or cast. Anything else is copied once, cast on the
    way, and nothing is compiled. Masked entries and NaT are refused under `name`.
    """
    if isinstance(value, Array):
        return value if dtype is None or value.dtype == dtype else value.astype(dtype)
    return adopt(private_copy(value, dtype, name=name))


def private_copy(
    value: Any, dtype: Any = None, *, name: str = "an array"
) -> np.ndarray:
    """A snapshot that stays in NumPy, which is cheaper as an argument of `jit`."""
    source = np.asarray(checks.as_stored(value, name))
    native = source.dtype.newbyteorder("=") if dtype is None else dtype
    copy = aligned_empty(source.shape, jax.dtypes.canonicalize_dtype(native))
    if copy.ndim == 0:
        copy[...] = source
        return copy

    def fill(rows: slice) -> None:
        copy[rows] = source[rows]

    in_threads(fill, len(copy), copy.nbytes)
    return copy


def aligned_empty(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """A row-major buffer that `adopt` takes with no copy.

    NumPy asks the system for huge pages by itself when a buffer is large.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def adopt(buffer: np.ndarray, device: Any = None) -> Array:
    """Hand over a buffer that will never be written again. Inside `jit`, a constant."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(buffer, device)


def in_threads(work: Callable[[slice], Any], length: int, nbytes: int) -> list[Any]:
    """`work` on consecutive slices of `range(length)`, one for each thread."""
    wanted = min(
        nbytes // _BYTES_PER_THREAD, os.cpu_count() or 1, _MOST_THREADS, length
    )
    if wanted <= 1:
        return [work(slice(0, length))]
    edges = [length * part // wanted for part in range(wanted + 1)]
    first, *others = itertools.starmap(slice, itertools.pairwise(edges))
    with ThreadPoolExecutor(len(others)) as pool:
        results = pool.map(work, others)
        return [work(first), *results]
