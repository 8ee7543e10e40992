"""The protocol between solvers and losses."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

from jax import Array


class Root(NamedTuple):
    """The Hessian among some parameters, as `vectors` `vectors`ᵀ + diag(`ridge`)."""

    vectors: Array
    ridge: Array


class Roots(NamedTuple):
    """The Hessian's square root at one point.

    Attributes:
        exists: False where the loss curves downwards.
        at: Gives the root among the parameters at some indices.
    """

    exists: Array | bool
    at: Callable[[Array], Root]


class Restriction(Protocol):
    """The loss as a function of z, the values at a few indices. All else is zero.

    An index out of range is padding, with zero gradient and curvature.
    """

    def value_and_grad(self, z: Array) -> tuple[Array, Array]: ...

    def hessian(self, z: Array) -> Array: ...

    def roots(self, z: Array) -> Roots | None:
        """The Hessian's square root at z, or None unless the objective `has_root`."""

    def full_grad(self, z: Array) -> Array:
        """The gradient with respect to every parameter."""

    def full_hessian_rows(self, z: Array) -> Array:
        """The whole Hessian's rows at the indices."""


class OnColumns(Protocol):
    """A loss on Xθ as a function of z, the values at a few indices of a sparse θ."""

    def evaluate(self, z: Array) -> tuple[Array, Array, Any]:
        """The value, the gradient in z, and a residual that `gradient` can take."""

    def gradient(self, residual: Any) -> Array:
        """The gradient at every other index, as a whole vector, from all of X."""


@runtime_checkable
class OnMatrix(Protocol):
    """An objective that spends its time on products with one matrix."""

    @property
    def design(self) -> Any:
        """X, or None if `on_columns` would not give the same loss."""

    @property
    def predictors(self) -> int:
        """The number of linear predictors of each sample."""

    def on_columns(self, indices: Array) -> OnColumns: ...


class Objective(Protocol):
    """A loss over the flat parameter vector."""

    @property
    def work(self) -> int:
        """Roughly the multiplications in one gradient, were the data dense."""

    @property
    def quadratic(self) -> bool:
        """Whether the Hessian is known to be constant."""

    @property
    def well_behaved(self) -> bool:
        """Whether the loss is known to be convex, with a continuous gradient."""

    @property
    def outputs(self) -> int:
        """The number of outputs that `single_output` stands for."""

    @property
    def cheap_diagonal(self) -> bool:
        """Whether the Hessian's diagonal and blocks are worth renewing as θ moves."""

    @property
    def has_root(self) -> bool:
        """Whether the Hessian comes from columns that a restriction can give."""

    def enter(self, x: Array) -> Array:
        """The user's parameters, in the coordinates that the other methods take.

        Only intercepts and the like change, never an entry that a structure limits.
        """

    def leave(self, x: Array) -> Array:
        """The inverse of `enter`."""

    def single_output(self) -> "Objective | None":
        """The loss of one output, if several outputs share one constant Hessian.

        The flat vector is then a table of (that loss's parameters, outputs).
        """

    def affords_rows(self, count: int) -> bool:
        """Whether `count` rows from `full_hessian_rows` are worth their time."""

    def value_and_grad(self, x: Array) -> tuple[Array, Array]: ...

    def hessian_diagonal(self, x: Array) -> Array | None:
        """The Hessian's diagonal, or None if it costs too much."""

    def hessian_blocks(self, x: Array, members: Array) -> Array | None:
        """The Hessian's block for each row of `members`, or None if too costly."""

    def restrict(self, indices: Array, tail: int = 0) -> Restriction:
        """The loss of the values at `indices`.

        The first `tail` indices must be the flat vector's last positions, in order.
        """
