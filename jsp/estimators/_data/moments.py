"""Standardising columns, with the mean in place of what is missing.

Columns come out as rows. `shares` are the rows' weights, and sum to 1.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jsp._base.snapshots import in_threads
from jsp.estimators._data.scales import root_mean_square

_BLOCK = 2**17  # Entries standardised at a time, so that they stay in cache.
_NARROWEST = 64  # Columns in a block. Fewer would waste most of each cache line read.
_ROUNDING = 4 * np.finfo(np.float64).eps
_SAFE = 1e-12, 1e12  # Spreads whose squares float32 holds with room to spare.


class Moments(NamedTuple):
    """Standardised columns are (X − centre) / scale, and `mean` fills X's gaps."""

    centre: np.ndarray
    scale: np.ndarray  # 0 for a column that says nothing.
    mean: np.ndarray


def exactly(X: Any, shares: np.ndarray, centred: bool) -> tuple[np.ndarray, Moments]:
    """A few columns, dense and in float64, whatever their magnitudes."""
    block = np.array((X.toarray() if sparse.issparse(X) else X).T, float, order="C")
    missing = np.isnan(block)
    if missing.any():
        origin = np.nan_to_num(block[np.arange(len(block)), missing.argmin(axis=1)])
        gaps = np.where(missing, 0, block - origin[:, None])
        fill = origin + gaps @ shares * _reciprocal(~missing @ shares)
        block = np.where(missing, fill[:, None], block)
    # Measured from its first value, a constant column is exactly zero.
    moved = block - block[:, :1]
    offset = moved @ shares
    mean = block[:, 0] + offset
    if centred:
        block = np.subtract(moved, offset[:, None], out=moved)
    scale = root_mean_square(block, shares)
    scale[scale <= _ROUNDING * np.abs(mean) * centred] = 0
    block *= _reciprocal(scale)[:, None]
    return block, Moments(mean * centred, scale, mean)


def into(out: np.ndarray, X: np.ndarray, shares: np.ndarray, centred: bool) -> Moments:
    """All columns, in the precision of `out`, with no other copy of X."""
    (n, d), weights = X.shape, shares.astype(out.dtype)
    moments, width = Moments(*np.zeros((3, d))), max(_BLOCK // n, _NARROWEST)
    origin = X[shares.argmax()] if centred else np.zeros(d, X.dtype)
    equal = shares.min() == shares.max()

    def standardise(at: slice) -> None:
        block, height = out[at], max(_BLOCK // (at.stop - at.start), 1)
        for first in range(0, n, height):
            rows = slice(first, first + height)
            block[:, rows] = (X[rows, at] - origin[at]).T
        offset = block @ weights
        if centred:
            block -= offset[:, None]
        if equal:
            scale = np.sqrt(np.einsum("ij,ij->i", block, block) / n)
        else:
            scale = np.sqrt(np.einsum("ij,ij,j->i", block, block, weights))
        block *= (1 / scale)[:, None]
        moments.mean[at], moments.scale[at] = origin[at] + offset.astype(float), scale

    def standardise_all(part: slice) -> None:
        with np.errstate(all="ignore"):  # Whatever goes wrong is done again below.
            for first in range(part.start, part.stop, width):
                standardise(slice(first, min(first + width, part.stop)))

    in_threads(standardise_all, d, out.nbytes)
    moments.centre[:] = moments.mean * centred
    least = np.maximum(_SAFE[0], _SAFE[0] * np.abs(moments.centre))
    doubtful = np.flatnonzero(~((moments.scale > least) & (moments.scale < _SAFE[1])))
    step = max(_BLOCK // n, 1)
    for first in range(0, doubtful.size, step):
        at = doubtful[first : first + step]
        out[at], exact = exactly(X[:, at], shares, centred)
        _place(moments, at, exact)
    return moments


def of_sparse(X: Any, shares: np.ndarray, centred: bool) -> tuple[Any, Moments]:
    """All columns of a canonical CSC matrix, as CSR.

    Only those that are mostly filled in are centred. The others lie within a standard
    deviation of zero, which the intercept absorbs.
    """
    (n, d), lengths = X.shape, np.diff(X.indptr)
    column, weights = np.repeat(np.arange(d), lengths), shares[X.indices]

    def totals(values: np.ndarray) -> np.ndarray:
        return np.bincount(column, weights * values, minlength=d)

    data, stored = X.data, totals(np.ones(1))
    if (missing := np.isnan(data)).any():
        fill = totals(np.nan_to_num(data)) * _reciprocal(1 - totals(missing))
        data = np.where(missing, fill[column], data)
    peak = np.zeros(d)
    peak[lengths > 0] = np.maximum.reduceat(np.abs(data), X.indptr[:-1][lengths > 0])
    data = data * _reciprocal(peak)[column]
    mean = totals(data)
    centre, unstored = mean * centred, np.maximum(1 - stored, 0)
    spread = np.sqrt(totals((data - centre[column]) ** 2) + unstored * centre**2)
    data *= _reciprocal(spread)[column]
    features = sparse.csr_array((data, X.indices, X.indptr), (d, n))
    moments = Moments(np.zeros(d), peak * spread, peak * mean)

    filled = lengths > n / 2
    if filled.any():
        block, exact = exactly(X[:, np.flatnonzero(filled)], shares, centred)
        _place(moments, filled, exact)
        parts = features[np.flatnonzero(~filled)], sparse.csr_array(block)
        order = np.argsort(np.argsort(filled, kind="stable"))
        features = sparse.csr_array(sparse.vstack(parts, format="csr"))[order]
    return features, moments


def _place(whole: Moments, at: np.ndarray, part: Moments) -> None:
    for all_columns, some in zip(whole, part, strict=True):
        all_columns[at] = some


def _reciprocal(scale: np.ndarray) -> np.ndarray:
    return np.divide(1, scale, out=np.zeros(scale.shape), where=scale > 0)
