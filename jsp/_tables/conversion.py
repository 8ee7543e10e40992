"""Moving a table to another library, with its factors still factors."""

import importlib
from typing import Any

import numpy as np

from jsp._tables import cells, tables
from jsp._tables.column import Column, natural_order


def to_library(X: Any, library: str) -> Any:
    """X as a table of "pandas" or "polars". Any other name leaves it as it is."""
    if library not in ("pandas", "polars") or library == tables.library_of(X):
        return X
    module, frame = importlib.import_module(library), tables.as_frame(X)
    assert frame is not None
    if not frame.shape[1]:
        return np.empty(frame.shape)
    convert = _to_pandas if library == "pandas" else _to_polars
    columns = tables.columns(X, list(map(str, frame.columns)))
    return module.DataFrame(
        {
            column.name: convert(module, column, series)
            for column, series in zip(columns, frame.iter_columns(), strict=True)
        }
    )


def _to_pandas(pd: Any, column: Column, series: Any) -> Any:
    if column.categories is None:
        return series.to_pandas()
    found = (value for value in dict.fromkeys(column.values) if value is not None)
    order = column.categories or sorted(found, key=natural_order)
    return pd.Categorical(column.values, order, column.ordered)


def _to_polars(pl: Any, column: Column, series: Any) -> Any:
    if column.categories is not None:  # polars has categories of text only.
        order, codes = column.levels
        ranking = list(dict.fromkeys(map(cells.level, column.categories)))
        dtype = pl.Enum(ranking) if column.ordered else pl.Categorical
        return pl.Series(order, dtype=pl.String).gather(codes).cast(dtype)
    if hasattr(series.to_native(), "sparse"):
        return pl.Series(np.asarray(column.values))
    return series.to_polars()
