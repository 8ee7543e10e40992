"""From the user's X to the matrix that suits it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._matrices.dense import Dense, copied
from jsp._matrices.joined import Joined
from jsp._matrices.lazy import LazyMatrix, column_names
from jsp._matrices.protocol import Matrix
from jsp._matrices.sharded import Sharded, is_sharded
from jsp._matrices.sparse_inputs import as_sparse, is_sparse
from jsp._matrices.streaming import streamed
from jsp._matrices.streaming.arrays import Sliced, question_markers
from jsp._matrices.streaming.streamed import Streamed
from jsp._utils import checks

# JAX multiplies floats three times as fast as integers, so it gets so many as floats.
_QUICKER_AS_FLOATS = 2**27
_FIRST_ENTRIES = 2**16  # So many entries show whether floats or a table hold calls.


def as_lazy_if_large(X: Any, snapshot: bool = False) -> Any:
    """X, or a `LazyMatrix` of it if it is large, and is on disk or holds integers.

    With `snapshot`, an array in memory is first copied in its own dtype.
    """
    if hasattr(X, "iloc") and X.ndim == 2 and X.size:
        if all(isinstance(t, np.dtype) and t.kind in "iu" for t in set(X.dtypes)):
            question_markers(X.iloc[: _FIRST_ENTRIES // X.shape[1] + 1].to_numpy())
        return X
    if hasattr(X, "chunks") and len(getattr(X, "shape", ())) == 2:  # zarr or h5py.
        if X.size > streamed.IN_MEMORY:
            return LazyMatrix._of(Streamed.of(Sliced(X)))
        X = np.asarray(X)
    if type(X) not in (np.ndarray, np.memmap) or X.ndim != 2 or not X.size:
        return X
    # A copy of a memory map is of that class too, but has no file.
    is_mapped = getattr(X, "filename", None) is not None
    is_whole = X.dtype.kind in "biu"
    if X.size > streamed.IN_MEMORY and (
        is_whole or (is_mapped and X.dtype.kind == "f")
    ):
        store = Sliced(X.copy("K") if snapshot and not is_mapped else X)
        if X.size <= _QUICKER_AS_FLOATS:
            store.encoding = None
        return LazyMatrix._of(Streamed.of(store))
    if X.dtype.kind in "iu":
        question_markers(X)
    elif X.dtype.kind == "f":
        question_markers(X[: _FIRST_ENTRIES // X.shape[1] + 1])
    return X


def check_samples(X: Any, **per_sample: Any) -> None:
    """If X is a `LazyMatrix`, refuse arrays, by name, that are for other samples."""
    for name, values in per_sample.items() if isinstance(X, LazyMatrix) else ():
        X._check_rows(name, values)


def checked_matrix(X: Any, **per_sample: Any) -> Any:
    """X as an array of some kind, which is not copied, or as one of our matrices."""
    if isinstance(X := as_lazy_if_large(X, snapshot=True), LazyMatrix):
        check_samples(X, **per_sample)
        X = X._matrix()
    if is_sparse(X) or isinstance(X, Array | Matrix):
        return checks.design_matrix(X)
    array = checks.as_stored(X, "X")
    if not checks.is_real(array.dtype) and array.ndim == 2:
        _refuse_text(array, column_names(X))
    return checks.design_matrix(array)


def _refuse_text(array: np.ndarray, names: Any) -> None:
    for j, column in enumerate(array.T):
        for value in column:
            if not isinstance(value, int | float | np.number | np.bool_):
                raise TypeError(
                    f"X must hold real numbers, but column "
                    f"{j if names is None else names[j]!r} holds {value!r}. The "
                    "classes of jsp.estimators read text, dates and missing values"
                )


def _precision(X: Any) -> np.dtype:
    """The float type in which X's numbers are kept as they were given."""
    if isinstance(X, Joined):
        return np.result_type(*map(_precision, X.parts))
    if isinstance(X, Streamed) and X.is_finite:  # It holds integers.
        return np.dtype(np.float64)
    narrow = jnp.issubdtype(X.dtype, jnp.floating) and X.dtype.itemsize < 8
    return np.dtype(np.float32 if narrow else np.float64)


def dtype_for(X: Any) -> np.dtype:
    """The precision in which JAX computes with X."""
    return jax.dtypes.canonicalize_dtype(_precision(X))


def as_matrix(X: Any, *, transposed: bool = False) -> Matrix:
    """X in its own precision, in a form that no later write can change.

    A JAX array is read in place, and any other is copied within NumPy. With
    `transposed`, the array given is Xᵀ.
    """
    if isinstance(X, Matrix):
        return X
    if is_sparse(X):
        return as_sparse(X, _precision(X), transposed)
    if is_sharded(X):
        return Sharded.of(X, dtype_for(X), transposed)
    if isinstance(X, np.ndarray):
        return copied(X.T if transposed else X, _precision(X))
    return Dense(checks.auto_sharded("X", X), transposed)
