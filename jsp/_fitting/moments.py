"""Standardising the columns of any matrix, with the mean in place of what is missing.

Columns come out as rows. `shares` are the rows' weights, and sum to 1.
"""

from typing import Any, NamedTuple

import numpy as np

from jsp._families.scales import root_mean_square
from jsp._matrices import (
    BLOCK,
    Dense,
    Joined,
    Matrix,
    Sparse,
    Standardised,
    chunks,
    glanced,
)

# A table of up to this many entries is searched in float64, at no cost to speak of.
SMALL = 2**21
# A column whose bulk is a smaller share of its spread holds a few extreme values.
EXTREME = 1e-4
_DENSE_SHARE = 1 / 4  # With more of its entries stored, a matrix is quicker dense.
_APART = 1 / 16  # The share of a dense matrix's columns that may be copied aside.
# The quartile range, in standard deviations, below which a column's bulk counts as
# narrow. A normal column has 1.35.
_NARROW = 0.3
_ROUNDINGS = 4  # A difference of up to so many units in the last place is rounding.
# For each item size, the largest spread whose square is far from overflow.
_SAFE = {4: 1e12, 8: 1e100}


class Moments(NamedTuple):
    """Standardised columns are (X − centre) / scale, and `mean` fills X's gaps."""

    centre: np.ndarray
    scale: np.ndarray  # 0 for a constant column, or for one of zeros if not centred.
    mean: np.ndarray
    bulk: np.ndarray  # The quartile range over a scale that outliers set, or else 1.


def exactly(X: Matrix, shares: np.ndarray, centred: bool) -> tuple[np.ndarray, Moments]:
    """A narrow X standardised, dense and in float64, whatever its magnitudes."""
    block = X.columns(np.arange(X.shape[1]))
    missing = np.isnan(block)
    if missing.any():
        first = np.nan_to_num(block[np.arange(len(block)), missing.argmin(axis=1)])
        gaps = np.where(missing, 0, block - first[:, None])
        fill = first + gaps @ shares * _reciprocal(~missing @ shares)
        block = np.where(missing, fill[:, None], block)
    glance = np.sort(block[:, glanced(X.shape[0])]).T
    # Measured from one of its values, a constant column is exactly zero.
    median = glance[len(glance) // 2]
    moved = block - median[:, None]
    offset = moved @ shares
    mean = median + offset
    result = np.subtract(moved, offset[:, None], out=moved) if centred else block
    scale = root_mean_square(result, shares)
    scale[scale <= _ROUNDINGS * np.finfo(float).eps * np.abs(mean) * centred] = 0
    bulk = _bulk(glance, scale)
    # A mean that extreme values have dragged away would round off all the others.
    if (extreme := (bulk < EXTREME) & centred).any():
        result[extreme] = block[extreme] - median[extreme, None]
    result *= _reciprocal(scale)[:, None]
    return result, Moments(np.where(extreme, median, mean) * centred, scale, mean, bulk)


def standardised(
    X: Matrix, shares: np.ndarray, centred: bool
) -> tuple[Matrix, Moments]:
    """X standardised, with no copy unless X is small, has gaps or is extreme.

    Sparse columns are centred only if they lie far from zero. The others lie within a
    standard deviation of zero, which the intercept absorbs.
    """
    n, d = X.shape
    if n * d <= (BLOCK if X.dtype == float and not X.is_sparse else SMALL):
        return _copied(X, shares, centred, float)
    if isinstance(X, Joined):
        parts, found = zip(
            *(standardised(p, shares, centred) for p in X.parts), strict=True
        )
        return Joined(parts, X.order), Moments(*X.in_order(found))
    if X.is_streamed:
        # Only gaps leave no result, so they are not looked for until then.
        result = _in_place(X, shares, centred, X.origin() * centred)
        if result is None:
            X = _imputed(X, shares)
            result = _in_place(X, shares, centred, X.origin() * centred)
        return result or _copied(X, shares, centred, X.dtype)
    if X.is_sparse and X.stored < _DENSE_SHARE * n * d:
        X = _imputed(X.subset(np.arange(d), float), shares)
    elif X.is_sparse or not X.is_contiguous:
        return _copied(X, shares, centred, X.dtype)
    result = _in_place(X, shares, centred, np.zeros(d))
    if result is None and centred:
        origin = np.nan_to_num(X.far_means()).astype(X.dtype)
        result = _in_place(X, shares, centred, origin) if origin.any() else None
    return result or _copied(X, shares, centred, X.dtype)


def bulk(X: Matrix, scale: np.ndarray) -> np.ndarray:
    """`Moments.bulk`. The rows of a sparse matrix are not looked at."""
    if X.is_sparse:
        return np.ones(scale.size)
    return _bulk(np.sort(X.glance(), axis=0), scale)


def are_monomorphic(variances: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A mask of the variants that vary less than one differing call would make them.

    Such a variant varies only in its gaps, whose mean comes from other rows too.
    """
    return variances < shares[shares > 0].min() / 4


def extreme_rows(design: Matrix, bulk: np.ndarray) -> np.ndarray:
    """A mask of the rows that hold an extreme value of a standardised matrix."""
    far, extreme = np.zeros(design.shape[0], bool), np.flatnonzero(bulk < EXTREME)
    for at in chunks(extreme.size, far.size):
        limits = bulk[extreme[at], None] / EXTREME
        far |= (abs(design.columns(extreme[at])) > limits).any(axis=0)
    return far


def rounding(X: Matrix, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The share of each column's spread that its rounding may have made.

    The share is capped, since rounding never makes a single column vary.
    """
    eps = np.where(_are_single(X), np.finfo(np.float32).eps, np.finfo(float).eps)
    size = 1 + abs(centre) * _reciprocal(scale)
    return np.minimum(_ROUNDINGS * eps * size, EXTREME)


def _are_single(X: Matrix) -> np.ndarray:
    """A mask of the columns that have only the digits of float32."""
    single = np.full(X.shape[1], X.dtype == np.float32)
    if X.dtype != np.float32 and isinstance(X, Joined):
        return X.in_order([_are_single(part) for part in X.parts])
    if X.dtype != np.float32 and not isinstance(X, Sparse):
        # In a table of mixed dtypes, float32 has become float64 with the same digits:
        # fractions that fill more than 16 bits, and no more than 24.
        values = X.glance()
        with np.errstate(over="ignore"):
            fits = (values.astype(np.float32) == values) | np.isnan(values)
        short = np.flatnonzero(fits.all(axis=0))
        bits = np.frexp(values := values[:, short])[0] * 2**16
        single[short] = ((bits > np.floor(bits)) & (values > np.floor(values))).any(0)
    return single


def _copied(
    X: Matrix, shares: np.ndarray, centred: bool, dtype: Any
) -> tuple[Dense, Moments]:
    n, d = X.shape
    if n * d <= BLOCK:
        block, found = exactly(X, shares, centred)
        return Dense(block), found
    features, moments = np.empty((d, n), dtype), np.zeros((4, d))
    for at in chunks(d, n):
        features[at], moments[:, at] = exactly(X.subset(at), shares, centred)
    return Dense(features), Moments(*moments)


def _in_place(
    X: Matrix, shares: np.ndarray, centred: bool, origin: np.ndarray
) -> tuple[Matrix, Moments] | None:
    """X in a `Standardised`, beside copies of the columns that would lose digits there.

    None if too many columns need a copy, or if X has gaps.
    """
    (n, d), inner = X.shape, X.less(origin) if origin.any() else X
    with np.errstate(all="ignore"):  # Whatever goes wrong is found below.
        rest = inner.correlate(shares[None])[0].astype(float)
        squares = inner.squares(shares).astype(float)
        scale = np.sqrt(squares - centred * rest**2)
    if not np.isfinite(rest).all():
        return None
    mean, centre = origin + rest, rest * (centred and not X.is_sparse)
    moments = np.array([origin + centre, scale, mean, bulk(X, scale)])

    # Centring inside a product cancels digits: up to an eighth of them may be lost.
    reach = 1 if X.is_sparse else np.finfo(X.dtype).eps ** (-1 / 8)
    safe = _SAFE[X.dtype.itemsize]
    fine = (abs(rest) <= reach * scale) & ((moments[3] >= EXTREME) | (not centred))
    fine &= (scale > np.maximum(1 / safe, abs(mean) / _SAFE[4])) & (scale < safe)
    # Copying all of a sparse or streamed X is out of the question.
    is_dense = not (X.is_sparse or X.is_streamed)
    doubtful = np.flatnonzero(~fine & ((squares > 0) | (rest != 0) | is_dense))
    order, apart = np.arange(d), [np.zeros((0, n))]
    for at in (doubtful[some] for some in chunks(doubtful.size, n)):
        block, moments[:, at] = exactly(X.subset(at), shares, centred)
        needed = (moments[1, at] > 0) | (abs(mean[at]) > safe)
        order[at[needed]] = d + sum(map(len, apart)) + np.arange(needed.sum())
        apart.append(block[needed])
        if sum(map(len, apart)) > max(_APART * d, BLOCK / n) and is_dense:
            return None
    design: Matrix = Standardised(
        inner, centre * fine, _reciprocal(np.where(fine, scale, 0))
    )
    if order.max() >= d:
        design = Joined((design, Dense(np.concatenate(apart))), order)
    return design, Moments(*moments)


def _imputed(X: Matrix, shares: np.ndarray) -> Matrix:
    (rows, columns), d = X.gaps(), X.shape[1]
    if not rows.size:
        return X
    sums = X.filled(np.zeros(d)).correlate(shares[None])[0]
    return X.filled(sums * _reciprocal(1 - np.bincount(columns, shares[rows], d)))


def _bulk(glance: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """`Moments.bulk`, from a few rows in which each column is sorted."""
    count, factor = len(glance), _reciprocal(scale)
    width = (glance[3 * count // 4] - glance[count // 4]) * factor
    # A column that is mostly one value has no quartile range, but may have extremes.
    inner = (glance[max(count - 2, 0)] - glance[min(1, count - 1)]) * factor
    width = np.where((width == 0) & (inner < EXTREME), inner, width)
    return np.where((width > 0) & (width < _NARROW), width, 1)


def _reciprocal(scale: np.ndarray) -> np.ndarray:
    return np.divide(1, scale, out=np.zeros(scale.shape), where=scale > 0)
