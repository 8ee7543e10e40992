"""Taking apart a pandas, polars or Arrow table, or an array of objects."""

import sys
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jsp.estimators._data.column import Column


def as_frame(X: Any) -> nw.DataFrame | None:
    """X in narwhals, or None if it is no table."""
    if (arrow := sys.modules.get("pyarrow")) and isinstance(X, arrow.RecordBatch):
        X = arrow.table(X)
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"X is a lazy {type(X).__name__}: collect it first")
    return frame if isinstance(frame, nw.DataFrame) else None


def library_of(X: Any) -> str:
    """The name of X's library, or "pandas" if it is no table."""
    frame = None if hasattr(X, "iloc") else as_frame(X)
    return "pandas" if frame is None else str(frame.implementation)


def is_numeric(X: Any) -> bool:
    """Whether the dtypes alone show that all is numbers, so that X is read at once."""
    if hasattr(X, "iloc"):  # Asking narwhals takes long if there are many columns.
        return X.ndim != 2 or all(dtype.kind in "biufc" for dtype in set(X.dtypes))
    if (frame := as_frame(X)) is not None:
        return all(t.is_integer() or t.is_float() for t in frame.schema.dtypes())
    return not (isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "OSUTmM")


def columns(X: Any, names: list[str]) -> list[Column]:
    """Of a table, or of a two-dimensional array."""
    if (frame := as_frame(X)) is None:
        return list(map(Column, names, X.T))
    if not hasattr(X, "iloc"):
        return [_column(name, frame[:, i]) for i, name in enumerate(names)]
    # pandas gives thousands of columns far sooner in one block than one by one.
    floats = [
        i for i, dtype in enumerate(X.dtypes) if dtype in (np.float64, np.float32)
    ]
    block = dict(zip(floats, X.iloc[:, floats].to_numpy().T, strict=True))
    return [
        Column(name, block[i]) if i in block else _column(name, frame[:, i])
        for i, name in enumerate(names)
    ]


def declared_order(series: nw.Series) -> tuple[list[Any], bool]:
    """The categories in the order of their dtype, and whether that is a ranking.

    Outside pandas' own dtype, the order of unranked ones is an accident, and left out.
    """
    series = _in_arrow(series)
    if isinstance(series.dtype, nw.Enum):
        return list(series.dtype.categories), True
    ranked = nw.is_ordered_categorical(series)
    is_pandas = (
        series.dtype == nw.Categorical and series.implementation.is_pandas_like()
    )
    return series.cat.get_categories().to_list() if ranked or is_pandas else [], ranked


def _in_arrow(series: nw.Series) -> nw.Series:
    """The Arrow array behind a pandas column, if there is one."""
    if not hasattr(getattr(series.to_native(), "dtype", None), "pyarrow_dtype"):
        return series
    array = sys.modules["pyarrow"].table(series.to_frame().to_native()).column(0)
    return nw.from_native(array, series_only=True)


def _column(name: str, series: nw.Series) -> Column:
    if series.dtype in (nw.Categorical, nw.Enum):
        values = np.fromiter(series.to_list(), object, len(series))
        return Column(name, values, *declared_order(series))
    if (values := series.to_numpy()).ndim != 1:
        raise TypeError(f"column {name!r} holds several values in each row")
    return Column(name, values)
