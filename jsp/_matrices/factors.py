"""The indicators of factors' levels, stored as one code for each row and factor."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jsp._matrices.protocol import Matrix

REFERENCE, UNSEEN = -1, -2  # The codes of the levels that have no column.


@dataclasses.dataclass(frozen=True)
class Factors(Matrix):
    """Indicator columns, in NumPy only. Only `times` and `columns` take unseen levels.

    Attributes:
        codes: (rows, factors): the column that is 1, `REFERENCE` or `UNSEEN`.
        factor_of: Each column's factor.
        fill: What each column holds where its factor's level is unseen; at first NaN.
    """

    codes: np.ndarray
    factor_of: np.ndarray
    fill: Any = np.nan

    is_sparse = True

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), self.factor_of.size

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float)

    @property
    def stored(self) -> int:
        return self.codes.size

    def _indicators(self) -> Any:
        """X as a SciPy CSR array, after a column for each of the two other codes."""
        import scipy.sparse  # At the top, this would be a third of `import jsp`.

        (n, d), count = self.shape, self.codes.shape[1]
        entries = np.ones(n * count), self.codes.ravel() + 2, np.arange(n + 1) * count
        return scipy.sparse.csr_array(entries, (n, d + 2))

    def times(self, coef: np.ndarray) -> np.ndarray:
        eta = (self._indicators() @ np.pad(coef, ((0, 0), (2, 0))).T).T
        unseen = self.codes == UNSEEN
        for factor in np.flatnonzero(unseen.any(axis=0)):
            average = (coef * self.fill)[:, self.factor_of == factor].sum(axis=1)
            eta[:, unseen[:, factor]] += average[:, None]
        return eta

    def correlate(self, rows: Any) -> np.ndarray:
        sums = rows @ self._indicators()
        return (sums if isinstance(sums, np.ndarray) else sums.toarray())[:, 2:]

    correlate_squares = correlate

    def columns(self, indices: np.ndarray, dtype: Any = float) -> np.ndarray:
        codes = self.codes.T[self.factor_of[indices]]
        fill = np.broadcast_to(self.fill, self.factor_of.shape)[indices, None]
        return np.where(codes == UNSEEN, fill, codes == indices[:, None]).astype(dtype)

    def take(self, rows: np.ndarray) -> "Factors":
        return dataclasses.replace(self, codes=self.codes[rows])

    def subset(self, indices: np.ndarray, dtype: Any = None) -> "Factors":
        factors, factor_of = np.unique(self.factor_of[indices], return_inverse=True)
        recoded = np.full(self.shape[1] + 2, REFERENCE, np.int32)
        recoded[indices], recoded[UNSEEN] = np.arange(indices.size), UNSEEN
        fill = np.broadcast_to(self.fill, self.factor_of.shape)[indices]
        return Factors(recoded[self.codes[:, factors]], factor_of, fill)

    def column_blocks(self, indices: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        yield np.arange(indices.size), self.subset(indices)._indicators().T.tocsr()[2:]

    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """An unseen level counts as a gap in one of its factor's columns."""
        rows, factors = np.nonzero(self.codes == UNSEEN)
        return rows, np.unique(self.factor_of, return_index=True)[1][factors]

    def filled(self, values: np.ndarray) -> "Factors":
        return dataclasses.replace(self, fill=values)

    def as_seen_in(self, other: "Factors") -> "Factors":
        """The matrix with each level that `other` lacks marked as unseen."""
        seen = np.zeros(self.shape[1] + 2, bool)
        seen[other.codes] = True
        has_reference = (other.codes == REFERENCE).any(axis=0)
        kept = np.where(self.codes == REFERENCE, has_reference, seen[self.codes])
        return dataclasses.replace(self, codes=np.where(kept, self.codes, UNSEEN))
