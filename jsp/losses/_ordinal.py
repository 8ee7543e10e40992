"""Ordinal regression by proportional odds."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jsp._base import checks
from jsp._matrices import checked_matrix, dtype_for
from jsp.losses import _inputs, _levels
from jsp.losses._arrays import Values, matmul, namespace, sigmoid, softplus
from jsp.losses._callable import Loss
from jsp.losses._datafit import Datafit, Pair
from jsp.losses._levels import Levels

# Whatever the coefficients, the best gap between a level's cut points is at least
# log(1 + its share). So the barrier can turn into a parabola well below that share.
_BARRIER_END = 0.25


def ordinal(
    X: Any,
    y: ArrayLike,
    *,
    n_levels: int | None = None,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
) -> Loss:
    """Ordinal regression by proportional odds, P(y ≤ k) = σ(cₖ − η).

        ℓ = −log(σ(c_y − η) − σ(c_(y−1) − η))

    θ is `Affine(coef, intercept)`, whose `intercept` holds the cut points c. They are
    neither thresholded nor penalised, and `zeros()` starts them at the best values for
    zero coefficients. Where cut points nearly meet or cross, the loss is continued so
    that it stays finite and convex: its minimum always has them in order.

    Args:
        X: (n, d): dense, sparse, or sharded.
        y: (n,): integers, whose distinct values are the levels, or an ordered pandas
            category. There can be at most 256 levels.
        n_levels: Says that the levels are 0, …, n_levels − 1, of which some may have
            no row. It is needed if `y` is traced.
        weights: (n,), non-negative.
        ridge: The strength of the penalty ridge ‖coef‖² / 2.

    Returns:
        The weighted mean of ℓ, plus the penalty.

    Raises:
        TypeError: If `y` is text or a category with no order.
        ValueError: If `y` holds other than integers, fewer than two levels or too many,
            or if shapes disagree.

    Examples:
        >>> from jsp.losses import ordinal
        >>> loss = ordinal([[0.0], [1.0], [2.0]], [1, 2, 3])
        >>> print(loss.zeros().intercept.round(2), f"{loss(loss.zeros()):.4f}")
        [-0.69  0.69] 1.0986
    """
    X = checked_matrix(X)
    datafit = Ordinal.of(y, n_levels, weights, X.shape)
    return _inputs.linear_loss(X, _inputs.stored(datafit, dtype_for(X)), 1, ridge)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ordinal(Datafit):
    """With cut points b < a, σ(a − η) − σ(b − η) = σ(a − η) σ(η − b) (1 − exp(b − a)).

    So the loss is two logistic terms for each row, and a barrier on each level's gap.
    """

    levels: Levels

    absorbs_shifts = True

    @classmethod
    def of(
        cls,
        y: Any,
        n_levels: int | None = None,
        weights: Any = None,
        shape: tuple[int, ...] | None = None,
    ) -> "Ordinal":
        """In float64 NumPy, unless an argument is traced. `shape` is that of X."""
        shape = shape or np.shape(checks.as_array(y, "y"))[:1]
        return cls(_levels.of(y, n_levels, weights, shape))

    @property
    def well_behaved(self) -> bool:
        return True

    @property
    def start(self) -> Values:
        return self.levels.start

    def shifted(self, free: Values, shift: Values) -> Values:
        return free + shift

    def _margins(self, eta: Values, free: Values) -> Values:
        """η − a and b − η, as (..., 2, n), from (..., 1, n) and (..., cuts)."""
        sides = self.levels.sides
        cuts = matmul(free, sides.reshape(len(sides), -1))
        return self._signs(eta) * (eta - cuts.reshape(*free.shape[:-1], 2, -1))

    def _signs(self, like: Values) -> Values:
        return np.array([1, -1], like.dtype).reshape(*[1] * (like.ndim - 2), 2, 1)

    def _collect(self, per_margin: Values, per_gap: Values) -> Pair:
        """The transpose of `_margins` and `_gaps`."""
        sides, signed = self.levels.sides, self._signs(per_margin) * per_margin
        flat = signed.reshape(*signed.shape[:-2], -1)
        by_rows = matmul(flat, sides.reshape(len(sides), -1).T)
        by_gaps = matmul(per_gap, self.levels.gaps.T)
        return signed.sum(axis=-2, keepdims=True), by_gaps - by_rows

    def _gaps(self, free: Values) -> Values:
        return matmul(free, self.levels.gaps)

    def _gap_terms(self, free: Values) -> tuple[Values, Values, Values]:
        """Each gap's term of the loss, with its first and second derivatives."""
        levels, xp, gap = self.levels, namespace(free), self._gaps(free)
        shares, pull = levels.gap_shares, levels.pull
        end = xp.where(shares > 0, _BARRIER_END * shares, 1)
        inside = xp.where(gap < end, end, gap)
        short, mass, off = gap - inside, -xp.expm1(-inside), gap - levels.targets
        odds = xp.exp(-inside) / mass
        curvature = shares * odds * (1 + odds)
        barrier = short * (curvature * short / 2 - shares * odds) - shares * xp.log(
            mass
        )
        slope = curvature * short - shares * odds
        return barrier + pull * off**2 / 2, slope + pull * off, curvature + pull

    def value(self, eta: Values, free: Values) -> Values:
        rows = self.levels.shares * softplus(self._margins(eta, free))
        return rows.sum() + self._gap_terms(free)[0].sum()

    def gradient(self, eta: Values, free: Values) -> Pair:
        slopes = self.levels.shares * sigmoid(self._margins(eta, free))
        return self._collect(slopes, self._gap_terms(free)[1])

    def _curvatures(self, eta: Values, free: Values) -> Pair:
        margins = self._margins(eta, free)
        rows = self.levels.shares * sigmoid(margins) * sigmoid(-margins)
        return rows, self._gap_terms(free)[2]

    def diagonal(self, eta: Values, free: Values) -> Pair:
        levels, (rows, gaps) = self.levels, self._curvatures(eta, free)
        by_rows = (levels.sides * rows[None]).sum(axis=(1, 2))
        return rows.sum(axis=0, keepdims=True), by_rows + matmul(levels.gaps**2, gaps)

    def hessian_times(self, eta: Values, free: Values, directions: Pair) -> Pair:
        rows, gaps = self._curvatures(eta, free)
        per_margin = rows[None] * self._margins(*directions)
        return self._collect(per_margin, gaps[None] * self._gaps(directions[1]))
