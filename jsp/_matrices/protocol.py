"""What a loss may ask of its matrix."""

from typing import Any, Protocol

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
    def cheap_rows(self) -> bool:
        """Whether `correlate` takes many rows in little more time than one."""

    def times(self, coef: Array) -> Array:
        """X times each row of `coef`. Differentiable."""

    def times_sparse(self, coef: Array) -> Array:
        """The same, reading only the features that `coef` uses."""

    def scratch(self) -> Any:
        """A fresh pytree for `times_kept`, or None where nothing is worth keeping."""

    def times_kept(self, coef: Array, scratch: Any) -> tuple[Array, Any]:
        """`times_sparse`, for a support that changes little from one call to the next.

        Pass each call the scratch that the last gave back. The product does not depend
        on it, not even in the last bit.
        """

    def correlate(self, rows: Array) -> Array:
        """Xᵀ times each row."""

    def correlate_squares(self, rows: Array) -> Array:
        """The same, with X's entries squared."""

    def columns(self, indices: Array) -> Array:
        """Those features as dense rows; zeros for an index out of range."""
