"""Anything with a shape and slices, as a store: a memory map, zarr or h5py."""

import copy
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from jsp._matrices.protocol import glanced
from jsp._matrices.streaming.store import Store, runs
from jsp._utils import checks

# A chunked array is read in bands of whole chunks, of at least the first of these sizes
# in bytes. Chunks that would make a band pass the second are read more than once.
_BAND_BYTES = 2**22, 2**27
_KEPT_BYTES = 2**28  # Picking a few columns can take a whole pass, so they are kept.
_MARKERS = -128, -127, 127, 255  # In one byte beside calls, these mean missing.
_MANY_CALLS = 1000  # Among fewer entries, one odd value may well be a count.


class Sliced(Store):
    """An array of shape (samples, features), whose missing entries equal `missing`."""

    def __init__(self, array: Any, missing: float | None = None) -> None:
        stored = _numbers(array[:1, :1]).dtype.newbyteorder("=")
        is_float = jnp.issubdtype(stored, jnp.floating)
        n, d = map(int, array.shape)
        super().__init__(
            (n, d), np.float32 if stored.itemsize < 4 + is_float else float
        )
        self._array, self._stored, self._missing = array, stored, missing
        self.label, self.column_bytes = "X", n * stored.itemsize
        self.is_finite = not is_float
        self._is_checked = missing != missing or stored.kind == "b"
        if not is_float and missing != missing:
            self._missing = None
        elif missing is not None and not is_float and not _holds(stored, missing):
            raise ValueError(
                f"missing={missing!r} cannot occur in X, whose dtype is {stored}"
            )
        self.encoding = (
            None if is_float or stored.itemsize > 2 else (stored, self._missing)
        )
        self.has_gaps = self._missing is not None
        self._given_fill: np.ndarray | None = None
        self._band: tuple[int, Any] = -1, None
        self._kept: dict[int, np.ndarray] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_band": (-1, None), "_kept": {}}

    @np.errstate(over="ignore", invalid="ignore")  # Later checks name such a column.
    def decode(
        self, raw: np.ndarray, columns: np.ndarray, less: np.ndarray, out: Any = None
    ) -> np.ndarray:
        block = np.empty_like(raw, less.dtype) if out is None else out
        block[...] = raw
        if self._missing is not None:
            fill = self.fill[columns, None].astype(less.dtype)
            np.copyto(block, fill, where=self._is_missing(raw))
        if less.any():
            block -= less[:, None]
        return block

    def on_rows(self, raw: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return raw[:, rows]

    def filled(self, columns: np.ndarray, values: np.ndarray) -> Store:
        if self._missing is not None:
            return self
        other = copy.copy(self)
        Store.__init__(other, self.shape, self.dtype)
        other._missing, other._given_fill = np.nan, np.zeros(self.shape[1])
        other._given_fill[columns] = values
        return other

    def _is_missing(self, raw: np.ndarray) -> np.ndarray:
        """NaN is missing too, once any code is."""
        if self.is_finite:
            return raw == self._missing
        return (raw != raw) | (raw == np.array(self._missing).astype(raw.dtype))

    def _read(self, columns: np.ndarray, keep: bool) -> np.ndarray:
        if not keep:
            return self._fetch(columns)
        kept = self._kept
        if (len(kept) + columns.size) * self.column_bytes > _KEPT_BYTES:
            self._kept = kept = {}
        if new := [j for j in columns.tolist() if j not in kept]:
            fetched = np.ascontiguousarray(self._fetch(np.array(new)))
            kept.update(zip(new, fetched, strict=True))
        return np.array([kept[j] for j in columns.tolist()])

    def _fetch(self, columns: np.ndarray) -> np.ndarray:
        array, pieces = self._array, runs(columns)
        if isinstance(array, np.ndarray) and len(pieces) > 1:
            return np.asarray(array[:, columns], self._stored).T
        if not hasattr(array, "chunks"):
            blocks = [self._slice(first, length) for _, first, length in pieces]
        else:
            width = self._band_width()
            bands = np.split(columns, np.flatnonzero(np.diff(columns // width)) + 1)
            blocks = [self._in_band(own, width) for own in bands]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def _slice(self, first: int, length: int) -> np.ndarray:
        """A copy, since the rows of a view may lie too far apart for the cache."""
        last = min(first + length, self.shape[1])
        return _numbers(self._array[:, first:last]).astype(self._stored).T

    def _band_width(self) -> int:
        least, most = (max(size // self.column_bytes, 1) for size in _BAND_BYTES)
        chunks = self._array.chunks
        chunk = self.shape[1] if chunks is None else int(np.max(chunks[1]))
        return min(-(-least // chunk) * chunk, most)

    def _in_band(self, columns: np.ndarray, width: int) -> np.ndarray:
        """Columns of one band, which is kept, since the next are likely in it too."""
        first, band = self._band
        if first != columns[0] // width * width:
            first = int(columns[0]) // width * width
            self._band = first, band = first, self._slice(first, width)
        return band[columns - first]

    @np.errstate(all="ignore")
    def _survey(self, raw: np.ndarray, columns: np.ndarray) -> None:
        if not self._is_checked:
            # The first block of floats stands for all, since few floats are calls.
            own = raw if self._missing is None else raw[~self._is_missing(raw)]
            self._is_checked = question_markers(own) or not self.is_finite
        if self._given_fill is not None:
            self.fill[columns] = self._given_fill[columns]
        elif self._missing is not None:
            absent = self._is_missing(raw)
            observed = raw.shape[1] - absent.sum(axis=1)
            # Measured from one of its values, a constant column's mean is exact.
            first = raw[np.arange(len(raw)), absent.argmin(axis=1)].astype(self.dtype)
            first[(observed == 0) | self.is_finite] = 0
            moved = raw - first[:, None] if first.any() else raw
            totals = np.where(absent, moved.dtype.type(0), moved).sum(1, dtype=float)
            self.fill[columns] = first + totals / np.maximum(observed, 1)
            self.unobserved[columns] = observed == 0
            if not self.is_finite:
                self.is_whole[columns] = (absent | (raw == np.rint(raw))).all(axis=1)
        some = raw[:, glanced(raw.shape[1])]
        glance = self.decode(some, columns, np.zeros(len(raw), self.dtype))
        self.glance[:, columns] = glance.T
        median = np.sort(glance)[:, glance.shape[1] // 2]
        self.origin[columns] = np.where(np.isfinite(median), median, 0)


def question_markers(entries: np.ndarray) -> bool:
    """Refuse, or warn of, calls with a code for missing. Returns whether it warned."""
    if not entries.size:
        return False
    low, high = entries.min().item(), entries.max().item()
    odd = low if low < 0 else high
    is_marker = entries.itemsize == 1 and odd in _MARKERS
    # Small counts reach 3 and more, and calls that are centred run from −1 to 1.
    is_odd = (odd >= 9 or odd < -1 or (odd, high) == (-1, 2)) and (
        entries.size >= _MANY_CALLS
    )
    if not (is_marker or is_odd) or (low < 0 and high > 2):
        return False
    counts = [np.count_nonzero(entries == value) for value in (0, 1, 2)]
    rest = entries.size - sum(counts) - np.count_nonzero(entries == odd)
    if rest and is_marker:  # There may be a second code, such as −9.
        second = entries[entries != odd].min()
        rest -= np.count_nonzero(entries == second) * (second < 0)
    if rest > 0 or not counts[1]:
        return False
    message = (
        f"X holds calls of 0, 1 and 2, and also the value {odd:g}. If {odd:g} marks a "
        f"missing call, pass jsp.matrices.lazy(X, missing={odd:g}), with no other such "
        "code in X. If it is a real value, pass jsp.matrices.lazy(X, missing=np.nan)"
    )
    if is_marker:
        raise ValueError(message)
    warnings.warn(f"{message}.", stacklevel=2)
    return True


def _holds(dtype: np.dtype, value: float) -> bool:
    with np.errstate(invalid="ignore"):
        return bool(np.array(value).astype(dtype) == np.array(value))


def _numbers(block: Any) -> np.ndarray:
    array = np.asarray(checks.complete("X", block))
    if not checks.is_real(array.dtype):
        raise TypeError(f"X must hold real numbers, got dtype {array.dtype}")
    return array
