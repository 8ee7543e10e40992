"""Standardising columns, with the mean in place of what is missing.

Columns come out as rows. `shares` are the rows' weights, and sum to 1.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jsp._families.scales import root_mean_square
from jsp._fitting.designs import BLOCK, Dense, Sparse, power_sums

# A table of up to this many entries is searched in float64, at no cost to speak of.
SMALL = 2**20
_NARROWEST = 16  # Columns in a block. Fewer would waste most of each cache line read.
# So many rows show a quartile range below this many standard deviations. A normal
# column has 1.35.
_GLANCE, _NARROW = 24, 0.3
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


def of_dense(X: np.ndarray, shares: np.ndarray, centred: bool) -> tuple[Dense, Moments]:
    """All columns, with no copy of X unless it is small, has gaps or is extreme."""
    (n, d), width = X.shape, max(BLOCK // len(X), _NARROWEST)
    if X.size > (BLOCK if X.dtype == float else SMALL) and X.flags.forc:
        for origin in (None, X[0]) if centred else (None,):
            if (moments := _in_place(X, shares, centred, origin)) is not None:
                factor = _reciprocal(moments.scale)
                return Dense(X.T, moments.centre, factor, origin), moments
    features = np.empty((d, n), X.dtype if X.size > SMALL else float)
    moments = Moments(*np.zeros((3, d)))
    for first in range(0, d, width):
        at = slice(first, first + width)
        features[at], found = exactly(X[:, at], shares, centred)
        _place(moments, at, found)
    return Dense(features), moments


def _in_place(
    X: np.ndarray, shares: np.ndarray, centred: bool, origin: np.ndarray | None
) -> Moments | None:
    """The moments, if products with X less `origin` keep enough digits."""
    with np.errstate(all="ignore"):  # Whatever goes wrong is found below.
        mean, square = power_sums(X.T, shares, origin)
        scale = np.sqrt(square - centred * mean**2)
    # Centring inside a product cancels digits, which an eighth of them can pay for.
    near = abs(mean) <= scale * np.finfo(X.dtype).eps ** (-1 / 8)
    mean = mean if origin is None else mean + origin
    safe = (scale > _SAFE[0] * np.maximum(abs(mean), 1)) & (scale < _SAFE[1])
    doubtful, width = np.flatnonzero(~(near & safe)), max(BLOCK // len(X), _NARROWEST)
    parts = (X[:, doubtful[i : i + width]] for i in range(0, doubtful.size, width))
    if not all(
        (part == part[0]).all() and _is_idle(part[0], centred) for part in parts
    ):
        return None
    mean[doubtful], scale[doubtful] = X[0, doubtful], 0
    return Moments(mean * centred, scale, mean)


def _is_idle(constants: np.ndarray, centred: bool) -> bool:
    """Whether constant columns say nothing, and leave products with X finite."""
    return bool(np.all(abs(constants) < _SAFE[1] if centred else constants == 0))


def of_sparse(X: Any, shares: np.ndarray, centred: bool) -> tuple[Sparse, Moments]:
    """All columns of a sparse matrix.

    Only those that are mostly filled in are centred. The others lie within a standard
    deviation of zero, which the intercept absorbs.
    """
    X = sparse.csc_array(X, dtype=np.float64, copy=True)
    X.sum_duplicates()
    X.eliminate_zeros()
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
    return Sparse(features), moments


def bulk(X: Any, scale: np.ndarray) -> np.ndarray:
    """Each column's quartile range over a `scale` that extreme values set, or 1."""
    if sparse.issparse(X):
        return np.ones(scale.size)
    some = np.sort(X[:: max(len(X) // _GLANCE, 1)], axis=0)
    width = (some[3 * len(some) // 4] - some[len(some) // 4]) * _reciprocal(scale)
    return np.where((width > 0) & (width < _NARROW), width, 1)


def _place(whole: Moments, at: Any, part: Moments) -> None:
    for all_columns, some in zip(whole, part, strict=True):
        all_columns[at] = some


def _reciprocal(scale: np.ndarray) -> np.ndarray:
    return np.divide(1, scale, out=np.zeros(scale.shape), where=scale > 0)
