"""From the user's X to the matrix that suits it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._matrices import centring, copies
from jsp._matrices.dense import Dense
from jsp._matrices.products import SMALL
from jsp._matrices.protocol import Design
from jsp._matrices.sharded import Sharded, is_sharded
from jsp._matrices.sparse import Sparse
from jsp._matrices.sparse_inputs import is_sparse, sparse_design
from jsp._utils import checks, snapshots


def checked_matrix(X: Any) -> Any:
    """X as an array of some kind, or a matrix of this package. It is not copied."""
    if not (is_sparse(X) or isinstance(X, Array | Dense | Sharded | Sparse)):
        X = checks.as_stored(X, "X")
    return checks.design_matrix(X)


def dtype_for(X: Any) -> np.dtype:
    """The precision in which a loss keeps its data."""
    narrow = jnp.issubdtype(X.dtype, jnp.floating) and X.dtype.itemsize < 8
    return jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)


def as_design(X: Any, dtype: np.dtype, *, transposed: bool = False) -> Design:
    """A JAX array of that dtype is read in place. A NumPy array is copied once.

    With `transposed`, the array given is Xᵀ.
    """
    if isinstance(X, Dense | Sharded | Sparse):
        return X
    if is_sparse(X):
        return sparse_design(X, dtype, transposed, centre=False)[0]
    if is_sharded(X):
        return Sharded.of(X, dtype, transposed)
    if _is_copied(X):
        return _copy(np.asarray(X).T if transposed else np.asarray(X), dtype)
    return Dense(snapshots.snapshot(checks.auto_sharded("X", X), dtype), transposed)


def centred_design(
    X: Any, dtype: np.dtype, *, transposed: bool = False
) -> tuple[Design, Any]:
    """`as_design` of X − shift, and that shift, which carries no gradient.

    It is near the mean of each column that lies far from zero, and 0 for the others. It
    is in NumPy unless X is traced. A matrix laid out by the caller is left as it is.
    """
    if isinstance(X, Dense | Sparse):
        return X, np.zeros(X.shape[1], dtype)
    if is_sparse(X):
        return sparse_design(X, dtype, transposed, centre=True)
    if isinstance(X, np.ndarray) or copies.is_on_host(X):
        matrix = np.asarray(X).T if transposed else np.asarray(X)
        shift = centring.host_shift(matrix)
        if _is_copied(X):
            design = _copy(matrix, dtype, shift if shift.any() else None)
            return design, shift.astype(dtype)
        return _shifted(as_design(X, dtype, transposed=transposed), shift.astype(dtype))
    uncentred = as_design(X, dtype, transposed=transposed)
    return _shifted(uncentred, _device_shift(uncentred))


def _is_copied(X: Any) -> bool:
    # A small matrix is worth laying out by feature: `vmap` gathers from it very often.
    return isinstance(X, np.ndarray) or (X.size <= SMALL and copies.is_on_host(X))


def _copy(matrix: np.ndarray, dtype: np.dtype, shift: Any = None) -> Dense:
    by_feature = copies.suits_features(matrix)
    copy = (copies.by_feature if by_feature else copies.by_sample)(matrix, dtype, shift)
    return Dense(snapshots.adopt(copy), by_feature)


def _shifted(design: Any, shift: Any) -> tuple[Design, Any]:
    if not checks.is_traced(shift):
        shift = np.asarray(shift)
        if not shift.any():
            return design, shift
    return dataclasses.replace(design, shift=snapshots.snapshot(shift)), shift


@jax.jit
def _device_shift(design: Any) -> Array:
    if isinstance(design, Sharded):
        return jax.lax.stop_gradient(design).far_means()
    rows = centring.sampled(design.shape[0])
    array = jax.lax.stop_gradient(design.array)
    return centring.shift_of_rows(
        array[:, rows].T if design.by_feature else array[rows]
    )
