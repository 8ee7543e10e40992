"""X for the solver: standardised in float64, cast, and padded to one of few shapes."""

import dataclasses
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jsp.estimators._data import copies
from jsp.estimators._data.scales import root_mean_square
from jsp.estimators._data.task import Sample, Settings

_SMALL_TABLE = 512, 64  # All tables up to this shape share one compilation.
_FEWEST_ENTRIES = 4096
_BLOCK = 2**16  # Entries standardised at a time, so that they stay in cache.
_ROUNDING = 4 * np.finfo(np.float64).eps


class Shape(NamedTuple):
    """What a compilation depends on. Only sparse matrices count their entries."""

    rows: int
    columns: int
    entries: int

    @classmethod
    def holding(cls, rows: int, columns: int, entries: int = 0) -> "Shape":
        if rows <= _SMALL_TABLE[0] and columns <= _SMALL_TABLE[1]:
            rows, columns = _SMALL_TABLE
        return cls(_round_up(rows), _round_up(columns), _round_up(entries))


class _Moments(NamedTuple):
    centre: np.ndarray
    scale: np.ndarray  # 0 for a column that says nothing.
    prints: np.ndarray  # Each standardised column times `copies.probes`.


@dataclasses.dataclass(frozen=True)
class Columns:
    """The columns of a sample, which the solver sees as (X − centre) / scale.

    Attributes:
        usable: False for constant columns and spare copies, which it sees as zeros.
        original: For each column, the one of which it is a copy, or else itself.
    """

    X: Any
    centre: np.ndarray
    scale: np.ndarray
    usable: np.ndarray
    original: np.ndarray
    shape: Shape

    def exact(self, indices: np.ndarray) -> np.ndarray:
        """These standardised columns, dense and in float64."""
        block = self.X[:, indices]
        block = block.toarray() if sparse.issparse(block) else block
        return (block - self.centre[indices]) / self.scale[indices]


def standardise(
    sample: Sample, settings: Settings, least: Shape | None = None
) -> tuple[Columns, Any]:
    """The columns, and the solver's matrix, with a shape of at least `least`."""
    X, dtype = sample.X, jax.dtypes.canonicalize_dtype(np.float64)
    if sparse.issparse(X):
        X = sparse.csc_array(X, dtype=np.float64, copy=True)
        X.sum_duplicates()
        X.eliminate_zeros()
        moments, entries = _sparse(X, sample.shares, settings.intercept)
        usable, original = copies.usable(moments.scale, moments.prints, settings)
        shape = Shape.holding(X.shape[0], X.shape[1], max(entries.nnz, _FEWEST_ENTRIES))
        shape = Shape(*map(max, shape, least or shape))
        entries.data *= usable[entries.col]
        matrix = _pad_sparse(entries, shape).astype(dtype)
    else:
        shape = least or Shape.holding(*X.shape)
        matrix = np.zeros(shape[:2], dtype, order="F")
        moments = _dense(X, sample.shares, settings.intercept, matrix.T)
        usable, original = copies.usable(moments.scale, moments.prints, settings)
        matrix[:, np.flatnonzero(~usable)] = 0
    return Columns(X, moments.centre, moments.scale, usable, original, shape), matrix


def _round_up(count: int) -> int:
    """To a multiple of 32 with at most three significant bits."""
    step = max(32, 2 ** (int(count).bit_length() - 3))
    return -(-count // step) * step


def _dense(
    X: np.ndarray, shares: np.ndarray, centred: bool, out: np.ndarray
) -> _Moments:
    """Write the standardised columns into the rows of `out`."""
    (n, d), probes = X.shape, copies.probes(shares)
    moments = _Moments(np.zeros(d), np.zeros(d), np.zeros((d, probes.shape[1])))
    width = max(_BLOCK // n, 16)

    def standardise_block(first: int) -> None:
        at = slice(first, min(first + width, d))
        block = np.array(X[:, at].T, np.float64, order="C")
        if centred:
            # Measured from its first value, a constant column is exactly zero.
            origin = block[:, 0].copy()
            block -= origin[:, None]
            mean = block @ shares
            block -= mean[:, None]
            moments.centre[at] = origin + mean
        scale = root_mean_square(block, shares)
        scale[scale <= _ROUNDING * np.abs(moments.centre[at])] = 0
        block *= _reciprocal(scale)[:, None]
        moments.scale[at], moments.prints[at] = scale, block @ probes
        out[at, :n] = block

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        list(pool.map(standardise_block, range(0, d, width)))
    return moments


def _sparse(X: Any, shares: np.ndarray, centred: bool) -> tuple[_Moments, Any]:
    """Centre only the columns that are mostly filled in.

    The others lie within a standard deviation of zero, which the intercept absorbs.
    """
    (n, d), probes, lengths = X.shape, copies.probes(shares), np.diff(X.indptr)
    row, column = X.indices, np.repeat(np.arange(d), lengths)

    def totals(values: np.ndarray) -> np.ndarray:
        return np.bincount(column, shares[row] * values, minlength=d)

    peak = abs(X).max(axis=0).toarray().ravel()
    data = X.data / peak[column]
    mean = totals(data) * centred
    unstored = np.maximum(1 - totals(np.ones_like(data)), 0)
    spread = np.sqrt(totals((data - mean[column]) ** 2) + unstored * mean**2)
    data *= _reciprocal(spread)[column]
    prints = sparse.csc_array((data, row, X.indptr), X.shape).T @ probes
    prints -= np.outer(mean * _reciprocal(spread), probes.sum(axis=0))
    moments = _Moments(np.zeros(d), peak * spread, prints)

    filled = np.flatnonzero(lengths > n / 2)
    block = np.empty((filled.size, n))
    exact = _dense(X[:, filled].toarray(), shares, centred, block)
    for whole, part in zip(moments, exact, strict=True):
        whole[filled] = part
    rest = lengths[column] <= n / 2
    data = np.append(data[rest], block)
    row = np.append(row[rest], np.tile(np.arange(n), filled.size))
    column = np.append(column[rest], np.repeat(filled, n))
    return moments, sparse.coo_array((data, (row, column)), X.shape)


def _pad_sparse(entries: Any, shape: Shape) -> Any:
    """Fill up to `shape.entries` with stored zeros, in further columns."""
    column, row = np.divmod(np.arange(shape.entries - entries.nnz), shape.rows)
    data = np.append(entries.data, np.zeros(row.size))
    at = np.append(entries.row, row), np.append(entries.col, shape.columns + column)
    columns = shape.columns + -(-shape.entries // shape.rows)
    return sparse.csc_array((data, at), (shape.rows, columns))


def _reciprocal(scale: np.ndarray) -> np.ndarray:
    return np.divide(1, scale, out=np.zeros(scale.shape), where=scale > 0)
