"""X for the solver: standardised, in the precision that it needs, and padded."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jsp._base.snapshots import aligned_empty
from jsp.estimators._data import copies, moments
from jsp.estimators._data.moments import Moments
from jsp.estimators._data.task import Sample, Settings

SMALL_TABLE = 512, 64  # All tables up to this shape share one compilation, in float64.
_LARGE_TABLE = 2**21  # Entries. From here, padding costs more than a rare compilation.
_FEWEST_ENTRIES = 4096
_EXACT_ENTRIES = 2**20  # Held in float64 at a time.


class Form(NamedTuple):
    """What a compilation depends on. Only sparse matrices count their entries."""

    rows: int
    columns: int
    entries: int
    precise: bool  # Whether it is in float64.

    @classmethod
    def holding(cls, X: Any, precise: bool) -> "Form":
        n, d = X.shape
        small = n <= SMALL_TABLE[0] and d <= SMALL_TABLE[1]
        n, d = SMALL_TABLE if small else (n, d)
        bits = 5 if n * d >= _LARGE_TABLE and not sparse.issparse(X) else 3
        precise |= small or jax.dtypes.canonicalize_dtype(float) == np.float64
        return cls(_round_up(n, bits), _round_up(d, bits), 0, precise)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64 if self.precise else np.float32)


@dataclasses.dataclass(frozen=True)
class Columns:
    """The columns of a sample, which the solver sees as (X − centre) / scale.

    Attributes:
        features: Those columns, as the rows of an array or a CSR matrix.
        usable: False for constant columns and spare copies, which it sees as zeros.
        original: For each column, the one of which it is a copy, or else itself.
        collinear: The indices of the columns that others very nearly explain.
    """

    X: Any
    shares: np.ndarray
    centred: bool
    form: Form
    moments: Moments
    features: Any
    usable: np.ndarray
    original: np.ndarray
    collinear: np.ndarray
    _buffer: np.ndarray | None
    _known: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)

    def exact(self, indices: np.ndarray) -> tuple[np.ndarray, Moments]:
        """These standardised columns as dense rows in float64, with their moments."""
        known = self._known  # Neighbouring sizes share most of their columns.
        if len(known) * len(self.shares) > _EXACT_ENTRIES:
            known.clear()
        if new := [i for i in indices.tolist() if i not in known]:
            block, found = moments.exactly(self.X[:, new], self.shares, self.centred)
            known.update(zip(new, np.column_stack([block, *found]), strict=True))
        n = len(self.shares)
        rows = np.array([known[i] for i in indices.tolist()]).reshape(-1, n + 3)
        return rows[:, :n], Moments(*rows[:, n:].T.copy())

    def padded(self) -> Any:
        """Xᵀ in a buffer for JAX to adopt, or X as CSC with `form.entries` entries."""
        if self._buffer is not None:
            return self._buffer
        entries, (rows, columns, count, _) = self.features.tocoo(), self.form
        column, row = np.divmod(np.arange(count - entries.nnz), rows)
        data = np.append(entries.data, np.zeros(row.size, entries.dtype))
        at = np.append(entries.col, row), np.append(entries.row, columns + column)
        return sparse.csc_array((data, at), (rows, columns + -(-count // rows)))


def standardise(
    sample: Sample, settings: Settings, least: Form | None = None
) -> Columns:
    """The columns, in a form that is at least `least`."""
    X, shares, centred = sample.X, sample.shares, settings.centred
    form, buffer = Form.holding(X, settings.precise), None
    form = least if least is not None else form
    probes = copies.probes(shares)
    if sparse.issparse(X):
        X = sparse.csc_array(X, dtype=np.float64, copy=True)
        X.sum_duplicates()
        X.eliminate_zeros()
        features, found = moments.of_sparse(X, shares, centred)
        entries = _round_up(max(features.nnz, _FEWEST_ENTRIES), 3)
        form = form._replace(entries=max(entries, form.entries))
        prints = features @ probes - centred * np.outer(
            features @ shares, probes.sum(0)
        )
    else:
        (n, d), buffer = X.shape, aligned_empty(form[1::-1], form.dtype)
        features = buffer[:d, :n]
        found = moments.into(features, X, shares, centred)
        buffer[d:], buffer[:d, n:] = 0, 0
        prints = features @ probes.astype(form.dtype)

    pairs = copies.close_pairs(prints, found.scale > 0)
    suspects, position = np.unique(pairs, return_inverse=True)
    prints = prints[suspects].astype(np.float64)
    if buffer is not None and not form.precise:
        step = max(_EXACT_ENTRIES // len(shares), 1)
        for i in range(0, suspects.size, step):
            block = moments.exactly(X[:, suspects[i : i + step]], shares, centred)[0]
            prints[i : i + step] = block @ probes
    original = copies.originals(prints, suspects, settings)
    usable = copies.usable(found.scale > 0, original, settings)
    collinear = np.union1d(
        copies.nearly_equal(pairs, prints[position.reshape(pairs.shape)]),
        copies.nearly_dependent(X, np.flatnonzero(usable), centred),
    )
    if collinear.size and not form.precise:
        del features, buffer
        return standardise(sample, settings, form._replace(precise=True))

    if buffer is None:
        features.data *= np.repeat(usable, np.diff(features.indptr))
        features = features.astype(form.dtype, copy=False)
    else:
        features[~usable] = 0
    collinear = np.unique(original[collinear])
    return Columns(
        X, shares, centred, form, found, features, usable, original, collinear, buffer
    )


def _round_up(count: int, bits: int) -> int:
    """To a multiple of 32 with at most that many significant bits."""
    step = max(32, 2 ** (int(count).bit_length() - bits))
    return -(-count // step) * step
