"""Some rows and columns of a store, as a matrix of the NumPy engine."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jsp._matrices import centring
from jsp._matrices.dense import Dense
from jsp._matrices.protocol import MOST_DECODED, Matrix
from jsp._matrices.streaming import passes
from jsp._matrices.streaming.store import Store
from jsp._utils import progress

# A matrix of up to this many entries is read whole for a fit, in float64.
IN_MEMORY = 2**23
# A subset is decoded up to this many entries, or to the second number if a dtype is
# asked for. A larger subset stays in the store.
_DECODED = 2**21, MOST_DECODED
# This share of a store's rows or columns is picked out before it is decoded.
_FEW = 1 / 8
_TILE = 3 * 2**20  # The entries decoded at a time. Fewer slow the matrix products.
_NARROWEST = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    """Some columns of a store, with all its rows.

    Attributes:
        is_shared: Whether other fits may ask for the same columns.
    """

    store: Store
    columns: np.ndarray
    is_shared: bool = True

    @property
    def identity(self) -> tuple[int, int]:
        return id(self.store), id(self.columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.store.shape[0], self.columns.size

    def raw_blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Positions of columns with their raw blocks, in the order of the store."""
        (n, d), order = self.shape, np.argsort(self.columns, kind="stable")
        width = max(_TILE // n, _NARROWEST)
        keep = d <= _FEW * self.store.shape[1]
        for first in progress.if_slow(
            range(0, d, width), f"reading {self.store.label}"
        ):
            at = order[first : first + width]
            yield at, self.store.read(self.columns[at], keep)

    def tiles(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As `raw_blocks`, decoded and less the origin. Each overwrites the last."""
        tile = np.zeros((0, 0))
        for at, raw in self.raw_blocks():
            own, out = self.columns[at], tile if len(tile) == at.size else None
            tile = self.store.decode(raw, own, self.store.origin[own], out)
            yield at, tile[:, : self.shape[0]]

    def surveyed(self) -> Store:
        """The store, once it has read these columns."""
        if not self.store.has_read(self.columns):
            for _ in self.raw_blocks():
                pass
        return self.store


@dataclasses.dataclass(frozen=True, eq=False)
class Streamed(Matrix):
    """The `rows` of a selection, by default all, less `shift` in each column.

    A pass reads every row of the store, so that samples with other rows can share it.

    Attributes:
        foreseen: Products about the origin, by whether the entries are squared and by
            the vector's bytes.
    """

    source: Selection
    rows: np.ndarray | None = None
    shift: np.ndarray | None = None
    foreseen: dict[tuple[bool, bytes], np.ndarray] | None = None

    is_streamed = True

    @classmethod
    def of(cls, store: Store) -> "Streamed":
        return cls(Selection(store, np.arange(store.shape[1])))

    @property
    def shape(self) -> tuple[int, int]:
        n, d = self.source.shape
        return n if self.rows is None else self.rows.size, d

    @property
    def dtype(self) -> np.dtype:
        return self.source.store.dtype

    @property
    def is_finite(self) -> bool:
        return self.source.store.is_finite

    def times(self, coef: np.ndarray) -> np.ndarray:
        used = np.flatnonzero(coef.any(axis=0))
        eta = np.zeros((len(coef), self.shape[0]))
        for at, block in self.column_blocks(used):
            eta += coef[:, used[at]] @ block
        return eta

    def correlate(self, rows: Any) -> np.ndarray:
        rows = rows if isinstance(rows, np.ndarray) else rows.toarray()
        sums = self._about_origin(rows, rows[:0])[0]
        if (moved := self._moved()).any():
            sums += np.outer(rows.sum(axis=1, dtype=float), moved)
        return sums

    @np.errstate(over="ignore", invalid="ignore")
    def correlate_squares(self, rows: np.ndarray) -> np.ndarray:
        if self.source.store.has_read(self.source.columns) and not self._moved().any():
            return self._about_origin(rows[:0], rows)[1]
        sums, squares = self._about_origin(rows, rows)
        moved = self._moved()
        return squares + moved * (2 * sums + rows.sum(axis=1, keepdims=True) * moved)

    def foreseeing(self, plain: np.ndarray, squared: np.ndarray) -> "Streamed":
        products = np.vstack(self._about_origin(plain, squared))
        foreseen = dict(zip(_keys(plain, squared), products, strict=True))
        return dataclasses.replace(self, foreseen=foreseen)

    def columns(self, indices: np.ndarray, dtype: Any = float) -> np.ndarray:
        block = np.empty((indices.size, self.shape[0]), dtype)
        for at, part in self.column_blocks(indices, dtype):
            block[at] = part
        return block

    def column_blocks(
        self, indices: np.ndarray, dtype: Any = float
    ) -> Iterator[tuple[np.ndarray, Any]]:
        view, dtype = self.view(indices), np.promote_types(dtype, self.dtype)
        source, shift = view.source, np.zeros(indices.size, dtype)
        shift[:] = 0 if view.shift is None else view.shift
        store, rows, n = source.store, self.rows, self.shape[0]
        are_few = n <= _FEW * store.shape[0]
        for at, raw in source.raw_blocks():
            raw = store.on_rows(raw, rows) if rows is not None and are_few else raw
            block = store.decode(raw, source.columns[at], shift[at])
            yield at, block[:, :n] if rows is None or are_few else block.take(rows, 1)

    def far_means(self) -> np.ndarray:
        n, d = self.shape
        sampled, shift = self.take(np.arange(n)[centring.sampled(n)]), np.zeros(d)
        for at, block in sampled.column_blocks(np.arange(d)):
            shift[at] = centring.host_shift(block.T)
        return shift

    def calls(self) -> np.ndarray:
        source, store = self.source, self.source.store
        if store.has_gaps and not store.is_finite:  # Only a pass shows what floats are.
            source.surveyed()
        return store.is_whole[source.columns] & store.has_gaps

    def origin(self) -> np.ndarray:
        """The store's origin, which costs nothing to subtract from any column."""
        self.source.surveyed()
        return self._moved()

    def less(self, shift: np.ndarray) -> "Streamed":
        total = shift if self.shift is None else self.shift + shift
        return dataclasses.replace(self, shift=total)

    def on_device(self, dtype: np.dtype) -> Matrix:
        from jsp._matrices.upload import uploaded  # That module takes this class apart.

        return uploaded(self, dtype)

    def take(self, rows: np.ndarray) -> "Streamed":
        own = rows if self.rows is None else self.rows[rows]
        return Streamed(self.source, own, self.shift)

    def view(self, indices: np.ndarray, is_shared: bool = False) -> "Streamed":
        """The matrix of some columns, none of which is read."""
        shift = None if self.shift is None else self.shift[indices]
        source = Selection(self.source.store, self.source.columns[indices], is_shared)
        return Streamed(source, self.rows, shift)

    def subset(self, indices: np.ndarray, dtype: Any = None) -> Matrix:
        view = self.view(indices)
        if view.stored <= _DECODED[dtype is not None]:
            return Dense(self.columns(indices, dtype or self.dtype))
        return view

    def glance(self) -> np.ndarray:
        """The store's own rows, since picking others would take a pass."""
        rows = self.source.surveyed().glance[:, self.source.columns].astype(float)
        return rows if self.shift is None else rows - self.shift

    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        found = [np.zeros((2, 0), int)]
        every = np.arange(0 if self.is_finite else self.shape[1])
        for at, block in self.column_blocks(every, self.dtype):
            columns, rows = np.nonzero(np.isnan(block))
            found.append(np.array([rows, at[columns]]))
        rows, columns = np.hstack(found)
        return rows, columns

    def filled(self, values: np.ndarray) -> "Streamed":
        if self.is_finite:
            return self
        source = self.source
        values = values if self.shift is None else values + self.shift
        store = source.store.filled(source.columns, values)
        return Streamed(Selection(store, source.columns, False), self.rows, self.shift)

    def _moved(self) -> np.ndarray:
        """X less the source's tiles, in each column."""
        origin = self.source.store.origin[self.source.columns].astype(float)
        return origin if self.shift is None else origin - self.shift

    @np.errstate(over="ignore", invalid="ignore")
    def _about_origin(self, plain: np.ndarray, squared: np.ndarray) -> Any:
        """In one pass, `plain` times X − origin, and `squared` times its squares."""
        known = self.foreseen
        if known and known.keys() >= set(keys := _keys(plain, squared)):
            return np.split(np.array([known[key] for key in keys]), [len(plain)])
        results = passes.products(
            self.source, self._spread(plain), self._spread(squared)
        )
        if self.rows is not None and not self.is_finite:
            # A NaN spoils its column's sum even in a row of no weight.
            spoilt = np.flatnonzero(~np.isfinite(np.vstack(results)).all(axis=0))
            for at, block in self.less(self._moved()).column_blocks(spoilt):
                results[0][:, spoilt[at]] = plain @ block.T
                results[1][:, spoilt[at]] = squared @ np.square(block).T
        return results

    def _spread(self, vectors: np.ndarray) -> np.ndarray:
        """The vectors over all of the store's rows."""
        if self.rows is None:
            return vectors.astype(self.dtype, copy=False)
        spread = np.zeros((len(vectors), self.source.shape[0]), self.dtype)
        for target, vector in zip(spread, vectors, strict=True):
            target[:] = np.bincount(self.rows, vector, target.size)
        return spread


def _keys(plain: np.ndarray, squared: np.ndarray) -> list[tuple[bool, bytes]]:
    kinds = (False, plain), (True, squared)
    return [(kind, row.tobytes()) for kind, rows in kinds for row in rows]


def in_memory_if_small(X: Matrix) -> Matrix:
    """X, or if it is streamed and a pass costs next to nothing, its entries."""
    is_small = X.is_streamed and X.stored <= IN_MEMORY
    return X.subset(np.arange(X.shape[1]), float) if is_small else X
