"""What rounding hides from the search: small gains, and columns that nearly repeat.

Columns are taken at unit length here. A column's own part is what remains of it after
projecting out the support, which is a combination of columns with some coefficients c.
Rounding moves each column by about ε, and so moves the own part by about ε‖c‖.

From the columns, the own part's squared length is therefore known to (ε‖c‖)². From the
Hessian, whose entries are themselves off by ε, it is known only to ε‖c‖².
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jsp._utils.numerics import matmul

# A number is trusted once it is this many times its rounding error.
MARGIN = 32
# Precision limits a result if it may hide this share of the loss.
TOLERANCE = 1e-3


def resolution(dtype: DTypeLike) -> float:
    """The least share of its inputs' size at which a difference is trusted."""
    return MARGIN * float(jnp.finfo(dtype).eps)


def is_coarse(own: Array, least: Array | float) -> Array:
    """Whether an own curvature, trusted from `least` on, has under three digits."""
    return ~(own * TOLERANCE * MARGIN >= least)


def term_sizes(diagonal: Array, z: Array) -> Array:
    """T = ½ Σ Hⱼⱼ zⱼ², which is what the fit would explain if no columns cancelled."""
    return matmul((jnp.abs(diagonal) * z).ravel(), z.ravel()) / 2


def cancellation(loss: Array, terms: Array, samples: float) -> Array:
    """The error in a loss f that comes from rounding the predictors.

    Take f = ‖r‖² / 2n. A residual is a sum of terms xᵢⱼ zⱼ whose squares add up to 2T
    on average, so it is off by some δᵢ of about ε √(2T) / 2. That changes f by
    Σ rᵢ δᵢ / n + ‖δ‖² / 2n. The δᵢ are independent, so the first part has a standard
    deviation of ε √(f T / n), and the second is ε² T / 4. This allows for two standard
    deviations, and four times the second part.
    """
    eps = jnp.finfo(loss.dtype).eps
    return eps * (2 * jnp.sqrt(jnp.abs(loss) / samples) * jnp.sqrt(terms) + eps * terms)


def loss_error(loss: Array, first_loss: Array, terms: Array, samples: float) -> Array:
    """The least change in the loss that counts as a gain. It defines `CONVERGED`.

    Each of two losses that are compared is off by ε f from its own sum, beside the
    `cancellation`. A loss with no minimum would decay to zero for ever, so f counts as
    at least a small share of the first loss.
    """
    smallest = TOLERANCE * jnp.minimum(jnp.abs(first_loss), 1)
    summing = jnp.finfo(loss.dtype).eps * (2 * jnp.abs(loss) + smallest)
    return summing + cancellation(loss, terms, samples)


def is_zero(loss: Array, terms: Array) -> Array:
    """Whether the residuals are no larger than a few roundings of their terms."""
    eps = jnp.finfo(loss.dtype).eps
    return jnp.abs(loss) <= (4 * eps) ** 2 * terms
