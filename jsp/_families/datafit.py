"""The part of a loss that depends on the data, as a function of the predictors."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jsp._families.arrays import Values, matmul, namespace, one_hot
from jsp._utils.trees import PyTree

if TYPE_CHECKING:
    from jsp._families.family import Formula

Pair = tuple[Values, Values]  # One array like η, and one like the free parameters.


class Datafit:
    """g(η, free): η is (outputs, samples), and `free` a vector of further parameters.

    A subclass is a pytree that holds its data, in NumPy or in JAX. In NumPy, `losses`,
    `gradient` and `diagonal` also take a first axis over several models.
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
    def separable(self) -> bool:
        """Whether there is no free parameter, and `diagonal` is the whole Hessian."""
        return False

    @property
    def column_work(self) -> int | None:
        """The cost of `hessian_times` for one column, if `diagonal` is a mere guess."""
        return None

    @property
    def start(self) -> Values:
        """Where the free parameters start."""
        return np.zeros(0)

    @property
    def row_shares(self) -> Values:
        """Each row's weight over the sum of the weights, as a vector."""
        raise NotImplementedError

    def value(self, eta: Values, free: Values) -> Values:
        raise NotImplementedError

    def losses(self, eta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Terms on a last axis that add up to `value`, less a constant.

        Independent outputs have one term each: half the output's mean deviance.
        """
        if eta.ndim == 3:
            return np.array(
                [self.losses(*each) for each in zip(eta, free, strict=True)]
            )
        return np.array([self.value(eta, free)])

    def by_output(self) -> list["Datafit"] | None:
        """One datafit for each output, if g is their sum."""
        return None

    def smoothings(self, eta: np.ndarray) -> Iterator["Datafit"]:
        """Smooth datafits for Newton's method to minimise in turn, ever nearer g."""
        yield self

    def gradient(self, eta: Values, free: Values) -> Pair:
        raise NotImplementedError

    def scores(self, eta: Values, free: Values, columns: Values) -> Values:
        """Each row's term in the gradient of one output's coefficients of `columns`.

        The terms of independent rows must be independent, at least in the limit.
        """
        return self.gradient(eta, free)[0] * columns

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
        """The Hessian in each output's coefficients of `columns`, then in `free`."""
        xp, outputs, spare = namespace(eta), len(eta), free.size
        if outputs == 1 and not spare:
            output = xp.zeros(len(columns), int)
            return self.hessian_among(eta, free, columns, output, columns[:, :0])
        output = xp.repeat(xp.arange(outputs), len(columns))
        tiled = xp.pad(xp.tile(columns, (outputs, 1)), ((0, spare), (0, 0)))
        picks = xp.eye(len(tiled), spare, -output.size, dtype=eta.dtype)
        return self.hessian_among(eta, free, tiled, xp.pad(output, (0, spare)), picks)

    def completed(self, eta: np.ndarray) -> np.ndarray:
        """η with any terms that the datafit itself solves for."""
        return eta

    def steady(self, eta: np.ndarray, free: np.ndarray) -> tuple["Datafit", float]:
        """A datafit and a radius, for the proofs.

        While no predictor or free parameter moves further than the radius, g's Hessian
        is at least half of that datafit's here. A radius of 0 claims nothing.
        """
        return self, 0.0

    def shifted(self, free: Values, shift: Values) -> Values:
        """The free parameters that undo adding `shift` to η, if `absorbs_shifts`."""
        return free

    def literal(self) -> "Datafit":
        """The datafit that a call of the loss reports. Solvers may smooth it."""
        return self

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

    formula: "Formula"
    y: Values  # (outputs, samples)
    shares: Values  # (1, samples), summing to 1.

    @property
    def quadratic(self) -> bool:
        return self.formula.quadratic

    @property
    def well_behaved(self) -> bool:
        return self.formula.smooth

    @property
    def separable(self) -> bool:
        return not self.formula.coupled

    @property
    def row_shares(self) -> Values:
        # Shares that were stored in float32 do not quite sum to 1.
        return self.shares[0] / self.shares.sum()

    def value(self, eta: Values, free: Values) -> Values:
        return (self.shares * self.formula.value(eta, self.y)).sum()

    def losses(self, eta: np.ndarray, free: np.ndarray) -> np.ndarray:
        return self.formula.deviance(eta, self.y) @ self.shares[0]

    def by_output(self) -> list[Datafit] | None:
        if self.formula.coupled:
            return None

        def formula(k: int) -> "Formula":
            """A setting that is an array has a row for each output."""
            return jax.tree.map(lambda a: a[k] if np.ndim(a) else a, self.formula)

        return [Rowwise(formula(k), y[None], self.shares) for k, y in enumerate(self.y)]

    def smoothings(self, eta: np.ndarray) -> Iterator[Datafit]:
        for formula in self.formula.smoothings(eta, self.y, self.shares):
            yield Rowwise(formula, self.y, self.shares)

    def gradient(self, eta: Values, free: Values) -> Pair:
        return self.shares * self.formula.slope(eta, self.y), free

    def steady(self, eta: np.ndarray, free: np.ndarray) -> tuple[Datafit, float]:
        formula, radius = self.formula.steady()
        return Rowwise(formula, self.y, self.shares), radius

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

    def hessian(self, eta: Values, free: Values, columns: Values) -> Values:
        if namespace(eta) is not np:
            return super().hessian(eta, free, columns)
        # Each product has the form A Aᵀ, of which NumPy computes only half.
        roots = np.sqrt(self._curvature(eta))[:, None] * columns
        if len(eta) == 1:
            return roots[0] @ roots[0].T
        size = len(eta) * len(columns)
        hessian = np.zeros((size, size))
        if (coupling := self.formula.coupling(eta)) is not None:
            coupled = (coupling * np.sqrt(self.shares))[:, None] * columns
            coupled = coupled.reshape(size, eta.shape[1])
            hessian -= coupled @ coupled.T
        blocks = np.einsum("kakb->kab", hessian.reshape(2 * roots.shape[:2]))
        blocks += roots @ roots.swapaxes(1, 2)
        return hessian


def within_outputs(curvature: Values, columns: Values, output: Values) -> Values:
    """`hessian_among` where the Hessian in η is diagonal."""
    if len(curvature) == 1:
        return matmul(columns * curvature, columns.T)
    hessian = matmul(columns * curvature[output], columns.T)
    return namespace(hessian).where(output[:, None] == output[None], hessian, 0)
