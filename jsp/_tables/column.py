"""One column of a table: what kind it is, and its numbers or levels."""

import collections
import dataclasses
import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jsp._tables import cells

FACTOR = "factor"
FEW_LEVELS = 20  # Up to this many labels such as "18-25" or "3 kg" count as classes.

_FORMATTED = re.compile(
    r"""[-+−(]?[$€£¥]?\s?[-+−]?\d[\d\s.,'’]*[$€£¥%)]?    # 1,200   3,5   $4   15%
    | \d{1,4}[./-]\d{1,2}[./-]\d{1,4}([\sT].*)?         # 01/02/2024 9:30
    | (\d\d?[\s-][a-z]{3,9}[\s-] | [a-z]{3,9}\s\d\d?,\s) \d{2,4}   # 1 Feb 2024""",
    re.VERBOSE | re.IGNORECASE,
)
_MEASURED = re.compile(r"\W*\d[\d\W]*[^\W\d]{0,6}\W*")  # 12 kg   <0.5   1:30   2024-03


@dataclasses.dataclass(frozen=True)
class SparseValues:
    """A column of numbers that is zero outside some rows."""

    rows: np.ndarray
    data: np.ndarray
    length: int

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    def __len__(self) -> int:
        return self.length

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        values = np.zeros(self.length, dtype or self.dtype)
        values[self.rows] = self.data
        return values


@dataclasses.dataclass(frozen=True)
class Column:
    """One column, whichever library it came from.

    Attributes:
        values: An array, or `SparseValues`.
        categories: The levels of a category dtype, in order. Empty if the dtype
            declares no order, and None for other dtypes.
        ordered: Whether that order is a ranking.
        distinct: The distinct values and each row's index among them, if the table's
            library has found them, which it does far sooner than Python.
    """

    name: str
    values: Any
    categories: list[Any] | None = None
    ordered: bool = False
    distinct: tuple[list[Any], np.ndarray] | None = None

    def kind(self) -> str:
        """The column's kind: number, date, duration or factor. A mixture is refused."""
        if self.categories is not None:
            return FACTOR
        if kind := cells.kind_of(self._typed.dtype):
            return kind
        kinds = set(self._cells[0]) - {cells.MISSING}
        if cells.TEXT in kinds:
            self._refuse_numbers_as_text()
            return FACTOR
        if len(kinds) > 1:
            raise ValueError(
                f"column {self.name!r} mixes {'s and '.join(sorted(kinds))}s, such as "
                f"{' and '.join(repr(self._example(kind)) for kind in sorted(kinds))}"
            )
        return kinds.pop() if kinds else cells.NUMBER

    def numbers(self, kind: str) -> np.ndarray:
        """The values, which must be of this kind, with NaN for the missing."""
        if cells.kind_of(self._typed.dtype) == kind:
            values = np.asarray(self._typed)
            return values if kind == cells.NUMBER else cells.days(values)
        kinds, numbers = self._cells
        if others := set(kinds) - {kind, cells.MISSING}:
            raise ValueError(
                f"column {self.name!r} held {kind}s in fit, but holds "
                f"{self._example(min(others))!r}"
            )
        return numbers[self._distinct[1]]

    @functools.cached_property
    def levels(self) -> tuple[list[str | None], np.ndarray]:
        """The levels in order, with None last for the missing, and each row's index."""
        distinct, codes = self._distinct
        labels = [cells.level(value) for value in distinct]
        found = set(labels) - {None}
        declared = dict.fromkeys(map(cells.level, self.categories or []))
        order = [label for label in declared if label in found]
        order += [*sorted(found - set(order), key=natural_order), None]
        index = {label: i for i, label in enumerate(order)}
        return order, np.array([index[label] for label in labels], int)[codes]

    def matches(self, known: Sequence[str | None]) -> list[str | None]:
        """`levels`, each under the name of the known level that it stands for.

        A number or a date also matches by its value, since each library and dtype
        spells it in its own way. Text such as "1.10" is a code, and never "1.1".
        """
        names, order = set(known), self.levels[0]
        if names.issuperset(order[:-1]):
            return order
        by_meaning = collections.defaultdict(list)
        for label in known:
            by_meaning[cells.meaning(label)].append(label)
        renamed = {}
        for value in self._distinct[0]:
            label, meaning = cells.level(value), cells.meaning(value)
            if label in names or meaning is None or len(by_meaning[meaning]) != 1:
                continue
            (match,) = by_meaning[meaning]
            is_text = isinstance(value, str | bytes)
            if not (is_text and (cells.is_code(value) or cells.is_code(match))):
                renamed[label] = match
        return [renamed.get(label, label) for label in order]

    @functools.cached_property
    def _typed(self) -> Any:
        """The values, as floats if they are objects that need no closer look."""
        values = self.values
        cases = values if self.distinct is None else self.distinct[0]
        plain = values.dtype == object and set(map(type, cases)) <= {float, int, bool}
        return values.astype(float) if plain else values

    @functools.cached_property
    def _distinct(self) -> tuple[list[Any], np.ndarray]:
        """The distinct values, and each row's index among them."""
        if self.distinct is not None:
            return self.distinct
        if self.values.dtype != object:
            distinct, codes = np.unique(self.values, return_inverse=True)
            is_time = distinct.dtype.kind in "mM"  # `tolist` can make integers of them.
            return list(distinct) if is_time else distinct.tolist(), codes
        values = self.values.tolist()
        try:
            index = {value: i for i, value in enumerate(dict.fromkeys(values))}
        except TypeError as error:
            raise TypeError(
                f"column {self.name!r} cannot be read: each argument must be a string, "
                f"a number or a date ({error})"
            ) from error
        return list(index), np.fromiter(map(index.get, values), int, len(values))

    @functools.cached_property
    def _cells(self) -> tuple[list[str], np.ndarray]:
        distinct = self._distinct[0]
        if any(isinstance(value, complex) for value in distinct):
            raise ValueError(f"Complex data not supported, in column {self.name!r}")
        read = [cells.read(value) for value in distinct]
        return [kind for kind, _ in read], np.array([number for _, number in read])

    def _example(self, kind: str) -> Any:
        return self._distinct[0][self._cells[0].index(kind)]

    def _refuse_numbers_as_text(self) -> None:
        """One "n/a" or "1,200" must not turn a measurement into a factor."""
        (distinct, codes), kinds = self._distinct, np.array(self._cells[0])
        given, text = kinds != cells.MISSING, kinds == cells.TEXT
        patterns = [_FORMATTED] + [_MEASURED] * int(given.sum() > FEW_LEVELS)
        is_truth = [str(value).strip().lower() in cells.TRUTH for value in distinct]
        # "true" and "inf" are words as well as numbers.
        numeric = np.isfinite(self._cells[1]) & ~np.array(is_truth)
        for i in np.flatnonzero(text):
            numeric[i] = any(p.fullmatch(str(distinct[i]).strip()) for p in patterns)
        rows = np.bincount(codes)
        if 2 * numeric.sum() > given.sum() or 2 * rows @ numeric > rows @ given:
            unread = [distinct[i] for i in np.flatnonzero(text)[:3]]
            raise ValueError(
                f"column {self.name!r} looks like numbers or dates, but holds text "
                f"such as {', '.join(map(repr, unread))}. Convert it (with NaN for "
                "what is missing), or give it a category dtype if these are levels"
            )


def natural_order(label: Any) -> tuple[bool, float, str]:
    """Numbers by their value, then text."""
    number = cells.read(label)[1]
    return (True, 0, label) if np.isnan(number) else (False, number, label)
