"""From a table's columns to the model's: numbers as they are, factors as indicators."""

import warnings
from collections.abc import Sequence
from itertools import compress
from typing import Any, NotRequired, TypedDict

import numpy as np

from jsp._matrices import Dense, Factors, Joined, Matrix, Sparse
from jsp._matrices.factors import REFERENCE, UNSEEN
from jsp._tables import cells, spellings
from jsp._tables.column import FACTOR, FEW_LEVELS, Column, SparseValues

LEFT_OUT = "left out"
_MANY_LEVELS = 100  # Text with more is seldom meant as a factor.
MOST_LEVELS = 1000  # A fit factorises a matrix of this order, unless it is absorbed.
_DENSE, _CODED, _SPARSE = range(3)

Unseen = dict[int, list[str | None]]  # For some columns, their levels not seen in fit.


class Coding(TypedDict):
    """How a column is read. Plain data, so that a pickle names no class of ours.

    Attributes:
        reference: The level that has no coefficient, in a list, or an empty list.
        levels: The levels that have a coefficient. None stands for a missing value.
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
    length = rows if count > MOST_LEVELS else round(totals.sum())
    if _is_identifier(count, length) and not forced:
        warn(
            f"Leaving out column {column.name!r}: with {count} distinct values in "
            f"{rows} rows, such as {levels[0]!r}, it looks like an identifier."
        )
        return plain(LEFT_OUT)
    many = f"column {column.name!r} has {count} levels, such as {levels[0]!r}"
    if count > MOST_LEVELS and not forced:
        raise ValueError(
            f"{many}, and a factor may have {MOST_LEVELS}: pool the rare ones, use "
            "scikit-learn's TargetEncoder, or put it in always_select"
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
) -> tuple[Matrix, np.ndarray, Unseen]:
    """The matrix, a mask of the factors with gaps, and the levels not seen in `learn`.

    A missing number is NaN. So are the indicators of an unseen level, whose means then
    stand in for them. Factors are stored as codes, and sparse columns stay sparse.
    """
    sizes, rows = np.array(widths(codings)), len(columns[0].values)
    is_sparse = [
        isinstance(column.values, SparseValues) and coding["kind"] == cells.NUMBER
        for column, coding in zip(columns, codings, strict=True)
    ]
    storage = np.where(sizes > 1, _CODED, np.where(is_sparse, _SPARSE, _DENSE))
    place = np.cumsum(storage == np.arange(3)[:, None], axis=1) - 1
    firsts = np.cumsum(sizes * (storage == _CODED)) - sizes
    numbers = np.zeros((np.sum(storage == _DENSE), rows))
    codes = np.empty((rows, np.sum(storage == _CODED)), np.int32)
    gaps = np.zeros(len(columns), bool)
    unseen: Unseen = {}
    for i, (column, coding) in enumerate(zip(columns, codings, strict=True)):
        if coding["kind"] == FACTOR:
            own, gaps[i], new = _codes(column, coding)
            unseen |= {i: new} if new else {}
            if storage[i] == _CODED:
                codes[:, place[_CODED, i]] = np.where(own < 0, own, own + firsts[i])
            else:
                numbers[place[_DENSE, i]] = np.where(own == UNSEEN, np.nan, own == 0)
        elif storage[i] == _DENSE and coding["kind"] != LEFT_OUT:
            numbers[place[_DENSE, i]] = column.numbers(coding["kind"])
    factor_of = np.arange(codes.shape[1]).repeat(sizes[storage == _CODED])
    parts = [Dense(numbers), Factors(codes, factor_of)]
    if any(is_sparse):
        values = [column.values for column in compress(columns, is_sparse)]
        parts.append(_side_by_side(values))
    by_term = storage.repeat(sizes)
    places = [np.flatnonzero(by_term == k) for k in range(3)]
    return Joined.of(parts, places), gaps, unseen


def widths(codings: Sequence[Coding]) -> list[int]:
    """The number of coefficients of each column. A left-out column has one, of 0."""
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


def _codes(column: Column, coding: Coding) -> tuple[np.ndarray, bool, list[str | None]]:
    """Each row's code as in `Factors`, whether any is missing, and the new levels."""
    place = dict.fromkeys(coding["reference"], REFERENCE)
    place |= {level: i for i, level in enumerate(coding["levels"])}
    order, codes = column.matches(list(place)), column.levels[1]
    present = [order[code] for code in np.flatnonzero(np.bincount(codes))]
    at = np.array([place.get(level, UNSEEN) for level in order])[codes]
    return at, None in present, [level for level in present if level not in place]


def _side_by_side(parts: list[SparseValues]) -> Sparse:
    data = np.concatenate([part.data for part in parts], dtype=np.float64)
    rows = np.concatenate([part.rows for part in parts])
    starts = np.cumsum([0, *(part.rows.size for part in parts)])
    return Sparse(data, rows, None, starts, (len(parts[0]), len(parts)))
