"""From the user's X to the matrix that suits it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._matrices.dense import Dense, copied
from jsp._matrices.protocol import Matrix
from jsp._matrices.sharded import Sharded, is_sharded
from jsp._matrices.sparse_inputs import as_sparse, is_sparse
from jsp._utils import checks


def checked_matrix(X: Any) -> Any:
    """X as an array of some kind, or a matrix of this package. It is not copied."""
    if is_sparse(X) or isinstance(X, Array | Matrix):
        return checks.design_matrix(X)
    array = checks.as_stored(X, "X")
    if not checks.is_real(array.dtype) and array.ndim == 2:
        _refuse_text(array, getattr(X, "column_names", getattr(X, "columns", None)))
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
