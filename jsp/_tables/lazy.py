"""Reading a `LazyMatrix`: its tables as columns, and its other parts where they lie."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jsp._matrices import Dense, Joined, Matrix, Streamed
from jsp._matrices.lazy import LazyMatrix, Records, taken
from jsp._tables import encoding, tables
from jsp._tables.column import FACTOR, Column
from jsp._tables.encoding import Coding

# PLINK's names for an allele that no sample of a file has, and ours for no allele.
_UNKNOWN = "0", ".", ""


class Parts(NamedTuple):
    """The tables' columns with their positions in X, and likewise each matrix."""

    shape: tuple[int, int]
    columns: list[Column]
    at: np.ndarray
    matrices: list[tuple[Matrix, np.ndarray]]

    @classmethod
    def of(cls, X: LazyMatrix, names: Sequence[str]) -> "Parts":
        columns, at, matrices = [], [], []
        for part, span in zip(X._parts, X._spans(), strict=True):
            if isinstance(part, Matrix):
                matrices.append((part, span))
            else:
                columns += tables.columns(part, [names[j] for j in span])
                at += span.tolist()
        return cls(X.shape, columns, np.array(at, int), matrices)

    def encode(
        self, codings: list[Coding] | None, names: Sequence[str]
    ) -> tuple[Matrix, np.ndarray, encoding.Unseen]:
        """As `encoding.encode`, for a coding of each column of X."""
        d = self.shape[1]
        sources, gaps = encoding.sources(codings, d), np.zeros(d, bool)
        parts = [matrix for matrix, _ in self.matrices]
        places = [sources.searchsorted(span) for _, span in self.matrices]
        for j, coding in enumerate(codings or []):
            if coding["kind"] == FACTOR and j not in self.at:
                raise ValueError(
                    f"column {names[j]!r} was a factor in fit: pass it in a table"
                )
        if not self.columns:
            return Joined.of(parts, places), gaps, {}
        own = [codings[j] if codings else encoding.plain() for j in self.at]
        table, gaps[self.at], unseen = encoding.encode(self.columns, own)
        places.append(np.flatnonzero(np.isin(sources, self.at)))
        by_position = {int(self.at[i]): levels for i, levels in unseen.items()}
        return Joined.of([*parts, table], places), gaps, by_position


def as_in_fit(model: Any, X: LazyMatrix, encoded: Matrix) -> Matrix:
    """`encoded`, which is X's matrix, with each chosen column counted as in `fit`.

    PLINK counts the rarer allele, which in another file may be the other one. And a
    column that is wholly missing has no mean of its own, so it gets that of `fit`.
    """
    if not model.support_.size:
        return encoded
    fitted = taken(model._variants, model.support_)
    changed, unobserved = _changes(fitted, X[:, model.support_])
    if not changed.any():
        return encoded
    terms = model._own_sources().searchsorted(model.support_[changed])
    block, order = 2 - encoded.columns(terms), np.arange(encoded.shape[1])
    for i in np.flatnonzero(unobserved[changed]):
        block[i] = model._fill[terms[i]]
    order[terms] = order.size + np.arange(terms.size)
    return Joined((encoded, Dense(block)), order)


def kept_as_in_fit(
    fitted: Records | None, X: LazyMatrix, kept: np.ndarray
) -> LazyMatrix:
    """`as_in_fit` for a selector, which knows no means and so leaves NaN."""
    chosen, fitted = X[:, kept], taken(fitted, kept)
    if not kept.size:
        return chosen
    changed, unobserved = _changes(fitted, chosen)
    if not changed.any():
        return chosen
    parts = [chosen[:, [j]]._parts[0] for j in range(kept.size)]
    for j in np.flatnonzero(changed):
        column = parts[j].columns(np.zeros(1, int))
        parts[j] = Dense(column * np.nan if unobserved[j] else 2 - column)
    return dataclasses.replace(chosen, _parts=tuple(parts), _variants=fitted)


def _changes(fitted: Records | None, X: LazyMatrix) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the columns that are swapped or wholly missing, and of the latter."""
    unobserved = np.concatenate([_unobserved(part) for part in X._parts])
    return unobserved | _swapped(fitted, X), unobserved


def _unobserved(part: Any) -> np.ndarray:
    if not isinstance(part, Streamed):
        return np.zeros(part.shape[1], bool)
    return part.source.surveyed().unobserved[part.source.columns]


def _swapped(fitted: Records | None, X: LazyMatrix) -> np.ndarray:
    """A mask of the variants whose two alleles have changed places."""
    if fitted is None or X._variants is None:
        return np.zeros(X.shape[1], bool)
    before, now = (
        np.array([each["allele"], each["other_allele"]])
        for each in (fitted, X._variants)
    )
    same, swapped = (
        ((before == own) | np.isin(before, _UNKNOWN) | np.isin(own, _UNKNOWN)).all(
            axis=0
        )
        for own in (now, now[::-1])
    )
    if (wrong := np.flatnonzero(~same & ~swapped)).size:
        raise ValueError(
            f"variant {X.names[wrong[0]]!r} had the alleles "
            f"{'/'.join(before[:, wrong[0]])} in fit, but has "
            f"{'/'.join(now[:, wrong[0]])}{X._whence}, which may be of the other strand"
        )
    return ~same
