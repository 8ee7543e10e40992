"""From a table's columns to the model's: numbers as they are, factors as indicators."""

import warnings
from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np

from jsp.estimators._data import cells
from jsp.estimators._data.column import FACTOR, FEW_LEVELS, Column

LEFT_OUT = "left out"
_MANY_LEVELS = 100  # Text with more is seldom meant as a factor.
_MOST_LEVELS = 1000  # Each is a dense column, and the solver holds 4096.

Unseen = dict[str, list[str | None]]  # For some columns, their levels not seen in fit.


class Coding(TypedDict):
    """How a column is read. Plain data, so that a pickle names no class of ours.

    Attributes:
        reference: The level that has no coefficient, in a list, or an empty list.
        levels: Those that have one. None is the level of the missing.
    """

    kind: str
    reference: list[str | None]
    levels: list[str | None]


def plain(kind: str = cells.NUMBER) -> Coding:
    return Coding(kind=kind, reference=[], levels=[])


def learn(column: Column, weights: np.ndarray, every_level: bool) -> Coding:
    """The coding that the rows with any weight call for."""
    if (kind := column.kind()) != FACTOR:
        return plain(kind)
    order, codes = column.levels()
    levels = [order[code] for code in np.unique(codes[weights > 0])]
    count, rows = len(levels), np.count_nonzero(weights)
    # A short table of totals has a row for each level, and says so by its weights.
    if count > max(rows / 2, FEW_LEVELS) or count >= max(rows, weights.sum()):
        warn(
            f"Leaving out column {column.name!r}: with {count} distinct values in "
            f"{rows} rows, such as {levels[0]!r}, it looks like an identifier."
        )
        return plain(LEFT_OUT)
    many = f"column {column.name!r} has {count} levels, such as {levels[0]!r}"
    if count > _MOST_LEVELS:
        raise ValueError(
            f"{many}, and a factor may have {_MOST_LEVELS}: pool the rare ones, or use "
            "scikit-learn's TargetEncoder"
        )
    if count > _MANY_LEVELS and column.categories is None:
        warn(f"The text {many}. If it is meant as a factor, give it a category dtype.")
    skipped = 0 if every_level or count == 1 else 1
    return Coding(kind=FACTOR, reference=levels[:skipped], levels=levels[skipped:])


def encode(
    columns: Sequence[Column], codings: Sequence[Coding]
) -> tuple[np.ndarray, np.ndarray, Unseen]:
    """The matrix, a mask of the columns with gaps, and the levels not seen in `learn`.

    A missing number is NaN. So are the indicators of an unseen level, whose means then
    stand in for them.
    """
    edges = np.cumsum([0, *widths(codings)])
    matrix = np.zeros((len(columns[0].values), edges[-1]), order="F")
    gaps = np.zeros(len(columns), bool)
    unseen: Unseen = {}
    for i, (column, coding) in enumerate(zip(columns, codings, strict=True)):
        block = matrix[:, edges[i] : edges[i + 1]]
        if coding["kind"] == FACTOR:
            gaps[i], new = _write_indicators(column, coding, block)
            unseen |= {column.name: new} if new else {}
        elif coding["kind"] != LEFT_OUT:
            block[:, 0] = column.numbers(coding["kind"])
            gaps[i] = np.isnan(block).any()
    return matrix, gaps, unseen


def widths(codings: Sequence[Coding]) -> list[int]:
    """A column that is left out keeps one coefficient, which is zero."""
    return [len(coding["levels"]) or 1 for coding in codings]


def sources(codings: Sequence[Coding] | None, features: int) -> np.ndarray:
    """For each coefficient, the user's column that it belongs to."""
    return np.repeat(np.arange(features), 1 if codings is None else widths(codings))


def coefficient_names(codings: Sequence[Coding] | None, names: Any) -> list[str]:
    if codings is None:
        return list(names)
    result = []
    for name, coding in zip(names, codings, strict=True):
        levels = ["<missing>" if level is None else level for level in coding["levels"]]
        result += [f"{name}={level}" for level in levels] or [name]
    return result


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _write_indicators(
    column: Column, coding: Coding, block: np.ndarray
) -> tuple[bool, list[str | None]]:
    order, codes = column.levels()
    present = [order[code] for code in np.unique(codes)]
    reference, unknown = -1, -2
    place = dict.fromkeys(coding["reference"], reference)
    place |= {level: i for i, level in enumerate(coding["levels"])}
    at = np.array([place.get(level, unknown) for level in order])[codes]
    block[np.flatnonzero(at >= 0), at[at >= 0]] = 1
    block[at == unknown] = np.nan
    return None in present, [level for level in present if level not in place]
