"""The labels of a pandas table whose columns are not named by text.

scikit-learn reads such a table by position and forgets its labels. They are kept here,
so that a label is never taken for a position in silence.
"""

import warnings
from collections.abc import Iterable
from typing import Any

from jsp._tables import tables
from jsp._tables.inputs import is_integer

Labels = list[int | str]


def plain(index: Iterable[Any]) -> Labels:
    """The labels as integers and text, which a pickle can hold without pandas."""
    return [int(label) if is_integer(label) else str(label) for label in index]


def of_table(X: Any) -> Labels | None:
    """X's column labels, or None if all are text or X is no pandas table."""
    if not tables.is_pandas(X) or all(isinstance(name, str) for name in X.columns):
        return None
    return plain(X.columns)


def noted(model: Any) -> Labels | None:
    return getattr(model, "_labels", None)


def are_positions(labels: Labels) -> bool:
    return labels == list(range(len(labels)))


def check(model: Any, X: Any, *, reset: bool) -> None:
    """Note X's labels, or compare them with those noted."""
    given, expected = of_table(X), noted(model)
    if reset:
        model._labels = given
    if reset or given is None or expected is None or len(given) != len(expected):
        return
    for label, wanted in zip(given, expected, strict=True):
        if label == wanted:
            continue
        found = f"X has the label {label!r} where fit had {wanted!r}"
        if set(given) == set(expected):
            raise ValueError(f"{found}: its columns must be in the same order")
        warnings.warn(f"{found}. Its columns are read by position.", stacklevel=2)
        return


def check_position(name: str, item: Any, labels: Labels | None) -> None:
    """Warn or raise if an integer in a parameter is also another column's label."""
    if labels is None or not is_integer(item) or item not in labels:
        return
    advice = (
        f"For the column labelled {item}, pass its position, {labels.index(item)}, or "
        "name the columns with X.rename(columns=str)"
    )
    if not -len(labels) <= item < len(labels):
        raise ValueError(
            f"{name} reads integers as positions, and X has none as far as {item}. "
            f"{advice}"
        )
    if labels[item] != item:
        warnings.warn(
            f"{name} reads {item} as a position, which is the column labelled "
            f"{labels[item]!r}. {advice}.",
            stacklevel=2,
        )


def check_index(name: str, value: Any, labels: Labels | None) -> None:
    """Warn if a Series has the columns' labels in another order."""
    if labels is None or not (hasattr(value, "iloc") and value.ndim == 1):
        return
    if (index := plain(value.index)) != labels and set(index) == set(labels):
        warnings.warn(
            f"{name} is read by position, but its index has X's labels in another "
            f"order. To go by label, pass {name}.loc[X.columns].",
            stacklevel=2,
        )
