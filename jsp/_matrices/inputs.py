"""From the user's X to the matrix that suits it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._base import checks
from jsp._matrices.dense import Dense
from jsp._matrices.protocol import Design
from jsp._matrices.sharded import Sharded, is_sharded
from jsp._matrices.sparse import Sparse, is_sparse


def checked_matrix(X: Any) -> Any:
    if not (is_sparse(X) or isinstance(X, Array | Sharded)):
        X = checks.as_array(X, "X")
    return checks.design_matrix(X)


def dtype_for(X: Any) -> np.dtype:
    """The precision in which a loss keeps its data."""
    return jax.dtypes.canonicalize_dtype(
        np.float64 if X.dtype == np.float64 or not _is_float(X) else np.float32
    )


def as_design(X: Any, dtype: np.dtype) -> Design:
    if isinstance(X, Sharded):
        return X
    if is_sparse(X):
        return Sparse.of(X, dtype)
    if is_sharded(X):
        return Sharded.of(X, dtype)
    return Dense.of(checks.auto_sharded("X", X), dtype)


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)
