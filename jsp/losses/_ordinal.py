"""The loss of ordinal regression."""

from typing import Any

from jax.typing import ArrayLike

from jsp._families.ordinal import Ordinal
from jsp._matrices import checked_matrix
from jsp.losses import _inputs
from jsp.losses._callable import Loss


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

    A level with no row is best given no probability. At either end of the scale, its
    cut point starts 10⁴ away from the others. Between them, `solve` gives it a width
    of 10⁻⁴.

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
    X = checked_matrix(X, y=y)
    datafit = Ordinal.of(y, n_levels, weights, X.shape)
    return _inputs.linear_loss(X, datafit, 1, ridge)
