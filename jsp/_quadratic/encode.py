"""`encode`: sparse codes of many signals under one dictionary."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsp._quadratic import coding
from jsp._quadratic.inputs import real_floats, working_dtype
from jsp._tracing import program
from jsp._utils import checks

# A batch has this many gains, one for each signal, slot and atom. On a CPU they fit in
# the cache, and on an accelerator they are enough to keep it busy.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**18, 2**22
# With fewer signals at once, a product with a large dictionary mostly waits for memory.
_LEAST_BATCH = 16


def encode(
    dictionary: ArrayLike,
    signals: ArrayLike,
    s: int,
    *,
    nonnegative: bool = False,
    batch_size: int | None = None,
) -> Array:
    """Write each signal as a sum of at most s atoms of a dictionary.

    For each signal y it lowers ‖y − Dx‖² by forward selection, and then by swaps until
    no exchange of one atom helps. A signal that fewer atoms fit exactly gets fewer.
    In float32, swaps among atoms a few thousandths of a radian apart can be missed.

    It works under `jit` and `vmap`, and with the signals sharded over devices. Memory
    beyond the arguments and the result does not grow with the number of signals.

    Args:
        dictionary: D, of shape (m, atoms). Atoms may have any norm, and may be zero or
            repeated.
        signals: Of shape (m, k), one in each column, or one signal of shape (m,). A
            signal that holds a NaN or an infinity gets a code of NaN.
        s: The most atoms in a code. It fixes array shapes, so it cannot be traced.
        nonnegative: Keep every coefficient at or above zero.
        batch_size: How many signals each device works on at once. It changes only the
            time and the memory. None chooses by the backend and the sizes.

    Returns:
        The codes, of shape (atoms, k) or (atoms,), so that `dictionary @ codes` is near
        `signals`. They are float32, or float64 if that is enabled and given.

    Raises:
        TypeError: If an array is sparse or not real, `s` is traced, or `nonnegative` is
            not True or False.
        ValueError: If the shapes disagree, a count is out of range, or the dictionary
            is not finite. Under `jit`, such a dictionary gives NaN.

    Examples:
        >>> import jsp, numpy as np
        >>> dictionary = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]])
        >>> signals = np.array([[3.0, 2.0], [0.5, 2.0]])
        >>> print(np.asarray(jsp.encode(dictionary, signals, 1)).round(3))
        [[3. 0.]
         [0. 0.]
         [0. 2.]]
    """
    dictionary = real_floats("dictionary", dictionary)
    signals = real_floats("signals", signals)
    _check_shapes(dictionary.shape, signals.shape)
    if not isinstance(nonnegative, bool | np.bool_):
        raise TypeError(f"nonnegative must be True or False, got {nonnegative!r}")
    # More atoms than this are never independent, and so never help.
    s = min(checks.static_count("s", s), *dictionary.shape)
    lanes = _lanes(batch_size, s * max(dictionary.shape))
    codes, finite = _encode(
        dictionary, signals, s, bool(nonnegative), lanes, _shards(signals)
    )
    if not checks.is_traced(finite) and not finite:
        raise ValueError(
            "dictionary must be finite in the working precision, but some of it is NaN "
            "or infinite"
        )
    return codes


def _check_shapes(dictionary: tuple[int, ...], signals: tuple[int, ...]) -> None:
    if len(dictionary) != 2 or 0 in dictionary:
        raise ValueError(f"dictionary must have shape (m, atoms), got {dictionary}")
    m = dictionary[0]
    if len(signals) not in (1, 2) or signals[0] != m:
        transposed = len(signals) == 2 and signals[1] in dictionary
        raise ValueError(
            f"signals must have shape ({m}, k) or ({m},), as dictionary has shape "
            f"(m, atoms) = {dictionary}, got {signals}"
            + (": atoms and signals are columns, not rows" if transposed else "")
        )


def _lanes(batch_size: Any, entries_each: int) -> int:
    if batch_size is None:
        on_cpu = jax.default_backend() == "cpu"
        entries = _CPU_ENTRIES if on_cpu else _ACCELERATOR_ENTRIES
        return max(_LEAST_BATCH, entries // max(entries_each, 1))
    if (lanes := checks.static_count("batch_size", batch_size)) < 1:
        raise ValueError(f"batch_size must be at least 1, got {lanes}")
    return lanes


def _shards(signals: Any) -> int:
    """The number of equal runs of signals. A tracer is assumed to use all devices."""
    if signals.ndim == 1 or not isinstance(signals, jax.Array):
        return 1
    traced = checks.is_traced(signals)
    devices = jax.device_count() if traced else len(signals.sharding.device_set)
    return math.gcd(signals.shape[1], devices)


@program(static_argnames=("s", "nonnegative", "lanes", "shards"))
def _encode(
    dictionary: Array,
    signals: Array,
    s: int,
    nonnegative: bool,
    lanes: int,
    shards: int,
) -> tuple[Array, Array]:
    """The codes, and whether the dictionary is finite."""
    dictionary = dictionary.astype(working_dtype(dictionary, signals))
    shape = dictionary.shape[1], *signals.shape[1:]
    finite = jnp.isfinite(dictionary).all()
    if s == 0 or signals.size == 0:
        valid = finite & jnp.isfinite(signals).all(axis=0, keepdims=True)
        return jnp.where(valid, jnp.zeros(shape, dictionary.dtype), jnp.nan), finite
    columns = signals.reshape(len(signals), -1)
    codes = coding.encode(dictionary, columns, s, nonnegative, lanes, shards)
    return codes.reshape(shape), finite
