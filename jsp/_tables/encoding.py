"""From a table's columns to the model's: numbers as they are, factors as indicators."""

import warnings
from collections.abc import Sequence
from typing import Any, NotRequired, TypedDict

import numpy as np
from scipy import sparse

from jsp._tables import cells, spellings
from jsp._tables.column import FACTOR, FEW_LEVELS, Column, SparseValues

LEFT_OUT = "left out"
_MANY_LEVELS = 100  # Text with more is seldom meant as a factor.
_MOST_LEVELS = 1000  # Each is a dense column.

Unseen = dict[int, list[str | None]]  # For some columns, their levels not seen in fit.


class Coding(TypedDict):
    """How a column is read. Plain data, so that a pickle names no class of ours.

    Attributes:
        reference: The level that has no coefficient, in a list, or an empty list.
        levels: Those that have one. None is the level of the missing.
        counts: A factor's rows, by weight, in its reference and then in its `levels`.
            A model stored by version 0.2 has none.
    """

    kind: str
    reference: list[str | None]
    levels: list[str | None]
    counts: NotRequired[list[float]]


def plain(kind: str = cells.NUMBER) -> Coding:
    return Coding(kind=kind, reference=[], levels=[])


def learn(
    column: Column, weights: np.ndarray, every_level: bool, forced: bool
) -> Coding:
    """The coding that the rows with any weight call for."""
    if (kind := column.kind()) != FACTOR:
        return plain(kind)
    order, codes = column.levels
    rows = int(np.count_nonzero(weights))
    totals = np.bincount(codes, weights)
    levels = [order[code] for code in np.flatnonzero(totals)]
    count = len(levels)
    # Weights make a table of totals, with a row for each level, a longer one. Past the
    # most levels, they are taken for survey weights beside an identifier.
    length = rows if count > _MOST_LEVELS else round(totals.sum())
    if _is_identifier(count, length) and not forced:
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
    if count > _MANY_LEVELS and column.categories is None and not forced:
        warn(f"The text {many}. If it is meant as a factor, give it a category dtype.")
    if column.categories is None:
        spellings.warn_of_doubts(f"Column {column.name!r}", levels)
    skipped = 0 if every_level or count == 1 else 1
    return Coding(
        kind=FACTOR,
        reference=levels[:skipped],
        levels=levels[skipped:],
        counts=totals[totals > 0].tolist(),
    )


def encode(
    columns: Sequence[Column], codings: Sequence[Coding]
) -> tuple[Any, np.ndarray, Unseen]:
    """The matrix, a mask of the columns with gaps, and the levels not seen in `learn`.

    A missing number is NaN. So are the indicators of an unseen level, whose means then
    stand in for them. The matrix is sparse if most of its columns came so.
    """
    edges = np.cumsum([0, *widths(codings)])
    rows, gaps = len(columns[0].values), np.zeros(len(columns), bool)
    stored = [
        isinstance(column.values, SparseValues) and coding["kind"] == cells.NUMBER
        for column, coding in zip(columns, codings, strict=True)
    ]
    is_sparse = 2 * sum(stored) > edges[-1]
    matrix = np.zeros((rows, 0 if is_sparse else edges[-1]), order="F")
    parts: list[SparseValues] = []
    unseen: Unseen = {}
    for i, (column, coding) in enumerate(zip(columns, codings, strict=True)):
        if is_sparse and stored[i]:
            gaps[i] = np.isnan(column.values.data).any()
            parts.append(column.values)
            continue
        block = matrix[:, edges[i] : edges[i + 1]]
        if is_sparse:
            block = np.zeros((rows, edges[i + 1] - edges[i]), order="F")
        gaps[i], new = _write(column, coding, block)
        unseen |= {i: new} if new else {}
        if is_sparse:
            parts += [SparseValues(np.flatnonzero(x), x[x != 0], rows) for x in block.T]
    return _side_by_side(parts) if is_sparse else matrix, gaps, unseen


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
        result += [f"{name}={shown(level)}" for level in coding["levels"]] or [name]
    return result


def shown(level: str | None) -> str:
    return "<missing>" if level is None else level


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _is_identifier(levels: int, rows: int) -> bool:
    return levels >= rows or levels > max(rows / 2, FEW_LEVELS)


def _write(
    column: Column, coding: Coding, block: np.ndarray
) -> tuple[bool, list[str | None]]:
    """Fill a block of zeros. Say if the column has gaps, and which levels are new."""
    if coding["kind"] != FACTOR:
        if coding["kind"] != LEFT_OUT:
            block[:, 0] = column.numbers(coding["kind"])
        return bool(np.isnan(block).any()), []
    reference, unknown = -1, -2
    place = dict.fromkeys(coding["reference"], reference)
    place |= {level: i for i, level in enumerate(coding["levels"])}
    order, codes = column.matches(list(place)), column.levels[1]
    present = [order[code] for code in np.flatnonzero(np.bincount(codes))]
    at = np.array([place.get(level, unknown) for level in order])[codes]
    block[np.flatnonzero(at >= 0), at[at >= 0]] = 1
    block[at == unknown] = np.nan
    return None in present, [level for level in present if level not in place]


def _side_by_side(parts: list[SparseValues]) -> sparse.csc_array:
    data = np.concatenate([part.data for part in parts], dtype=np.float64)
    rows = np.concatenate([part.rows for part in parts])
    starts = np.cumsum([0, *(part.rows.size for part in parts)])
    return sparse.csc_array((data, rows, starts), (len(parts[0]), len(parts)))
