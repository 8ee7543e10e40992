"""Where a streamed matrix's entries lie, and what is learnt of each column once."""

from typing import Any

import numpy as np

from jsp._matrices.protocol import glanced


class Store:
    """Encoded columns. A subclass gives the methods that raise here.

    A *raw* block has a row for each column, in the store's own encoding. `fill` and
    the other arrays are valid for the columns that have been read.

    Attributes:
        dtype: The precision of products, which holds every entry but `fill` exactly.
        label: What messages call the store.
        encoding: Equal for stores that a device can decode alike: "packed", or a dtype
            and the code for missing. None if the entries are best held as floats.
        is_finite: Whether the encoding rules out NaN and infinities.
        has_gaps: Whether there is a code for missing.
        is_whole: A mask of the columns whose entries are whole numbers or missing.
        fill: What stands for each column's missing entries: the mean of its others.
        unobserved: A mask of the columns that are wholly missing. Their `fill` is 0.
        origin: A usual value of each column. Products are made with X − origin, so that
            no digits cancel, and a constant column gives exact zeros.
        glance: The `glanced` rows.
    """

    label: str
    encoding: Any
    is_finite: bool
    has_gaps: bool

    def __init__(self, shape: tuple[int, int], dtype: Any) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        n, d = shape
        self.fill, self.origin = np.zeros(d), np.zeros(d, dtype)
        self.glance = np.zeros((glanced(n).size, d), dtype)
        self.unobserved, self._seen = np.zeros((2, d), bool)
        self.is_whole = np.ones(d, bool)

    def read(self, columns: np.ndarray, keep: bool = False) -> np.ndarray:
        """The raw block of some increasing columns. The caller must not write to it.

        `keep` says that these columns are likely to be read again.
        """
        raw = self._read(columns, keep)
        if not self._seen[columns].all():
            self._survey(raw, columns)
            self._seen[columns] = True
        return raw

    def has_read(self, columns: np.ndarray) -> bool:
        return bool(self._seen[columns].all())

    def decode(
        self, raw: np.ndarray, columns: np.ndarray, less: np.ndarray, out: Any = None
    ) -> np.ndarray:
        """The columns as rows, each minus its entry of `less`, in the dtype of that.

        A row may end in a few spare entries. `out` is an earlier result of the same
        shape, to be overwritten: new memory would cost as much as the decoding.
        """
        raise NotImplementedError

    def on_rows(self, raw: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The raw block of only these rows of X."""
        raise NotImplementedError

    def filled(self, columns: np.ndarray, values: np.ndarray) -> "Store":
        """The store with these columns' values in place of NaN."""
        raise NotImplementedError

    def _read(self, columns: np.ndarray, keep: bool) -> np.ndarray:
        raise NotImplementedError

    def _survey(self, raw: np.ndarray, columns: np.ndarray) -> None:
        """Set `fill`, `unobserved`, `origin` and `glance` for these columns."""
        raise NotImplementedError


def runs(columns: np.ndarray) -> list[tuple[int, int, int]]:
    """Each run of consecutive columns: its first position, first column and length."""
    starts = np.flatnonzero(np.diff(columns, prepend=-2) != 1)
    lengths = np.diff(starts, append=columns.size)
    return list(
        zip(starts.tolist(), columns[starts].tolist(), lengths.tolist(), strict=True)
    )
