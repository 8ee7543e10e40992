"""Reading survival times and ranked levels."""

import dataclasses
from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from jsp._families.clocks import aligned
from jsp._tables import cells, inputs, tables
from jsp._tables.column import FACTOR, FEW_LEVELS, Column
from jsp._utils import checks

_SURVIVAL = [("event", bool), ("time", np.float64), ("entry", np.float64)]

# Fractions are levels only if they are this few: a scale of 0 to 10 in tenths.
_MOST_FRACTIONAL_LEVELS = 101


def survival(y: Any) -> np.ndarray:
    """y as scikit-survival holds it, with the fields `event` and `time`.

    From (start, stop, event), `time` is the stop and a third field, `entry`, the start.
    The result can be read again.
    """
    *clocks, event = _survival_columns(y)
    for column in *clocks, event:
        inputs.complete("y", column.values)
        if column.kind() == FACTOR and column.categories is None:
            raise ValueError(f"y's {column.name} must hold numbers, but holds text")
    kinds = [cells.NUMBER if c.categories is not None else c.kind() for c in clocks]
    if kinds[0] != kinds[-1]:
        raise ValueError(
            f"y's start holds {kinds[0]}s, but its stop holds {kinds[1]}s: give both "
            "in one way"
        )
    *entries, times = (clock.numbers(kinds[0]) for clock in clocks)
    events = _events(event, [clock.name for clock in clocks])
    if not np.isfinite([*entries, times]).all():
        raise ValueError("y contains NaN or infinity. Drop such rows")
    if (times < 0).any() and kinds[0] != cells.DATE:
        raise ValueError(f"y's times must not be negative, got {times.min():g}")
    *entries, times = aligned(*entries, times)
    result = np.empty(len(times), _SURVIVAL[: 2 + len(entries)])
    result["event"], result["time"] = events, times
    if entries:
        result["entry"] = entries[0]
        _check_intervals(result)
    return result


def is_category(y: Any) -> bool:
    """Whether y's dtype declares its labels, which are then taken as they are."""
    column = _declared(y)
    return column is not None and column.categories is not None


def ranked(y: Any) -> tuple[np.ndarray, np.ndarray]:
    """The levels from the lowest up, and each row's index among them."""
    if (declared := _declared(y)) is not None and declared.ordered:
        inputs.complete("y", declared.values)
        order = declared.categories or []
        index = {level: i for i, level in enumerate(order)}
        is_plain = set(map(type, order)) in ({int}, {float}, {bool})
        levels = np.array(order) if is_plain else np.fromiter(order, object)
        return levels, np.array([index[label] for label in declared.values], int)
    y = column_or_1d(inputs.complete("y", y), warn=True)
    if y.dtype.kind in "OSUT" and any(isinstance(v, str | bytes) for v in y):
        raise ValueError(
            f"y holds text, such as {str(y[0])!r}, whose order is unknown. Give the "
            "order, as in pd.Categorical(y, ['low', 'high'], ordered=True) or a polars "
            "Enum, or pass integers"
        )
    y = np.array(y.tolist()) if y.dtype == object else y
    y = y.astype(float) if y.dtype == object else y  # Decimals are still objects.
    if y.dtype.kind == "f" and not np.isfinite(y).all():
        raise ValueError("y contains NaN or infinity. Drop such rows")
    levels, codes = np.unique(y, return_inverse=True)
    if y.dtype.kind != "f" or not (levels % 1).any():
        check_classification_targets(y)
    elif not _are_levels(levels, len(y)):
        raise ValueError(
            f"Unknown label type: y looks continuous, with {len(levels)} distinct "
            f"values in {len(y)} rows. Use a regressor, or make y an ordered category "
            "if these are its levels"
        )
    return levels, codes


def _are_levels(values: np.ndarray, rows: int) -> bool:
    """Whether numbers with fractions are ratings, such as half stars."""
    if len(values) <= FEW_LEVELS and not (2 * values % 1).any():
        return True
    return len(values) <= min(rows / 2, _MOST_FRACTIONAL_LEVELS)


def _survival_columns(y: Any) -> list[Column]:
    """y's columns, named and ordered as (time, event) or (start, stop, event).

    A boolean column is the event, and one named "entry" or "start" is the start,
    wherever they stand.
    """
    if getattr(getattr(y, "dtype", None), "names", None):
        fields = {name: checks.complete("y", y[name]) for name in y.dtype.names}
        parts = [Column(name, np.asarray(field)) for name, field in fields.items()]
    elif (frame := tables.as_frame(y)) is not None:
        parts = tables.columns(y, list(map(str, frame.columns)))
    else:
        y = np.asarray(checks.complete("y", y))
        parts = tables.columns(y, [""] * y.shape[1]) if y.ndim == 2 else []
    if len(parts) not in (2, 3):
        raise ValueError(
            "y must have two columns, (time, event), or three, (start, stop, event), "
            f"or be a structured array as in scikit-survival, got shape {np.shape(y)}"
        )
    if len(parts) == 3:
        parts.sort(key=lambda part: part.name.lower() not in ("entry", "start"))
    parts.sort(key=lambda part: part.values.dtype == bool)
    names = ("time", "event") if len(parts) == 2 else ("start", "stop", "event")
    return [
        dataclasses.replace(part, name=name)
        for name, part in zip(names, parts, strict=True)
    ]


def _events(column: Column, clocks: list[str]) -> np.ndarray:
    is_number = column.kind() in (cells.NUMBER, FACTOR)
    events = column.numbers(cells.NUMBER) if is_number else column.values
    if is_number and not np.isfinite(events).all():
        raise ValueError("y contains NaN or infinity. Drop such rows")
    if not (is_number and np.isin(events, (0, 1)).all()):
        raise ValueError(
            f"y's columns are ({', '.join(clocks)}, event), with an event of 1 or True "
            "where it was seen and 0 where censored, but the events hold "
            f"{np.unique(events)[:5]}"
        )
    return events


def _check_intervals(y: np.ndarray) -> None:
    if (empty := np.flatnonzero(y["entry"] >= y["time"])).size:
        first = y[empty[0]]
        raise ValueError(
            "y's columns are (start, stop, event), and each start must be before its "
            f"stop, but {empty.size} row(s) are never at risk, such as row {empty[0]} "
            f"with ({first['entry']:g}, {first['time']:g}]. Check the columns' order, "
            "or drop such rows"
        )


def _declared(y: Any) -> Column | None:
    """y as one column, in whichever container it comes. None for a plain array."""
    if (frame := tables.as_frame(y)) is not None and frame.shape[1] == 1:
        y = frame[:, 0].to_native()
    if isinstance(y, np.ndarray | list | tuple) or getattr(y, "ndim", 1) != 1:
        return None
    return tables.loose_column("y", y)
