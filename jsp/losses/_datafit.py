"""The part of a loss that depends on the data, as a function of the predictors."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jsp._base.trees import PyTree
from jsp.losses._arrays import Values, matmul, namespace, one_hot
from jsp.losses._formulas import Formula

Pair = tuple[Values, Values]  # One array like η, and one like the free parameters.


class Datafit:
    """g(η, free): η is (outputs, samples), and `free` a vector of further parameters.

    A subclass is a pytree that holds its data, in NumPy or in JAX.
    """

    absorbs_shifts: ClassVar[bool] = False  # If so, X's columns may be centred.

    @property
    def quadratic(self) -> bool:
        """Whether the Hessian is known to be constant."""
        return False

    @property
    def well_behaved(self) -> bool:
        """Whether g is known to be convex, with a continuous gradient."""
        return False

    @property
    def column_work(self) -> int | None:
        """The cost of `hessian_times` for one column, if `diagonal` is a mere guess."""
        return None

    @property
    def start(self) -> Values:
        """Where the free parameters start."""
        return np.zeros(0)

    def value(self, eta: Values, free: Values) -> Values:
        raise NotImplementedError

    def gradient(self, eta: Values, free: Values) -> Pair:
        raise NotImplementedError

    def diagonal(self, eta: Values, free: Values) -> Pair:
        """The Hessian's diagonal."""
        raise NotImplementedError

    def hessian_times(self, eta: Values, free: Values, directions: Pair) -> Pair:
        """The Hessian times each of several directions, stacked on a first axis."""
        raise NotImplementedError

    def hessian_among(
        self, eta: Values, free: Values, columns: Values, output: Values, picks: Values
    ) -> Values:
        """The Hessian of parameters that move the predictors and the free parameters.

        Parameter p moves the predictor of `output[p]` by `columns[p]`, and the free
        parameters by `picks[p]`.
        """
        moves = one_hot(output, len(eta), eta.dtype)[:, :, None] * columns[:, None]
        changes, free_changes = self.hessian_times(eta, free, (moves, picks))
        moves, changes = (a.reshape(len(a), eta.size) for a in (moves, changes))
        hessian = matmul(changes, moves.T)
        return hessian + matmul(free_changes, picks.T) if free.size else hessian

    def hessian(self, eta: Values, free: Values, columns: Values) -> Values:
        """Over each output's coefficients of `columns` in turn, then the free ones."""
        xp, outputs, spare = namespace(eta), len(eta), free.size
        output = xp.repeat(xp.arange(outputs), len(columns))
        tiled = xp.pad(xp.tile(columns, (outputs, 1)), ((0, spare), (0, 0)))
        picks = xp.eye(len(tiled), spare, -output.size, dtype=eta.dtype)
        return self.hessian_among(eta, free, tiled, xp.pad(output, (0, spare)), picks)

    def shifted(self, free: Values, shift: Values) -> Values:
        """The free parameters that undo adding `shift` to η, if `absorbs_shifts`."""
        return free

    def template(self) -> PyTree:
        """`start` in the form that the user sees, or None if it is empty."""
        return self.start if self.start.size else None

    def promoted(self, dtype: np.dtype) -> "Datafit":
        return cast_floats(self, dtype)


def cast_floats(tree: PyTree, dtype: np.dtype) -> PyTree:
    def cast(leaf: Any) -> Any:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if is_float else leaf

    return jax.tree.map(cast, tree)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rowwise(Datafit):
    """The weighted mean of one formula over the samples."""

    formula: Formula
    y: Values  # (outputs, samples)
    shares: Values  # (1, samples), summing to 1.

    @property
    def quadratic(self) -> bool:
        return self.formula.quadratic

    @property
    def well_behaved(self) -> bool:
        return self.formula.smooth

    def value(self, eta: Values, free: Values) -> Values:
        return (self.shares * self.formula.value(eta, self.y)).sum()

    def gradient(self, eta: Values, free: Values) -> Pair:
        return self.shares * self.formula.slope(eta, self.y), free

    def _curvature(self, eta: Values) -> Values:
        return self.formula.weighted_curvature(eta, self.y, self.shares)

    def diagonal(self, eta: Values, free: Values) -> Pair:
        curvature, coupling = self._curvature(eta), self.formula.coupling(eta)
        if coupling is not None:
            curvature = curvature - self.shares * coupling**2
        return curvature, free

    def hessian_times(self, eta: Values, free: Values, directions: Pair) -> Pair:
        moves, picks = directions
        changes = self._curvature(eta)[None] * moves
        if (coupling := self.formula.coupling(eta)) is not None:
            along = (coupling[None] * moves).sum(axis=1, keepdims=True)
            changes = changes - (self.shares * coupling)[None] * along
        return changes, picks

    def hessian_among(
        self, eta: Values, free: Values, columns: Values, output: Values, picks: Values
    ) -> Values:
        hessian = within_outputs(self._curvature(eta), columns, output)
        if (coupling := self.formula.coupling(eta)) is not None:
            coupled = columns * coupling[output]
            hessian = hessian - matmul(coupled * self.shares, coupled.T)
        return hessian


def within_outputs(curvature: Values, columns: Values, output: Values) -> Values:
    """`hessian_among` where the Hessian in η is diagonal."""
    if len(curvature) == 1:
        return matmul(columns * curvature, columns.T)
    hessian = matmul(columns * curvature[output], columns.T)
    return namespace(hessian).where(output[:, None] == output[None], hessian, 0)
