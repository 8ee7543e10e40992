"""What a loss may ask of its matrix."""

from typing import Protocol

import numpy as np
from jax import Array


class Design(Protocol):
    """X, n × d. Operands and results have one row per output."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def stored(self) -> int:
        """The number of entries held."""

    @property
    def pass_cost(self) -> int:
        """The number of dense entries that take as long to read as all of X."""

    @property
    def cheap_rows(self) -> bool:
        """Whether `correlate` takes many rows in little more time than one."""

    def times(self, coef: Array) -> Array:
        """X times each row of `coef`. Differentiable."""

    def times_sparse(self, coef: Array) -> Array:
        """The same, reading only the features that `coef` uses."""

    def correlate(self, rows: Array) -> Array:
        """Xᵀ times each row."""

    def correlate_squares(self, rows: Array) -> Array:
        """The same, with X's entries squared."""

    def columns(self, indices: Array) -> Array:
        """Those features as dense rows; zeros for an index out of range."""
