"""`encode`: sparse codes of many signals under one dictionary."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsp._quadratic import derivative
from jsp._quadratic.coding import Plan
from jsp._quadratic.inputs import floats, working_dtype
from jsp._tracing import program
from jsp._utils import checks

# A signal's table has an entry for each slot and atom. These are the entries of a batch
# and of a chunk. On a CPU a batch fits in the cache. On an accelerator each of its
# kernels must outlast its launch.
_ON_CPU, _ON_ACCELERATOR = (2**18, 2**24), (2**26, 2**28)
# With fewer signals at once, a product with a large dictionary mostly waits for memory.
_LEAST_BATCH = 8
# A round's last batch is partly idle, which wastes little in a chunk that has so many
# batches and so many signals. A larger chunk only falls out of the cache.
_BATCHES, _SIGNALS = 16, 256


def encode(
    dictionary: ArrayLike,
    signals: ArrayLike,
    s: int,
    *,
    tol: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    nonnegative: bool = False,
    batch_size: int | None = None,
) -> Array:
    """Write each signal as a sum of at most s atoms of a dictionary.

    For each signal y it lowers ‖y − Dx‖² by forward selection, and then by swaps until
    no exchange of one atom helps. A signal that fewer atoms fit exactly gets fewer.
    In float32, swaps among atoms a few thousandths of a radian apart can be missed.

    It works under `jit` and `vmap`, and with the signals sharded over devices. Memory
    beyond the arguments and the result does not grow with the number of signals. Its
    derivative is that of least squares on each code's support.

    Args:
        dictionary: D, of shape (m, atoms). Atoms may be real or complex, of any norm,
            zero or repeated.
        signals: Of shape (m, k), one in each column, or one signal of shape (m,). The
            masked entries of a NumPy masked array are not observed. A signal with an
            observed NaN or infinity gets a code of NaN.
        s: The most atoms in a code. It fixes array shapes, so it cannot be traced.
        tol: A signal's search ends as soon as ‖y − Dx‖² is at most this, so that it
            takes few atoms. It never takes more than s.
        observed: True for the entries that count in the misfit, in the shape of
            `signals`, or of shape (m,) for all of them. The others may hold anything,
            and `dictionary @ codes` fills them in.
        nonnegative: Keep every coefficient at or above zero.
        batch_size: How many signals each device works on at once. It changes only the
            time and the memory. None chooses by the backend and the sizes.

    Returns:
        The codes, of shape (atoms, k) or (atoms,), so that `dictionary @ codes` is near
        `signals`. They are float32, or float64 if that is enabled and given, and
        complex if either argument is.

    Raises:
        TypeError: If an array is sparse or holds no numbers, `s` is traced, `observed`
            is not boolean, or `nonnegative` is not a flag or meets complex numbers.
        ValueError: If the shapes disagree, a setting is out of range, or the dictionary
            is not finite. Under `jit`, such values give NaN.

    Examples:
        >>> import jsp, numpy as np
        >>> dictionary = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]])
        >>> signals = np.array([[3.0, 2.0], [0.5, 2.0]])
        >>> print(np.asarray(jsp.encode(dictionary, signals, 1)).round(3))
        [[3. 0.]
         [0. 0.]
         [0. 2.]]
    """
    masked = np.ma.getmask(signals) if np.ma.is_masked(signals) else None
    dictionary = floats("dictionary", dictionary)
    signals = floats("signals", signals if masked is None else np.ma.getdata(signals))
    _check_shapes(dictionary.shape, signals.shape)
    seen = _seen(observed, masked, signals.shape)
    if not isinstance(nonnegative, bool | np.bool_):
        raise TypeError(f"nonnegative must be True or False, got {nonnegative!r}")
    if nonnegative and (jnp.iscomplexobj(dictionary) or jnp.iscomplexobj(signals)):
        raise TypeError("nonnegative=True needs a real dictionary and real signals")
    # More atoms than this are never independent, and so never help.
    s = min(checks.static_count("s", s), *dictionary.shape)
    batching = _batching(batch_size, max(s, 1) * max(dictionary.shape))
    plan = Plan(s, bool(nonnegative), *batching, _shards(signals))
    tol = checks.nonnegative("tol", 0.0 if tol is None else tol)
    codes, finite = _encode(dictionary, signals, seen, tol, plan)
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


def _seen(observed: Any, masked: Any, shape: tuple[int, ...]) -> Any:
    """The entries that count, in a shape that broadcasts to the signals', or None."""
    if observed is None:
        return None if masked is None else ~masked
    if not isinstance(observed, jax.Array):
        observed = checks.as_array(observed, "observed")
    if observed.dtype != bool:
        raise TypeError(f"observed must hold True and False, got {observed.dtype}")
    if observed.shape not in (shape, shape[:1]):
        raise ValueError(
            f"observed must have the shape of signals, {shape}, or of one signal, got "
            f"{observed.shape}"
        )
    observed = observed if observed.shape == shape else observed[:, None]
    return observed if masked is None else observed & ~masked


def _batching(batch_size: Any, entries_each: int) -> tuple[int, int]:
    """The signals in a batch, and the batches in a chunk."""
    batch, chunk = _ON_CPU if jax.default_backend() == "cpu" else _ON_ACCELERATOR
    if batch_size is None:
        lanes = max(_LEAST_BATCH, batch // entries_each)
    elif (lanes := checks.static_count("batch_size", batch_size)) < 1:
        raise ValueError(f"batch_size must be at least 1, got {lanes}")
    fitting = max(chunk // (lanes * entries_each), 1)
    return lanes, min(fitting, max(_BATCHES, _SIGNALS // lanes))


def _shards(signals: Any) -> int:
    """The number of equal runs of signals. A tracer is assumed to use all devices."""
    if signals.ndim == 1 or not isinstance(signals, jax.Array):
        return 1
    traced = checks.is_traced(signals)
    devices = jax.device_count() if traced else len(signals.sharding.device_set)
    return math.gcd(signals.shape[1], devices)


@program
def _encode(
    dictionary: Array, signals: Array, seen: Array | None, tol: Array, plan: Plan
) -> tuple[Array, Array]:
    """The codes, and whether the dictionary is finite."""
    dictionary = dictionary.astype(working_dtype(dictionary, signals))
    shape = dictionary.shape[1], *signals.shape[1:]
    finite = jnp.isfinite(dictionary).all()
    if plan.s == 0 or signals.size == 0:
        valid = jnp.isfinite(signals) | (False if seen is None else ~seen)
        valid = finite & valid.all(axis=0, keepdims=True)
        return jnp.where(valid, jnp.zeros(shape, dictionary.dtype), jnp.nan), finite
    columns, seen = jax.tree.map(
        lambda a: jnp.broadcast_to(a, signals.shape).reshape(len(a), -1),
        (signals, seen),
    )
    tol = jnp.asarray(tol, dictionary.real.dtype)
    return derivative.codes(dictionary, columns, seen, tol, plan).reshape(shape), finite
