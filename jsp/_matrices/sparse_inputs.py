"""From SciPy's and JAX's sparse arrays to `Sparse`.

Neither library is imported until the user has: they would be a third of `import jsp`.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._matrices.sparse import LARGEST, Sparse
from jsp._utils import checks


def is_sparse(matrix: Any) -> bool:
    scipy_sparse = sys.modules.get("scipy.sparse")
    return _is_jax_sparse(matrix) or bool(
        scipy_sparse and scipy_sparse.issparse(matrix)
    )


def _is_jax_sparse(matrix: Any) -> bool:
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    return jax_sparse is not None and isinstance(matrix, jax_sparse.JAXSparse)


def as_sparse(matrix: Any, dtype: np.dtype, transposed: bool) -> Sparse:
    """A copy in `dtype`, which is in NumPy unless the matrix is traced."""
    import scipy.sparse

    n, d = map(int, matrix.shape[:: -1 if transposed else 1])
    stored = matrix.data.size if _is_jax_sparse(matrix) else matrix.nnz
    if max(n, d, stored) > LARGEST:
        raise ValueError(
            f"a sparse X can have at most {LARGEST} rows, columns and non-zeros, "
            f"got shape {(n, d)} with {stored} non-zeros"
        )
    if not _is_jax_sparse(matrix):
        matrix = matrix.T if transposed else matrix
    elif stored == 0:
        matrix = scipy.sparse.coo_array((n, d))
    elif any(map(checks.is_traced, jax.tree.leaves(matrix))):
        data, sample, feature = _triplets(matrix, transposed)
        data = data.astype(jax.dtypes.canonicalize_dtype(dtype))
        feature, sample, data = lax.sort((feature, sample, data), num_keys=2)
        starts = jnp.searchsorted(feature, jnp.arange(d + 1, dtype=jnp.int32))
        return Sparse(data, sample, feature, starts.astype(jnp.int32), (n, d))
    else:
        with jax.ensure_compile_time_eval():
            values, *places = map(np.asarray, _triplets(matrix, transposed))
        matrix = scipy.sparse.coo_array((values.astype(dtype), tuple(places)), (n, d))
    # The cast comes first, since duplicates of a small integer could overflow.
    csc = scipy.sparse.csc_array(matrix.astype(dtype, copy=False), copy=True)
    csc.sum_duplicates()
    return Sparse.of(csc)


def _triplets(matrix: Any, transposed: bool) -> tuple[Array, Array, Array]:
    """Values, rows and columns of a JAX sparse array; padding becomes zeros."""
    from jax.experimental import sparse

    if isinstance(matrix, sparse.BCSR):
        matrix = matrix.to_bcoo()
    if not isinstance(matrix, sparse.BCOO) or matrix.n_batch or matrix.n_dense:
        raise TypeError(
            "a JAX sparse X must be a BCOO or BCSR without batch or dense dimensions, "
            f"got {matrix!r}"
        )
    indices = matrix.indices.astype(jnp.int32)
    inside = jnp.all(indices < jnp.array([matrix.shape], jnp.int32), axis=1)
    sample, feature = jnp.where(inside[:, None], indices, 0).T[
        :: -1 if transposed else 1
    ]
    return jnp.where(inside, matrix.data, 0), sample, feature
