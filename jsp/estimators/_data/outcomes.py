"""Reading survival times and ranked levels."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from jsp._base import checks
from jsp.estimators._data import cells, inputs, tables
from jsp.estimators._data.column import FACTOR, Column

_SURVIVAL = np.dtype([("event", bool), ("time", np.float64)])


def survival(y: Any) -> np.ndarray:
    """y as scikit-survival holds it: the fields `event` and `time`."""
    time, event = _time_and_event(y)
    for column in time, event:
        inputs.complete("y", column.values)
        if column.kind() == FACTOR and column.categories is None:
            raise ValueError(f"y's {column.name} must hold numbers, but holds text")
    kind = cells.NUMBER if time.categories is not None else time.kind()
    times, events = time.numbers(kind), event.numbers(cells.NUMBER)
    if not (np.isfinite(times).all() and np.isfinite(events).all()):
        raise ValueError("y contains NaN or infinity. Drop such rows")
    if not np.isin(events, (0, 1)).all():
        raise ValueError(
            "y's columns are (time, event), with an event of 1 or True where it was "
            f"seen and 0 where censored, but the events hold {np.unique(events)[:5]}"
        )
    if (times < 0).any():
        raise ValueError(f"y's times must not be negative, got {times.min():g}")
    result = np.empty(len(times), _SURVIVAL)
    result["event"], result["time"] = events, times
    return result


def ranked(y: Any) -> tuple[np.ndarray, np.ndarray]:
    """The levels from the lowest up, and each row's index among them."""
    inputs.complete("y", y)
    if (order := _declared_order(y)) is not None:
        index = {level: i for i, level in enumerate(order)}
        labels = np.asarray(y, object).ravel().tolist()
        is_plain = set(map(type, order)) in ({int}, {float}, {bool})
        levels = np.array(order) if is_plain else np.fromiter(order, object)
        return levels, np.array([index[label] for label in labels], int)
    y = column_or_1d(y, warn=True)
    if y.dtype.kind in "OSUT" and any(isinstance(v, str | bytes) for v in y):
        raise ValueError(
            f"y holds text, such as {str(y[0])!r}, whose order is unknown. Give the "
            "order, as in pd.Categorical(y, ['low', 'high'], ordered=True) or a polars "
            "Enum, or pass integers"
        )
    y = np.array(y.tolist()) if y.dtype == object else y
    if y.dtype.kind == "f" and not np.isfinite(y).all():
        raise ValueError("y contains NaN or infinity. Drop such rows")
    check_classification_targets(y)
    return np.unique(y, return_inverse=True)


def _time_and_event(y: Any) -> tuple[Column, Column]:
    """A boolean column is the event, wherever it stands."""
    if getattr(getattr(y, "dtype", None), "names", None):
        fields = [checks.complete("y", y[name]) for name in y.dtype.names]
        parts = [Column("", np.asarray(field)) for field in fields]
    elif (frame := tables.as_frame(y)) is not None:
        parts = tables.columns(y, [""] * frame.shape[1])
    else:
        y = np.asarray(checks.complete("y", y))
        parts = tables.columns(y, [""] * y.shape[1]) if y.ndim == 2 else []
    if len(parts) != 2:
        raise ValueError(
            "y must have two columns, (time, event), or be a structured array as in "
            f"scikit-survival, got shape {np.shape(y)}"
        )
    if parts[0].values.dtype == bool and parts[1].values.dtype != bool:
        parts.reverse()
    time, event = (
        Column(name, part.values, part.categories)
        for name, part in zip(("time", "event"), parts, strict=True)
    )
    return time, event


def _declared_order(y: Any) -> list[Any] | None:
    if (frame := tables.as_frame(y)) is not None and frame.shape[1] == 1:
        y = frame[:, 0].to_native()
    if getattr(y, "ordered", False):  # A pandas Categorical, outside a Series.
        return y.categories.tolist()
    if hasattr(y, "dictionary") and y.type.ordered:  # An Arrow array in one piece.
        return y.dictionary.to_pylist()
    series = nw.from_native(y, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return None
    order, is_ranking = tables.declared_order(series)
    return order if is_ranking else None
