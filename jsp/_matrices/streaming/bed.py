"""The calls in a PLINK 1 .bed file: two bits each, and variant after variant."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jsp._matrices.protocol import glanced
from jsp._matrices.streaming.store import Store, runs

HEADER = b"\x6c\x1b\x01"  # The magic number, and then 1 for variant-major order.
PACKED = "packed"  # The `encoding` of these stores.
MISSING = 1  # The code of a missing call.
COPIES = np.array([2, 0, 1, 0])  # Of the first allele, for each code.

_SHIFTS = np.arange(0, 8, 2, dtype=np.uint8)
_CODES = np.arange(256)[:, None] >> _SHIFTS & 3  # Each byte's four samples.
# For each byte, its copies in the low half of an integer, and its missing calls above.
_TALLIES = COPIES[_CODES].sum(axis=1) + ((_CODES == MISSING).sum(axis=1) << 32)
_IS_CODE = _CODES.ravel() == np.arange(4)[:, None]
_LOOKUPS = 2**15  # Bytes and table rows that are worked on at a time, within the cache.


class Bed(Store):
    """A .bed file whose header and size have been checked."""

    encoding, is_finite, has_gaps = PACKED, True, True

    def __init__(self, path: Path, shape: tuple[int, int]) -> None:
        super().__init__(shape, np.float32)
        self._path, self.label = path.absolute(), str(path)
        self.column_bytes = -(-shape[0] // 4)
        self._stamp = _stamp(path.stat())

    def decode(
        self, raw: np.ndarray, columns: np.ndarray, less: np.ndarray, out: Any = None
    ) -> np.ndarray:
        """Each variant gets a table of the four values that each byte stands for."""
        values = COPIES - less[:, None].astype(float)
        values[:, MISSING] += self.fill[columns]
        values, is_code = values.astype(less.dtype), _IS_CODE.astype(less.dtype)
        block = np.empty(4 * raw.size, less.dtype) if out is None else out
        block = block.reshape(*raw.shape, 4)
        step = max(_LOOKUPS // (raw.shape[1] + 256), 1)
        firsts = 256 * np.arange(step)[:, None]
        for i in range(0, len(raw), step):
            some = raw[i : i + step]
            tables = (values[i : i + step] @ is_code).reshape(-1, 4)
            # In its default mode, `take` would write to a buffer first.
            tables.take(some + firsts[: len(some)], 0, block[i : i + step], "wrap")
        return block.reshape(len(raw), 4 * raw.shape[1])

    def on_rows(self, raw: np.ndarray, rows: np.ndarray) -> np.ndarray:
        codes = np.pad(unpacked(raw, rows), ((0, 0), (0, -rows.size % 4)))
        return np.bitwise_or.reduce([codes[:, i::4] << _SHIFTS[i] for i in range(4)])

    def _read(self, columns: np.ndarray, keep: bool) -> np.ndarray:
        # The file is not mapped, since its pages would count as the process's memory.
        raw = np.empty((columns.size, self.column_bytes), np.uint8)
        with self._path.open("rb") as file:
            if _stamp(os.fstat(file.fileno())) != self._stamp:
                raise ValueError(f"{self.label} has changed since it was opened")
            for at, first, length in runs(columns):
                file.seek(len(HEADER) + first * self.column_bytes)
                file.readinto(raw[at : at + length].data)
        if used := self.shape[0] % 4:  # The spare bits become calls with no copy.
            raw[:, -1] |= 0xFF << 2 * used & 0xFF
        return raw

    def _survey(self, raw: np.ndarray, columns: np.ndarray) -> None:
        n, step = self.shape[0], max(_LOOKUPS // raw.shape[1], 1)
        parts = (raw[i : i + step] for i in range(0, len(raw), step))
        tallies = np.concatenate([_TALLIES.take(part).sum(axis=1) for part in parts])
        observed = n - (tallies >> 32)
        self.fill[columns] = mean = (tallies & 0xFFFFFFFF) / np.maximum(observed, 1)
        self.unobserved[columns], self.origin[columns] = observed == 0, mean.round()
        codes = unpacked(raw, glanced(n)).T
        self.glance[:, columns] = np.where(codes == MISSING, mean, COPIES[codes])


def unpacked(raw: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The codes of some samples."""
    return raw.take(rows // 4, axis=1) >> _SHIFTS[rows % 4] & 3


def _stamp(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns
