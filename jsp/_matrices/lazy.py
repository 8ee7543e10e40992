"""`LazyMatrix`: what `jsp.matrices` returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jsp._matrices import ids
from jsp._matrices.joined import Joined
from jsp._matrices.protocol import Matrix
from jsp._matrices.streaming.streamed import Streamed
from jsp._utils import checks

# Arrays with an entry for each row, or for each column.
Records = dict[str, np.ndarray]

_MOST_DENSE = 2**28  # The entries that `np.asarray` may ask for: 2 GB in float64.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LazyMatrix:
    """A matrix that stays where it is stored, with a row for each sample.

    The functions of `jsp.matrices` make one. It is an X for the losses, the estimators
    and `sharding.place`. `X[rows]` and `X[rows, columns]` take slices, indices, masks
    or columns' names, and read nothing. `X @ theta` and `r @ X` are NumPy products, and
    `np.asarray(X)` reads the entries, up to 2²⁸ of them. A pickle holds a .bed file's
    path, but all of a memory map's entries.

    Attributes:
        shape: The numbers of samples and of columns. A factor is one column.
        names: The columns' names. A column with none is "x" and its position.
        chromosomes: Each variant's, as text; "" for a column that is no variant. This
            attribute and the following ones are None without a PLINK file.
        positions: Each variant's position in base pairs, and otherwise 0.
        alleles: The allele whose copies each variant counts, which is PLINK's A1.
        other_alleles: PLINK's A2.
        sample_ids: Each sample's id, as text.
        family_ids: Each sample's family.
        phenotypes: The last column of the .fam file, with NaN for −9 and for text.

    Examples:
        >>> import jsp, numpy as np
        >>> X = jsp.matrices.lazy(np.arange(6).reshape(3, 2))
        >>> X[1:].shape, X[1:] @ np.ones(2)
        ((2, 2), array([5., 9.]))
    """

    __module__ = "jsp.matrices"

    _parts: tuple[Any, ...]  # Matrices and tables, side by side.
    _names: np.ndarray  # None for a column with no name.
    _variants: Records | None = None
    _samples: Records | None = None
    _files: tuple[str, ...] = ()

    ndim = 2
    __array_priority__ = 100  # NumPy then leaves `r @ X` to this class.

    @classmethod
    def _of(cls, part: Matrix) -> "LazyMatrix":
        return cls((part,), np.full(part.shape[1], None))

    @property
    def shape(self) -> tuple[int, int]:
        return self._parts[0].shape[0], self._names.size

    @property
    def names(self) -> np.ndarray:
        names, unnamed = self._names.copy(), np.flatnonzero(np.equal(self._names, None))  # type: ignore[call-overload]
        names[unnamed] = [f"x{j}" for j in unnamed]
        return names

    chromosomes = property(lambda self: _field(self._variants, "chromosome"))
    positions = property(lambda self: _field(self._variants, "position"))
    alleles = property(lambda self: _field(self._variants, "allele"))
    other_alleles = property(lambda self: _field(self._variants, "other_allele"))
    sample_ids = property(lambda self: _field(self._samples, "id"))
    family_ids = property(lambda self: _field(self._samples, "family"))
    phenotypes = property(lambda self: _field(self._samples, "phenotype"))

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<LazyMatrix of shape {self.shape}{self._whence}>"

    def __getitem__(self, key: Any) -> "LazyMatrix":
        keys = key if isinstance(key, tuple) else (key, ...)
        if len(keys) != 2:
            raise IndexError(
                f"X takes an index of rows and one of columns, got {key!r}"
            )
        if isinstance(keys[1], Sequence | np.ndarray) or hasattr(keys[1], "iloc"):
            keys = keys[0], self._by_name(keys[1])
        rows, columns = map(_positions, keys, self.shape, ("rows", "columns"))
        X = self if columns is None else self._with_columns(columns)
        if rows is None:
            return X
        parts = tuple(_rows_of(part, rows) for part in X._parts)
        return dataclasses.replace(X, _parts=parts, _samples=taken(X._samples, rows))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        n, d = self.shape
        if n * d > _MOST_DENSE:
            raise ValueError(
                f"X{self._whence} would take {8e-9 * n * d:.1f} GB as an array. Pass "
                "it to jsp as it is, or take some rows or columns first"
            )
        return np.asarray(self._matrix(), dtype)

    def __matmul__(self, theta: Any) -> np.ndarray:
        theta = self._operand(theta, self.shape[1], 0)
        product = self._matrix().times(theta.reshape(len(theta), -1).T).T
        return product.reshape(-1, *theta.shape[1:])

    def __rmatmul__(self, vectors: Any) -> np.ndarray:
        vectors = self._operand(vectors, self.shape[0], -1)
        product = self._matrix().correlate(np.atleast_2d(vectors))
        return product.reshape(*vectors.shape[:-1], -1)

    @property
    def _whence(self) -> str:
        """Where X comes from, as the end of a phrase."""
        more = len(self._files) - 1
        return (
            f" from {self._files[0]}{f' and {more} more' * (more > 0)}"
            if self._files
            else ""
        )

    def _spans(self) -> list[np.ndarray]:
        """The positions of each part's columns."""
        ends = np.cumsum([part.shape[1] for part in self._parts])
        return np.split(np.arange(ends[-1]), ends[:-1])

    def _matrix(self) -> Matrix:
        """X as a matrix of the engine, if all its columns are numbers."""
        from jsp._matrices import inputs  # That module imports this one.

        parts = [inputs.as_matrix(inputs.checked_matrix(part)) for part in self._parts]
        return Joined.of(parts, self._spans())

    def _check_rows(self, name: str, values: Any) -> None:
        """Refuse values that are for other samples than X's, or in another order."""
        n = self.shape[0]
        shape = values.shape if hasattr(values, "shape") else np.shape(values)
        if shape and shape[0] != n:
            raise ValueError(
                f"{name} has {shape[0]} rows, but X{self._whence} has {n} samples. "
                "X[rows] takes some of them"
            )
        if self._samples is not None:
            ids.check(f"{name} and X{self._whence}", values, self._samples["id"])

    def _by_name(self, columns: Any) -> Any:
        """The positions of the columns, if they are named."""
        if not len(columns) or not all(isinstance(each, str) for each in columns):
            return columns
        names = [columns] if isinstance(columns, str) else list(columns)
        return checks.named_positions("the index", names, self.names.tolist())

    def _with_columns(self, columns: np.ndarray) -> "LazyMatrix":
        starts = np.array([span[0] for span in self._spans() if span.size])
        owners = starts.searchsorted(columns, "right") - 1
        runs = np.split(np.arange(columns.size), np.flatnonzero(np.diff(owners)) + 1)
        parts = tuple(
            _columns_of(self._parts[i], columns[run] - starts[i])
            for run in runs
            for i in owners[run[:1]]
        )
        return dataclasses.replace(
            self,
            _parts=parts or (_columns_of(self._parts[0], columns),),
            _names=self._names[columns],
            _variants=taken(self._variants, columns),
        )

    def _operand(self, value: Any, length: int, axis: int) -> np.ndarray:
        if checks.is_traced(value):
            raise TypeError(
                "a LazyMatrix is multiplied in NumPy. For JAX, pass it to a loss of "
                "jsp.losses, or to jsp.sharding.place for a loss of your own"
            )
        array = np.asarray(value, float)
        if array.ndim not in (1, 2) or array.shape[axis] != length:
            raise ValueError(
                f"cannot multiply X of shape {self.shape} by {array.shape}"
            )
        return array


def taken(records: Records | None, at: np.ndarray) -> Records | None:
    return None if records is None else {k: values[at] for k, values in records.items()}


def column_names(table: Any) -> Sequence[Any] | None:
    """The names of a pandas, polars or Arrow table's columns, and otherwise None."""
    names = getattr(table, "column_names", getattr(table, "columns", None))
    return None if isinstance(table, Matrix) else names


def _field(records: Records | None, name: str) -> np.ndarray | None:
    return None if records is None else records[name].copy()


def _positions(key: Any, length: int, what: str) -> np.ndarray | None:
    """The positions that one index picks, or None for all in their order."""
    if key is ... or (isinstance(key, slice) and key == slice(None)):
        return None
    index = key if isinstance(key, slice) else np.asarray(key)
    if not isinstance(index, slice):
        index = index if index.size else index.astype(int)
        if index.ndim != 1 or index.dtype.kind not in "biu":
            raise IndexError(
                f"X's {what} are taken by a slice, a list of positions or a mask, "
                f"got {key!r}"
            )
    return np.arange(length)[index]


def _rows_of(part: Any, rows: np.ndarray) -> Any:
    return (
        part.take(rows) if isinstance(part, Matrix) else _cut(part, rows, slice(None))
    )


def _columns_of(part: Any, columns: np.ndarray) -> Any:
    if isinstance(part, Matrix):
        return (
            part.view(columns, is_shared=True)
            if isinstance(part, Streamed)
            else part.subset(columns)
        )
    return _cut(part, slice(None), columns)


def _cut(table: Any, rows: Any, columns: Any) -> Any:
    if hasattr(table, "iloc"):
        return table.iloc[rows, columns]
    import narwhals.stable.v2 as nw  # It comes with the estimators' extra.

    return nw.from_native(table, eager_only=True)[rows, columns].to_native()
