"""From SciPy's and JAX's sparse arrays to `Sparse`.

Neither library is imported until the user has: they would be a third of `import jsp`.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._matrices import centring
from jsp._matrices.sparse import LARGEST, Sparse
from jsp._utils import checks, snapshots


def is_sparse(matrix: Any) -> bool:
    scipy_sparse = sys.modules.get("scipy.sparse")
    return _is_jax_sparse(matrix) or bool(
        scipy_sparse and scipy_sparse.issparse(matrix)
    )


def _is_jax_sparse(matrix: Any) -> bool:
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    return jax_sparse is not None and isinstance(matrix, jax_sparse.JAXSparse)


def sparse_design(
    matrix: Any, dtype: np.dtype, transposed: bool, centre: bool
) -> tuple[Sparse, Any]:
    """The matrix, and the shift that was taken from each column."""
    import scipy.sparse

    n, d = map(int, matrix.shape[:: -1 if transposed else 1])
    stored = matrix.data.size if _is_jax_sparse(matrix) else matrix.nnz
    if max(n, d, stored) > LARGEST:
        raise ValueError(
            f"a sparse X can have at most {LARGEST} rows, columns and non-zeros, "
            f"got shape {(n, d)} with {stored} non-zeros"
        )
    if not _is_jax_sparse(matrix):
        return _from_scipy(matrix.T if transposed else matrix, dtype, centre)
    if stored == 0:
        return _from_scipy(scipy.sparse.coo_array((n, d)), dtype, centre)
    if any(map(checks.is_traced, jax.tree.leaves(matrix))):
        data, *indices = _triplets(matrix, transposed)
        return _from_traced(data.astype(dtype), indices, (n, d), centre)
    with jax.ensure_compile_time_eval():
        values, *places = map(np.asarray, _triplets(matrix, transposed))
    entries = values.astype(dtype), tuple(places)
    return _from_scipy(scipy.sparse.coo_array(entries, (n, d)), dtype, centre)


def _from_scipy(matrix: Any, dtype: np.dtype, centre: bool) -> tuple[Sparse, Any]:
    import scipy.sparse

    n, d = map(int, matrix.shape)
    if matrix.nnz == 0:  # Nothing can be gathered from an empty array.
        matrix = scipy.sparse.coo_array(([0.0], ([0], [0])), (n, d))
    csc = scipy.sparse.csc_array(matrix, copy=True)
    if csc.dtype.kind != "f":
        csc = csc.astype(float)  # Duplicates of a small integer could overflow.
    csc.sum_duplicates()
    shift = np.zeros(d)
    if centre:
        # Such a column is more than half full, so to fill it at most doubles it.
        full = np.flatnonzero(2 * np.diff(csc.indptr).astype(int) > n)
        shift[full] = centring.host_shift(csc[:, full][centring.sampled(n)].toarray())
    if shift.any():
        ones = scipy.sparse.csc_array(np.ones((n, 1)))
        centred = csc - ones @ scipy.sparse.csc_array(shift[None])
        return _from_scipy(centred, dtype, False)[0], shift.astype(dtype)
    owner = np.repeat(np.arange(d, dtype=np.int32), np.diff(csc.indptr))
    sample, feature, starts = (
        snapshots.snapshot(a, np.int32) for a in (csc.indices, owner, csc.indptr)
    )
    data = snapshots.snapshot(csc.data, dtype)
    return Sparse(data, sample, feature, starts, (n, d)), shift.astype(dtype)


def _from_traced(
    data: Array, indices: list[Array], shape: tuple[int, int], centre: bool
) -> tuple[Sparse, Any]:
    n, d = shape
    feature, sample, data = lax.sort((indices[1], indices[0], data), num_keys=2)
    starts = jnp.searchsorted(feature, jnp.arange(d + 1, dtype=jnp.int32))
    shift: Any = np.zeros(d, data.dtype)
    if centre:
        data, shift = _centre_full_columns(data, sample, feature, shape)
    return Sparse(data, sample, feature, starts.astype(jnp.int32), (n, d)), shift


def _centre_full_columns(
    data: Array, sample: Array, feature: Array, shape: tuple[int, int]
) -> tuple[Array, Array]:
    """Under a trace no entry can be added, so only columns without zeros are centred.

    A column that holds a zero never lies very far from zero.
    """
    n, d = shape

    def totals(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, feature, d, indices_are_sorted=True)

    first = (jnp.diff(feature, prepend=-1) != 0) | (jnp.diff(sample, prepend=-1) != 0)
    rows = centring.sampled(n)
    share = jnp.where(sample % rows.step == 0, 1 / len(range(n)[rows]), 0)
    values, share = lax.stop_gradient(data), share.astype(data.dtype)
    shift = centring.shift(
        lambda by: totals(share * (values - jnp.where(first, by[feature], 0))),
        totals(share * values**2),
    )
    shift = jnp.where(totals(first.astype(jnp.int32)) == n, shift, 0)
    return data - jnp.where(first, shift[feature], 0), shift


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
