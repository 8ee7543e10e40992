"""Reading X, in `fit` and afterwards. An array of floats passes through uncopied."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from jsp._matrices import Dense, Joined, LazyMatrix, Matrix, Sparse, as_lazy_if_large
from jsp._tables import encoding, inputs, labels, tables
from jsp._tables.column import FACTOR, Column
from jsp._tables.encoding import Coding
from jsp._tables.lazy import Parts

_MOST_NAMED = 8  # Columns that an error lists.


def opened(model: Any, X: Any, *, reset: bool) -> Any:
    """X as floats, a list of columns or `Parts`, with its names noted or checked."""
    is_columns = isinstance(X, list) and X and isinstance(X[0], Column)
    if is_columns or isinstance(X, Matrix):
        return X
    X = as_lazy_if_large(as_array_or_table(X))
    if isinstance(X, LazyMatrix):
        check_names(model, X, reset=reset)
        _check_size(X)
        return Parts.of(X, names(model))
    if tables.is_numeric(X) and (reset or model._codings is None):
        return _numbers(model, X, reset)
    if tables.as_frame(X) is None and not (isinstance(X, np.ndarray) and X.ndim == 2):
        X = check_array(X, dtype=None, ensure_all_finite=False)
    check_names(model, X, reset=reset)
    _check_size(X)
    return tables.columns(X, names(model))


def _check_size(X: Any) -> None:
    if 0 in X.shape:
        raise ValueError(f"X has {X.shape[0]} samples and {X.shape[1]} features")


def as_array_or_table(X: Any) -> Any:
    """Lists of rows and masked arrays as plain arrays, and anything else as it is.

    Text stays apart from numbers, and a masked entry becomes NaN, NaT or None.
    """
    if isinstance(X, list | tuple):
        if not any(isinstance(row, np.ma.MaskedArray) for row in X):
            array = np.asarray(X)
            return np.array(X, object) if array.dtype.kind in "SU" else array
        X = np.ma.array(X)
    if not isinstance(X, np.ma.MaskedArray):
        return X
    if not np.ma.is_masked(X):
        return X.data
    gap = X.dtype.type("NaT") if X.dtype.kind in "mM" else np.nan
    return np.where(X.mask, gap if X.dtype.kind in "biufcmM" else None, X.data)  # type: ignore[arg-type]


def check_names(model: Any, X: Any, *, reset: bool) -> None:
    """Note the names and number of X's columns, or check them against those noted."""
    labels.check(model, X, reset=reset)
    frame = None if hasattr(X, "iloc") else tables.as_frame(X)
    columns = None if frame is None else frame.columns
    if isinstance(X, LazyMatrix) and any(X._names):
        columns = X.names.tolist()
    # Older versions of scikit-learn do not find the names in every library's tables.
    if columns is None or not (reset or hasattr(model, "feature_names_in_")):
        validate_data(model, X, reset=reset, skip_check_array=True)
    elif reset:
        model.feature_names_in_ = np.array(columns, object)
        model.n_features_in_ = len(columns)
    elif columns != names(model):
        pairs = itertools.zip_longest(columns, names(model))
        given, expected = next(pair for pair in pairs if pair[0] != pair[1])
        raise ValueError(
            "The feature names should match those that were passed during fit, in the "
            f"same order, but X has {given!r} in place of {expected!r}"
        )


def names(model: Any) -> list[str]:
    """The names of the user's columns."""
    if hasattr(model, "feature_names_in_"):
        return list(model.feature_names_in_)
    if (noted := labels.noted(model)) and not labels.are_positions(noted):
        return list(map(str, noted))
    return [f"x{i}" for i in range(model.n_features_in_)]


def learn(
    X: Any,
    weights: np.ndarray,
    has_baseline: bool,
    signed: np.ndarray,
    forced: np.ndarray,
) -> list[Coding] | None:
    """How to read each column, or None if all are numbers.

    A factor's first level is its reference, which the baseline absorbs. Under a sign
    constraint (`signed`) that level would have to be the lowest, by an accident of
    spelling, so there every level of an unordered factor gets a coefficient.
    """
    if not isinstance(X, list | Parts):
        return None
    codings = [plain := encoding.plain()] * signed.size
    pairs = zip(X.at, X.columns, strict=True) if isinstance(X, Parts) else enumerate(X)
    for j, column in pairs:
        every_level = not has_baseline or (signed[j] and not column.ordered)
        codings[j] = encoding.learn(column, weights, every_level, forced[j])
    return None if all(coding == plain for coding in codings) else codings


def matrix(model: Any, X: Any, *, warn_of_unseen: bool) -> Matrix:
    """The result of `opened` as a matrix of the model's columns, with NaN for gaps."""
    missing = inputs.option("missing", model.missing, ("error", "level", "mean"))
    gaps = np.zeros(model.n_features_in_, bool)
    unseen: encoding.Unseen = {}
    if isinstance(X, list):
        codings = model._codings or [encoding.plain()] * len(X)
        X, gaps, unseen = encoding.encode(X, codings)
    elif isinstance(X, Parts):
        X, gaps, unseen = X.encode(model._codings, names(model))
    elif sparse.issparse(X):
        X = sparse.csc_array(X, copy=True)
        X.sum_duplicates()
        X = Sparse.of(X)
    elif not isinstance(X, Matrix):
        X = Dense(X, by_feature=False)
    infinite, missed = _not_finite(X)
    if infinite.size or missed.size:
        sources = encoding.sources(model._codings, model.n_features_in_)
        if infinite.size:
            named = _listing(names(model), np.unique(sources[infinite]))
            raise ValueError(f"X contains infinity, in {named}")
        # In a factor, a NaN stands for a level that was not seen.
        kinds = [coding["kind"] for coding in model._codings or []]
        gaps[[i for i in sources[missed] if not kinds or kinds[i] != FACTOR]] = True
    if gaps.any() and missing != "mean":
        _check_gaps(model, np.flatnonzero(gaps), missing)
    for i, levels in unseen.items() if warn_of_unseen else ():
        if i in model.support_:
            encoding.warn(
                f"Column {names(model)[i]!r} holds {len(levels)} level(s) not seen in "
                f"fit, such as {levels[0]!r}. They get the average effect of the "
                "levels seen."
            )
    return X


def imputed(X: Matrix, fill: np.ndarray) -> Matrix:
    """X with `fill` in place of each column's NaN."""
    if not (columns := X.gaps()[1]).size:
        return X
    if np.isnan(fill[columns]).any():
        raise ValueError("this model has no means to impute with: fit it again")
    return X.filled(fill)


def _check_gaps(model: Any, columns: np.ndarray, missing: str) -> None:
    """Refuse the gaps in these columns, unless `missing` makes them a level."""
    codings = model._codings
    numeric = [i for i in columns if not codings or codings[i]["kind"] != FACTOR]
    if refused := numeric if missing == "level" else list(columns):
        as_level = "missing='level', or missing='mean' to impute numbers as well"
        remedy = "missing='mean'" if numeric else as_level
        raise ValueError(
            "X contains NaN or other missing values (None, NA, NaT, blanks or masked "
            f"entries), in {_listing(names(model), np.array(refused))}. Fill them in, "
            f"or pass {remedy}"
        )


def _numbers(model: Any, X: Any, reset: bool) -> Any:
    options = {
        "accept_sparse": ("csr", "csc"),
        "dtype": (np.float64, np.float32),
        "ensure_all_finite": False,
    }
    frame = None if hasattr(X, "iloc") else tables.as_frame(X)
    if frame is None:
        labels.check(model, X, reset=reset)
        return validate_data(model, X, reset=reset, **options)
    check_names(model, X, reset=reset)
    return check_array(frame.to_numpy(), **options)


@np.errstate(all="ignore")
def _not_finite(X: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """The columns that hold an infinity, and those that hold NaN.

    One product finds the suspects with no temporary. A sum that overflows is one too.
    """
    suspects = np.flatnonzero(~np.isfinite(_totals(X)))
    infinite, missed = np.zeros((2, suspects.size), bool)
    for at, block in X.column_blocks(suspects) if suspects.size else ():
        infinite[at] = (abs(block) == np.inf).sum(axis=1)
        missed[at] = (block != block).sum(axis=1)
    return suspects[infinite], suspects[missed]


def _totals(X: Matrix) -> np.ndarray:
    """Each column's sum, or 0 where the storage is known to be finite."""
    if isinstance(X, Joined):
        return X.in_order([_totals(part) for part in X.parts])
    return (
        np.zeros(X.shape[1])
        if X.is_finite
        else X.correlate(np.ones((1, X.shape[0])))[0]
    )


def _listing(names: Sequence[str], indices: np.ndarray) -> str:
    listed = f"the column(s) {[str(names[i]) for i in indices[:_MOST_NAMED]]}"
    more = indices.size - _MOST_NAMED
    return f"{listed} and {more} more" if more > 0 else listed
