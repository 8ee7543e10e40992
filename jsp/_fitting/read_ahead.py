"""Making the many products that a search needs from a few passes over a streamed X.

When the search asks for a product that is not known, it is first *rehearsed* from its
start on a shortlist of columns in memory. One pass then makes that product, and all
that the rehearsal asked for. The search itself only ever gets true products with all
the columns, so its answer is that of X in memory. A poor shortlist only costs passes.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jsp._fitting.problem import Problem
from jsp._matrices import Matrix

_STEEPEST = 512  # The columns that one pass's slopes add to the shortlist.
# A vector with this cosine to a column is taken for a row of the Gram matrix, and adds
# only so many neighbours, which are the candidates for a swap.
_ALIGNED, _NEIGHBOURS = 0.9, 8
_MOST_REHEARSALS = 8  # Each starts from the beginning, so a long search gives them up.
# A rehearsal ends once it has asked for so many new products, or entries of them.
_MOST_VECTORS, _MOST_ENTRIES = 256, 2**25
# A fit reached by another route differs within its tolerance, and so does its slope.
# Vectors are therefore equal if random projections show them to be this close.
_CLOSE, _PROJECTIONS = 1e-5, 8


def attached(problem: Problem) -> Problem:
    """The problem, with a design that can read ahead if that saves passes."""
    design, squares = problem.design, problem.squares
    is_wide = design.is_streamed and design.shape[1] > 4 * _STEEPEST
    # Twins and extreme values make vectors close that the search must tell apart.
    if not is_wide or squares is None or problem.delicate is not None:
        return problem
    return dataclasses.replace(problem, design=ReadAhead(design, squares))


@dataclasses.dataclass(eq=False)
class _Product:
    """A vector's product with X or its squares. `vector` is kept until that is made."""

    squared: bool
    sketch: np.ndarray
    vector: Any
    values: Any = None


class _Rehearsal(NamedTuple):
    """The shortlist's columns, their matrix, and the products asked for, as keys."""

    columns: np.ndarray
    held: Matrix
    needed: dict[_Product, None]


class _Enough(Exception):
    """Ends a rehearsal."""


class ReadAhead(Matrix):
    """`inner`, with its products remembered. `squares` are its mean squares."""

    is_streamed = True

    def __init__(self, inner: Matrix, squares: np.ndarray) -> None:
        self._inner, self.shape, self._squares = inner, inner.shape, squares
        n, d = self.shape
        self._probes = np.random.default_rng(0).standard_normal((n, _PROJECTIONS))
        self._known: list[_Product] = []
        self._shortlist, self._used = np.zeros((2, d), bool)
        self._rehearse: Callable[[], Any] = lambda: None
        self._expected, self._rehearsals_left = np.zeros(0, int), 0
        self._rehearsal: _Rehearsal | None = None

    @property
    def dtype(self) -> np.dtype:
        return self._inner.dtype

    @property
    def stored(self) -> int:
        return self._inner.stored

    @property
    def reads_ahead(self) -> bool:
        return self._rehearsals_left > 0

    @contextlib.contextmanager
    def rehearsing(self, rehearse: Callable[[], Any]) -> Iterator[None]:
        """Within this block, `rehearse` repeats the caller's search from its start."""
        self._rehearse, self._rehearsals_left = rehearse, _MOST_REHEARSALS
        try:
            yield
        finally:
            self._rehearse, self._rehearsals_left = lambda: None, 0

    def expect(self, columns: np.ndarray) -> None:
        """Note the columns that the search now finds most promising."""
        if self._rehearsal is None:
            self._expected = columns

    def times(self, coef: np.ndarray) -> np.ndarray:
        return self._inner.times(coef)

    def correlate(self, rows: np.ndarray) -> np.ndarray:
        return self._products(rows, False)

    def correlate_squares(self, rows: np.ndarray) -> np.ndarray:
        return self._products(rows, True)

    def columns(self, indices: np.ndarray, dtype: Any = float) -> np.ndarray:
        self._used[indices] |= self._rehearsal is None
        return self._inner.columns(indices, dtype)

    def subset(self, indices: np.ndarray, dtype: Any = None) -> Matrix:
        return self._inner.subset(indices, dtype)

    def _products(self, rows: np.ndarray, squared: bool) -> np.ndarray:
        if self._rehearsal is not None:
            return self._guessed(rows, squared, self._rehearsal)
        found = self._looked_up(rows, squared, self._known)
        if asked := [each for each in found if each.values is None]:
            if self.reads_ahead:
                self._known = asked = self._rehearsed(asked)
            self._read(asked)
            self._rehearsals_left -= self.reads_ahead
        return np.array([each.values for each in found])

    def _looked_up(
        self, rows: np.ndarray, squared: bool, known: list[_Product]
    ) -> list[_Product]:
        """Each vector's product among those `known`, or else a new, unread one."""
        alike = [each for each in known if each.squared == squared]
        sketches, found = np.reshape([p.sketch for p in alike], (-1, _PROJECTIONS)), []
        for row, sketch in zip(rows, rows @ self._probes, strict=True):
            gaps = np.linalg.norm(sketches - sketch, axis=1)
            if gaps.min(initial=np.inf) <= _CLOSE * np.linalg.norm(sketch):
                found.append(alike[gaps.argmin()])
            else:
                found.append(_Product(squared, sketch, row.astype(self.dtype)))
        return found

    def _rehearsed(self, asked: list[_Product]) -> list[_Product]:
        """`asked`, and all the products that a rehearsal needs."""
        if not self._shortlist.any():
            return self._known + asked
        # Columns in groups are all read for their blocks, which says nothing of them.
        used = self._used & (self._used.sum() <= 8 * _STEEPEST)
        self._shortlist[self._expected] = True
        columns = np.flatnonzero(self._shortlist | used)
        rehearsal = _Rehearsal(
            columns, self._inner.decoded(columns), dict.fromkeys(asked)
        )
        self._rehearsal = rehearsal
        try:
            with contextlib.suppress(_Enough):
                self._rehearse()
        finally:
            self._rehearsal = None
        return list(rehearsal.needed)

    def _guessed(
        self, rows: np.ndarray, squared: bool, rehearsal: _Rehearsal
    ) -> np.ndarray:
        """The products, were the columns off the shortlist orthogonal to everything."""
        columns, held, needed = rehearsal
        found = self._looked_up(rows, squared, [*self._known, *needed])
        needed |= dict.fromkeys(found)
        unread = sum(each.values is None for each in needed)
        if unread >= min(_MOST_VECTORS, _MOST_ENTRIES // self.shape[1]):
            raise _Enough
        sums = np.outer(rows.sum(axis=1), self._squares * squared).astype(self.dtype)
        if all(each.values is not None for each in found):
            sums[:, columns] = [each.values[columns] for each in found]
        else:
            sums[:, columns] = (held.correlate_squares if squared else held.correlate)(
                rows
            )
        return sums

    def _read(self, products: list[_Product]) -> None:
        """Make all the products that are unread, in one pass."""
        unread = [each for each in products if each.values is None]
        kinds = [[p for p in unread if p.squared == kind] for kind in (False, True)]
        plain, squared = (
            np.reshape([p.vector for p in kind], (-1, self.shape[0])).astype(self.dtype)
            for kind in kinds
        )
        inner = self._inner.foreseeing(plain, squared) if all(kinds) else self._inner
        values = [*inner.correlate(plain)] if kinds[0] else []
        if self.reads_ahead:
            self._extend_shortlist(plain, values)
        values += [*inner.correlate_squares(squared)] if kinds[1] else []
        for each, row in zip(kinds[0] + kinds[1], values, strict=True):
            each.vector, each.values = None, row.copy()

    def _extend_shortlist(self, vectors: np.ndarray, values: list[Any]) -> None:
        """Add the columns that are best aligned with these vectors."""
        n, d = self.shape
        norms = np.sqrt(n * np.where(self._squares > 0, self._squares, np.inf))
        ranks = np.full(d, np.inf)
        for vector, row in zip(vectors, values, strict=True):
            sizes = abs(row) / norms
            is_column = sizes.max() >= _ALIGNED * np.linalg.norm(vector)
            count = _NEIGHBOURS if is_column else _STEEPEST
            best = np.argpartition(-sizes, count)[:count]
            if is_column:
                self._shortlist[best] = True
            else:
                best = best[np.argsort(-sizes[best])]
                ranks[best] = np.minimum(ranks[best], np.arange(count))
        steepest = np.argpartition(ranks, _STEEPEST)[:_STEEPEST]
        self._shortlist[steepest[np.isfinite(ranks[steepest])]] = True
