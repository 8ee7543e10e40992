"""Taking apart a pandas, polars or Arrow table, or an array of objects."""

import sys
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jsp._matrices import LazyMatrix
from jsp._tables import cells
from jsp._tables.column import Column, SparseValues

_TOO_WIDE = nw.Int128, nw.UInt128  # NumPy has no such integers.


def as_frame(X: Any) -> nw.DataFrame | None:
    """X in narwhals, or None if it is no table."""
    if (arrow := sys.modules.get("pyarrow")) and isinstance(X, arrow.RecordBatch):
        X = arrow.table(X)
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"X is a lazy {type(X).__name__}: collect it first")
    return frame if isinstance(frame, nw.DataFrame) else None


def is_pandas(X: Any) -> bool:
    return hasattr(X, "iloc") and X.ndim == 2


def library_of(X: Any) -> str:
    """The name of X's library, or "pandas" if it is no table."""
    if isinstance(X, LazyMatrix):
        return library_of(next((p for p in X._parts if as_frame(p) is not None), None))
    frame = None if hasattr(X, "iloc") else as_frame(X)
    return "pandas" if frame is None else str(frame.implementation)


def is_numeric(X: Any) -> bool:
    """Whether the dtypes alone show that X can be read at once, as one matrix."""
    if hasattr(X, "iloc"):  # Asking narwhals takes long if there are many columns.
        return X.ndim != 2 or all(
            dtype.kind in "biufc" and not hasattr(dtype, "fill_value")
            for dtype in set(X.dtypes)
        )
    if (frame := as_frame(X)) is not None:
        return all(
            (t.is_integer() or t.is_float()) and t not in _TOO_WIDE
            for t in frame.schema.dtypes()
        )
    return not (isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "OSUTmM")


def columns(X: Any, names: list[str]) -> list[Column]:
    """The columns of a table, or of a two-dimensional array."""
    if is_pandas(X):
        return _pandas_columns(X, names)
    if (frame := as_frame(X)) is None:
        return list(map(Column, names, X.T))
    return [column(name, frame[:, i]) for i, name in enumerate(names)]


def column(name: str, series: nw.Series) -> Column:
    native = series.to_native()
    if hasattr(native, "iloc"):
        return _pandas_column(name, native)
    if "pandas." in str(getattr(native, "type", None) or native.dtype):
        return _pandas_column(name, _back_to_pandas(series.to_arrow()))
    if series.dtype in (nw.Categorical, nw.Enum):
        # Outside pandas, the order of unranked categories is an accident.
        ranked = nw.is_ordered_categorical(series)
        order = series.cat.get_categories().to_list() if ranked else []
        if series.implementation.is_pyarrow():
            array = series.to_arrow()
            codes = np.asarray(array.indices.cast("int64").fill_null(-1))
            return _coded(name, array.dictionary.to_pylist(), codes, order, ranked)
        return Column(name, _objects(series.to_list()), order, ranked)
    if series.dtype in _TOO_WIDE:
        series = series.cast(nw.Float64)
    return _one_value_a_row(name, series.to_numpy())


def loose_column(name: str, values: Any) -> Column:
    """A column from a series or an array of any library, a list, or one value."""
    pandas, arrow = sys.modules.get("pandas"), sys.modules.get("pyarrow")
    if pandas and isinstance(
        values, pandas.api.extensions.ExtensionArray | pandas.Index
    ):
        values = pandas.Series(values)
    elif arrow and isinstance(values, arrow.Array):
        values = arrow.chunked_array([values])
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return column(name, series)
    if np.ma.is_masked(values):
        values = values.tolist()  # Masked entries become None.
    if isinstance(values, list | tuple | range):
        return Column(name, _objects(list(values)))
    if not hasattr(values, "__array__"):
        return Column(name, _objects([values]))
    return _one_value_a_row(name, np.atleast_1d(np.asarray(values)))


def _one_value_a_row(name: str, values: np.ndarray) -> Column:
    if values.ndim != 1:
        raise TypeError(f"column {name!r} holds several values in each row")
    return Column(name, values)


def _pandas_columns(X: Any, names: list[str]) -> list[Column]:
    # pandas gives thousands of columns far sooner in one block than one by one.
    floats = [
        i for i, dtype in enumerate(X.dtypes) if dtype in (np.float64, np.float32)
    ]
    block = dict(zip(floats, X.iloc[:, floats].to_numpy().T, strict=True))
    rest = X.iloc[:, np.delete(np.arange(X.shape[1]), floats)]
    others = (series for _, series in rest.items())
    return [
        Column(name, block[i]) if i in block else _pandas_column(name, next(others))
        for i, name in enumerate(names)
    ]


def _pandas_column(name: str, series: Any) -> Column:
    dtype, array = series.dtype, series.array
    if isinstance(dtype, np.dtype):
        return Column(name, series.to_numpy())
    if hasattr(dtype, "categories"):
        order = dtype.categories.tolist()
        return _coded(name, order, array.codes, order, dtype.ordered)
    if dtype.type is str:
        codes, texts = array.factorize()
        return _coded(name, texts.tolist(), codes)
    if hasattr(dtype, "fill_value"):  # pandas' sparse dtype.
        fill = dtype.fill_value
        if dtype.kind not in "biuf" or cells.is_missing(fill) or fill != 0:
            return Column(name, np.asarray(array))
        rows = array.sp_index.to_int_index().indices
        return Column(name, SparseValues(rows, array.sp_values, len(array)))
    if hasattr(dtype, "pyarrow_dtype"):
        chunks = sys.modules["pyarrow"].chunked_array(array.__arrow_array__())
        return column(name, nw.from_native(chunks, series_only=True))
    return Column(name, nw.from_native(series, series_only=True).to_numpy())


def _coded(
    name: str,
    values: list[Any],
    codes: np.ndarray,
    categories: list[Any] | None = None,
    ordered: bool = False,
) -> Column:
    """A column from each row's index in `values`, which is −1 for a missing value."""
    shifted = codes.astype(int) + 1
    is_used = np.bincount(shifted, minlength=len(values) + 1) > 0
    used, codes = _objects([None, *values])[is_used], np.cumsum(is_used)[shifted] - 1
    return Column(name, used[codes], categories, ordered, (used.tolist(), codes))


def _back_to_pandas(array: Any) -> Any:
    """Intervals and periods, which Arrow holds as pandas' own extension types."""
    import pandas as pd

    if not hasattr(array, "dictionary"):
        values = np.full(len(array), None)
        values[np.asarray(array.is_valid())] = array.drop_null().to_pandas().tolist()
        return pd.Series(values, dtype=object)
    codes = array.indices.fill_null(-1).to_numpy()
    order = array.dictionary.to_pandas()
    return pd.Series(pd.Categorical.from_codes(codes, order, array.type.ordered))


def _objects(values: list[Any]) -> np.ndarray:
    return np.fromiter(values, object, len(values))
