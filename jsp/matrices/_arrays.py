"""`lazy` and `hstack`."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from jsp._matrices import Streamed, as_matrix, checked_matrix, is_sparse
from jsp._matrices.lazy import LazyMatrix, Records, column_names
from jsp._matrices.streaming.arrays import Sliced
from jsp._utils import checks

_NO_VARIANT = {"chromosome": "", "position": 0, "allele": "", "other_allele": ""}


def lazy(array: Any, *, missing: float | None = None) -> LazyMatrix:
    """Wrap an array, so that it is read a block of columns at a time and never copied.

    The array must not change while the matrix is in use. It is read fastest if it is
    stored by columns, or in chunks that are not much wider than they are tall.

    Args:
        array: Anything with a shape of (samples, features) that takes two slices, of
            any real dtype: a memory map, a zarr array or an h5py data set.
        missing: The value that marks a missing entry, such as −127 or NaN. Such an
            entry, and then any NaN, is its column's mean over all the array's rows.

    Returns:
        The matrix.

    Raises:
        TypeError: If `array` is a table, is sparse, or does not hold real numbers.
        ValueError: If it is not a matrix, or its dtype cannot hold `missing`.

    Examples:
        >>> import jsp, numpy as np
        >>> calls = np.array([[0, 2], [1, -127], [2, 1]], np.int8)
        >>> np.asarray(jsp.matrices.lazy(calls, missing=-127))[:, 1]
        array([2. , 1.5, 1. ])
    """
    if isinstance(array, LazyMatrix) and missing is None:
        return array
    is_other = is_sparse(array) or isinstance(array, LazyMatrix)
    if is_other or column_names(array) is not None:
        raise TypeError(
            f"lazy takes a dense array, got a {type(array).__name__}: pass that to an "
            "estimator or to hstack as it is"
        )
    array = checks.complete("array", array)
    array = array if hasattr(array, "shape") else np.asarray(array)
    if len(array.shape) != 2 or 0 in array.shape:
        raise ValueError(f"X must have shape (samples, features), got {array.shape}")
    if not (missing is None or isinstance(missing, numbers.Real)):
        raise TypeError(f"missing must be a number, or NaN, got {missing!r}")
    return LazyMatrix._of(Streamed.of(Sliced(array, missing)))


def hstack(parts: Sequence[Any]) -> LazyMatrix:
    """Put covariates and files side by side, as one X.

    Args:
        parts: Matrices of this module, pandas, polars or Arrow tables, and dense or
            sparse arrays, with the same samples in the same order. For the estimators
            a table may hold factors, dates and gaps. For a loss it holds numbers.

    Returns:
        The matrix, whose columns keep their names.

    Raises:
        TypeError: If `parts` is not a list, or an array does not hold real numbers.
        ValueError: If the parts differ in length, or if their samples' ids differ. A
            table's ids are its column IID, or its pandas index.

    Examples:
        >>> import jsp, numpy as np, pandas as pd
        >>> covariates = pd.DataFrame({"age": [51, 64], "sex": ["f", "m"]})
        >>> X = jsp.matrices.hstack([covariates, np.eye(2, dtype=np.int8)])
        >>> X.shape, X.names.tolist()
        ((2, 4), ['age', 'sex', 'x2', 'x3'])
    """
    if not isinstance(parts, list | tuple) or not parts:
        raise TypeError(
            "hstack takes a list of matrices or tables, such as [covariates, genotypes]"
        )
    each = [_as_lazy(part) for part in parts]
    lead = next((X for X in each if X._samples is not None), each[0])
    for number, (given, X) in enumerate(zip(parts, each, strict=True), 1):
        lead._check_rows(f"part {number} of hstack{X._whence}", given)
        _check_same_samples(lead, X)
    has_variants = any(X._variants is not None for X in each)
    return LazyMatrix(
        tuple(part for X in each for part in X._parts if part.shape[1]),
        np.concatenate([X._names for X in each]),
        _joined_variants(each) if has_variants else None,
        lead._samples,
        tuple(file for X in each for file in X._files),
    )


def _as_lazy(part: Any) -> LazyMatrix:
    if is_sparse(part):
        return LazyMatrix._of(as_matrix(checked_matrix(part)))
    table = part.to_frame() if hasattr(part, "to_frame") else part
    if (names := column_names(table)) is not None:
        return LazyMatrix((table,), np.array(list(map(str, names)), object))
    is_column = not isinstance(part, LazyMatrix) and np.ndim(part) == 1
    return lazy(np.asanyarray(part)[:, None] if is_column else part)


def _check_same_samples(lead: LazyMatrix, X: LazyMatrix) -> None:
    if X._samples is None:
        return
    ours, theirs = lead.sample_ids, X.sample_ids
    if (rows := np.flatnonzero(ours != theirs)).size:
        raise ValueError(
            f"the parts of hstack have other samples: row {rows[0]} is "
            f"{ours[rows[0]]!r} in one{lead._whence}, and {theirs[rows[0]]!r} in "
            f"another{X._whence}. X[rows] puts them in one order"
        )


def _joined_variants(each: list[LazyMatrix]) -> Records:
    def field(X: LazyMatrix, name: str, blank: Any) -> np.ndarray:
        if X._variants is not None:
            return X._variants[name]
        return np.full(X.shape[1], blank, object if blank == "" else int)

    return {
        name: np.concatenate([field(X, name, blank) for X in each])
        for name, blank in _NO_VARIANT.items()
    }
