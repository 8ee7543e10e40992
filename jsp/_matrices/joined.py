"""Matrices of any storage, side by side."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jsp._matrices.protocol import Matrix


@dataclasses.dataclass(frozen=True)
class Joined(Matrix):
    """The columns of several matrices as one matrix, in NumPy.

    Attributes:
        order: Each column's position among those of all the parts in turn. A part may
            hold columns that go unused, if they are finite.
    """

    parts: tuple[Matrix, ...]
    order: np.ndarray

    @classmethod
    def of(cls, parts: Sequence[Matrix], places: Sequence[np.ndarray]) -> Matrix:
        """The matrix in which `parts[i]` fills the columns `places[i]`."""
        order = np.argsort(np.concatenate(places))
        used = tuple(part for part in parts if part.shape[1]) or (parts[0],)
        is_plain = len(used) == 1 and np.array_equal(order, np.arange(order.size))
        return used[0] if is_plain else cls(used, order)

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], self.order.size

    @property
    def is_sparse(self) -> bool:
        return any(part.is_sparse for part in self.parts) and not self.is_streamed

    @property
    def is_streamed(self) -> bool:
        return any(part.is_streamed for part in self.parts)

    @property
    def dtype(self) -> np.dtype:
        """The parts' narrowest dtype, which sets the precision of a product."""
        return min((part.dtype for part in self.parts), key=lambda each: each.itemsize)

    @property
    def stored(self) -> int:
        return sum(part.stored for part in self.parts)

    def times(self, coef: np.ndarray) -> np.ndarray:
        pairs = zip(self.parts, self.by_part(coef), strict=True)
        return functools.reduce(np.add, (part.times(own) for part, own in pairs))

    def correlate(self, rows: Any) -> np.ndarray:
        return self.in_order([part.correlate(rows) for part in self.parts], self.dtype)

    def correlate_squares(self, rows: np.ndarray) -> np.ndarray:
        return self.in_order([part.correlate_squares(rows) for part in self.parts])

    def columns(self, indices: np.ndarray, dtype: Any = float) -> np.ndarray:
        block = np.empty((indices.size, self.shape[0]), dtype)
        for part, at, own in self._located(indices):
            block[at] = part.columns(own, dtype)
        return block

    def take(self, rows: np.ndarray) -> "Joined":
        return self.mapped(lambda part: part.take(rows))

    def subset(self, indices: np.ndarray, dtype: Any = None) -> Matrix:
        located = list(self._located(indices)) or [(self.parts[0], indices, indices)]
        parts = [part.subset(own, dtype) for part, _, own in located]
        return Joined.of(parts, [at for _, at, _ in located])

    def column_blocks(self, indices: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        for part, at, own in self._located(indices):
            yield from ((at[some], block) for some, block in part.column_blocks(own))

    def far_means(self) -> np.ndarray:
        return self.in_order([part.far_means() for part in self.parts])

    def calls(self) -> np.ndarray:
        return self.in_order([part.calls() for part in self.parts])

    def origin(self) -> np.ndarray:
        return self.in_order([part.origin() for part in self.parts])

    def less(self, shift: np.ndarray) -> "Joined":
        return self.mapped(lambda part, own: part.less(own), self.by_part(shift))

    def on_device(self, dtype: np.dtype) -> Matrix:
        from jsp._matrices.upload import uploaded  # That module takes this class apart.

        return uploaded(self, dtype)

    def foreseeing(self, plain: np.ndarray, squared: np.ndarray) -> "Joined":
        return self.mapped(lambda part: part.foreseeing(plain, squared))

    def glance(self) -> np.ndarray:
        if not self.is_streamed:
            return super().glance()
        glances = [part.glance() for part in self.parts]
        count = min(map(len, glances))
        return self.in_order([rows[:count] for rows in glances])

    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = zip(self.parts, self.by_part(np.arange(self.shape[1])), strict=True)
        found = [(part.gaps(), places) for part, places in pairs]
        rows = np.concatenate([rows for (rows, _), _ in found])
        return rows, np.concatenate([places[own] for (_, own), places in found])

    def filled(self, values: np.ndarray) -> "Joined":
        return self.mapped(lambda part, own: part.filled(own), self.by_part(values))

    def mapped(self, change: Callable[..., Matrix], *others: Sequence[Any]) -> "Joined":
        """The matrix of `change(part, *items)`, with one item of each of `others`."""
        return Joined(tuple(map(change, self.parts, *others)), self.order)

    def by_part(self, values: np.ndarray) -> list[np.ndarray]:
        """Values on a last axis over the columns, split among the parts."""
        spread = np.zeros((*values.shape[:-1], self._edges[-1]), values.dtype)
        spread[..., self.order] = values
        return np.split(spread, self._edges[1:-1], axis=-1)

    def in_order(self, values: Sequence[np.ndarray], dtype: Any = None) -> np.ndarray:
        """The inverse of `by_part`."""
        return np.concatenate(values, axis=-1, dtype=dtype).take(self.order, axis=-1)

    @functools.cached_property
    def _edges(self) -> np.ndarray:
        return np.cumsum([0, *(part.shape[1] for part in self.parts)])

    def _located(self, indices: np.ndarray) -> Iterator[tuple[Matrix, Any, Any]]:
        """Each part with any of these columns, their places in `indices` and in it."""
        places = self.order[indices]
        for part, first in zip(self.parts, self._edges, strict=False):
            at = np.flatnonzero((places >= first) & (places < first + part.shape[1]))
            if at.size:
                yield part, at, places[at] - first
