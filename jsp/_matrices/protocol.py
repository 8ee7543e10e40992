"""What both engines may ask of a matrix, however it is stored."""

from collections.abc import Iterator
from typing import Any

import numpy as np

Values = Any  # A NumPy or JAX array, as the matrix holds.

BLOCK = 2**17  # Entries that are worked on at a time, so that they stay in cache.
_NARROWEST = 16  # Columns in a block. Fewer would waste most of each cache line read.
MOST_DECODED = 2**25  # The entries of a streamed matrix that may be held as floats.
_GLANCE = 24  # Rows that show a column's usual values.
_SPARSE_COST = 16  # In JAX, a sparse entry takes as long to read as so many dense ones.


class Matrix:
    """X, n × d. A storage gives the methods that raise here, and inherits the others.

    Its arrays are NumPy's or JAX's, and its kernels follow them. Operands and results
    have a row for each vector, so columns come out as rows. Products are made in X's
    own precision.
    """

    shape: Any
    is_sparse: Any = False  # Whether a column takes far less than n entries.
    is_contiguous: Any = True  # Whether products can read the entries where they lie.
    is_streamed: Any = False  # Whether each product decodes X anew, as from a file.
    is_finite: Any = False  # Whether the storage rules out NaN and infinities.

    @property
    def dtype(self) -> np.dtype:
        raise NotImplementedError

    @property
    def stored(self) -> int:
        """The number of entries held."""
        return self.shape[0] * self.shape[1]

    def times(self, coef: Values) -> Values:
        """X times each row of `coef`. In JAX it is differentiable."""
        raise NotImplementedError

    def times_sparse(self, coef: Values) -> Values:
        """`times`, for a `coef` that uses few columns."""
        return self.times(coef)

    def correlate(self, rows: Values) -> Values:
        """Xᵀ times each row. In NumPy, `rows` may be a SciPy CSR array."""
        raise NotImplementedError

    def correlate_squares(self, rows: Values) -> Values:
        """`correlate`, with the entries of X squared."""
        raise NotImplementedError

    def columns(self, indices: Values, dtype: Any = float) -> Values:
        """Columns, copied dense. JAX keeps X's dtype, and reads zeros past the end."""
        raise NotImplementedError

    # A loss centres its matrix, and moves it to a device, by the next three methods.

    def far_means(self) -> Values:
        """Each column's shift by the rule in `centring`. It carries no gradient."""
        raise NotImplementedError

    def less(self, shift: Values) -> "Matrix":
        """X − shift, subtracted entry by entry so that no digits cancel."""
        raise NotImplementedError

    def on_device(self, dtype: np.dtype) -> "Matrix":
        """The matrix in JAX arrays of that dtype. A shift is taken before the cast."""
        raise NotImplementedError

    @property
    def pass_cost(self) -> int:
        """The number of dense entries that JAX reads in the time of one product."""
        return self.stored * (_SPARSE_COST if self.is_sparse else 1)

    # Only the NumPy engine, whose shapes may vary, calls the remaining methods.

    @property
    def work(self) -> int:
        """The multiplications in one product with a vector."""
        return self.stored + sum(self.shape) * self.is_sparse

    def take(self, rows: np.ndarray) -> "Matrix":
        """The matrix of some rows."""
        raise NotImplementedError

    def subset(self, indices: np.ndarray, dtype: Any = None) -> "Matrix":
        """The matrix of some distinct columns, by default in X's precision."""
        raise NotImplementedError

    def decoded(self, indices: np.ndarray) -> "Matrix":
        """`subset`, for many products. A streamed X is decoded once, if that fits."""
        fits = self.is_streamed and indices.size * self.shape[0] <= MOST_DECODED
        return self.subset(indices, self.dtype if fits else None)

    def calls(self) -> np.ndarray:
        """A mask of the columns of whole numbers, with their means in their gaps."""
        return np.zeros(self.shape[1], bool)

    def origin(self) -> np.ndarray:
        """Any shift that brings the far columns near zero."""
        return self.far_means()

    def foreseeing(self, plain: np.ndarray, squared: np.ndarray) -> "Matrix":
        """X, ready for `correlate` and `correlate_squares` with these rows.

        A streamed matrix makes all those products in one pass.
        """
        return self

    def glance(self) -> np.ndarray:
        """A few rows, in float64."""
        return np.asarray(self.take(glanced(self.shape[0])))

    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the entries that are NaN."""
        raise NotImplementedError

    def filled(self, values: np.ndarray) -> "Matrix":
        """The matrix with each column's value in place of its NaNs."""
        raise NotImplementedError

    def column_blocks(self, indices: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """Some columns in parts, each with its positions in `indices`.

        A part is a float64 array, or a SciPy CSR array if X is sparse.
        """
        for at in chunks(indices.size, self.shape[0]):
            yield at, self.columns(indices[at])

    def squares(self, weights: np.ndarray) -> np.ndarray:
        """Each column's weighted sum of squares."""
        return self.correlate_squares(weights[None])[0]

    def gram(
        self, weights: np.ndarray, indices: np.ndarray | None = None
    ) -> np.ndarray:
        """Xᵀ diag(weights) X, or its rows at `indices`."""
        indices = np.arange(self.shape[1]) if indices is None else indices
        rows = np.empty((indices.size, self.shape[1]), self.dtype)
        for at, block in self.column_blocks(indices):
            weighted = block * weights
            is_dense = isinstance(weighted, np.ndarray)
            rows[at] = self.correlate(weighted if is_dense else weighted.tocsr())
        return rows

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.columns(np.arange(self.shape[1]), dtype or float).T


def glanced(rows: int) -> np.ndarray:
    """A few of that many rows, evenly spaced."""
    return np.arange(0, rows, max(rows // _GLANCE, 1))


def chunks(columns: int, rows: int) -> list[np.ndarray]:
    """The positions of that many columns, in runs that take little memory if dense."""
    width = max(BLOCK // rows, _NARROWEST)
    return [np.arange(i, min(i + width, columns)) for i in range(0, columns, width)]
