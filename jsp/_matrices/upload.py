"""Moving a streamed matrix to a device, in its own encoding where that is smaller."""

import collections
from typing import Any

import numpy as np

from jsp._matrices.coded import PER_WORD, Coded
from jsp._matrices.dense import Dense
from jsp._matrices.joined import Joined
from jsp._matrices.protocol import Matrix
from jsp._matrices.streaming.bed import PACKED
from jsp._matrices.streaming.streamed import Streamed
from jsp._utils import snapshots


def uploaded(X: Matrix, dtype: np.dtype) -> Matrix:
    """All of X on the default device."""
    whole = block(X, 0, X.shape[1], dtype, None)
    return whole if isinstance(whole, Coded) else Dense(whole)


def block(X: Matrix, first: int, width: int, dtype: np.dtype, device: Any) -> Any:
    """`width` columns from `first` on a device, as a `Coded` or as rows of floats.

    Columns past the end are zeros. A `Coded` holds the floats of the whole X, so that
    all of its blocks have one shape.
    """
    pieces = _pieces(X)
    wanted = np.arange(first, min(first + width, X.shape[1]))
    if (encoding := _main_encoding(pieces)) is None:
        return snapshots.adopt(_floats(X, wanted, width, dtype), device)

    n, is_packed = X.shape[0], encoding == PACKED
    if is_packed:
        codes = snapshots.aligned_empty((width, -(-n // PER_WORD)), np.uint32)
        raw, missing = codes.view(np.uint8), None
    else:
        raw = codes = snapshots.aligned_empty((width, n), encoding[0])
        missing = None if encoding[1] is None else int(encoding[1])
    raw[:] = 0xFF if is_packed else 0
    fill, shift = np.zeros((2, width), dtype)
    is_coded = np.zeros(X.shape[1], bool)
    for part, places in pieces:
        if _encoding(part) == encoding:
            assert isinstance(part, Streamed)
            is_coded[places] = True
            own = np.flatnonzero(np.isin(places, wanted))
            _copy_codes(part.view(own), places[own] - first, raw, fill, shift)
    places = np.flatnonzero(~is_coded)
    # An eager `shard_map` fails on an empty array, so a placed block gets a spare row.
    height = max(places.size, int(device is not None))
    floats = _floats(X, places, height, dtype)
    places = np.pad(places, (0, height - places.size), constant_values=2**31 - 1)
    arrays = codes, fill, shift, floats, places.astype(np.int32)
    on_device: Any = [snapshots.adopt(array, device) for array in arrays]
    return Coded(*on_device, packed=is_packed, missing=missing)  # type: ignore[misc]


def _pieces(X: Matrix) -> list[tuple[Matrix, np.ndarray]]:
    """The matrices side by side in X, each with the positions of its columns."""
    every = np.arange(X.shape[1])
    if not isinstance(X, Joined):
        return [(X, every)]
    return list(zip(X.parts, X.by_part(every), strict=True))


def _encoding(part: Matrix) -> Any:
    return part.source.store.encoding if isinstance(part, Streamed) else None


def _main_encoding(pieces: list[tuple[Matrix, np.ndarray]]) -> Any:
    """The encoding that most columns have. Columns of any other become floats."""
    widths = collections.Counter[Any]()
    for part, places in pieces:
        widths[_encoding(part)] += places.size
    return widths.most_common(1)[0][0]


def _floats(X: Matrix, columns: np.ndarray, height: int, dtype: np.dtype) -> np.ndarray:
    rows = snapshots.aligned_empty((height, X.shape[0]), dtype)
    rows[columns.size :] = 0
    for at, part in X.column_blocks(columns):
        rows[at] = part if isinstance(part, np.ndarray) else part.toarray()
    return rows


def _copy_codes(
    X: Streamed, to: np.ndarray, raw: np.ndarray, fill: np.ndarray, shift: np.ndarray
) -> None:
    store, rows = X.source.store, X.rows
    if rows is not None and np.array_equal(rows, np.arange(store.shape[0])):
        rows = None
    for at, own in X.source.raw_blocks():
        own = own if rows is None else store.on_rows(own, rows)
        raw[to[at], : own.shape[1]] = own
    fill[to] = store.fill[X.source.columns]
    shift[to] = 0 if X.shift is None else X.shift
