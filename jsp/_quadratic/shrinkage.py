"""How far to trust a Gram matrix whose number of samples is not known.

Its Cholesky pivots bound that number from below: on n samples, the earlier inputs
explain a share i/n of the i-th by chance. Where so few samples would give correlations
of the size seen, they are taken for noise, in the manner of Ledoit and Wolf (2004).
"""

import jax.numpy as jnp
from jax import Array

from jsp._utils.numerics import divide

# Correlations that stand well above the noise get the least damping.
LEAST_DAMPING, _MOST_DAMPING = 0.025, 3.0
# This much on the diagonal outweighs rounding, and ten times it counts as a pivot of 0.
_JITTER = 1e-3
_FEWEST_INPUTS = 16  # Fewer inputs give too few correlations to tell chance from truth.
# An input counts as faint if it adds less than this share of what the median one adds.
_FAINT = 0.05


def samples(correlations: Array, live: Array) -> Array:
    """About the fewest samples that could have given the `live` inputs' matrix."""
    diagonal = jnp.eye(len(live), dtype=bool)
    factor = jnp.linalg.cholesky(jnp.where(diagonal, 1 + _JITTER, correlations))
    pivots = jnp.diagonal(factor) ** 2 / (1 + _JITTER)
    rank = jnp.sum(live & (pivots > 10 * _JITTER))
    last = live & (8 * jnp.cumsum(live) > 7 * live.sum())
    # A matrix that rounding left indefinite gives NaN, and is taken as it is.
    found = rank / jnp.maximum(1 - jnp.mean(pivots, where=last), 0)
    return jnp.where((found > 0) & (live.sum() >= _FEWEST_INPUTS), found, jnp.inf)


def damping(correlations: Array, live: Array, samples: Array) -> Array:
    pairs = live[:, None] & live[None] & ~jnp.eye(len(live), dtype=bool)
    seen = jnp.mean(jnp.abs(correlations), where=pairs) ** 2
    by_chance = 2 / (jnp.pi * (samples - 0.5))
    # Correlations far below chance show many samples too, as where inputs are copies.
    noise = divide(jnp.minimum(seen, by_chance), jnp.maximum(seen, by_chance))
    # The cube leaves a moderate share alone, since `samples` is only a lower bound.
    odds = jnp.nan_to_num(noise**3 / (1 - noise))
    return jnp.clip(odds, LEAST_DAMPING, _MOST_DAMPING)


def pooled_norms(norms: Array, samples: Array, damping: Array) -> Array:
    """The norms, pulled together by as much as a handful of samples scatters them."""
    squares = (norms / norms.max()) ** 2
    by_chance = 2 / (samples + 2) * jnp.mean(squares**2)
    pull = jnp.minimum(divide(by_chance, jnp.var(squares)), 1)
    pooled = norms.max() * jnp.sqrt(squares + pull * (squares.mean() - squares))
    is_handful = (2 * samples < len(norms)) & (damping > 1)
    return jnp.where(is_handful, pooled, norms)


def without_faint(correlations: Array, terms: Array) -> Array:
    """The correlations, scaled down for inputs that add next to nothing to the outputs.

    Such an input is often a unit that hardly fired on the samples. A fit would give it
    a huge weight, which ruins the outputs when it does fire.

    Args:
        correlations: Those of the inputs.
        terms: Each weight times its input's norm, of shape (inputs, outputs).
    """
    sizes = jnp.nan_to_num(jnp.abs(terms), posinf=0).max(axis=1)
    typical = jnp.nanmedian(jnp.where(sizes > 0, sizes, jnp.nan))
    trust = jnp.where(sizes < _FAINT * typical, sizes / (_FAINT * typical), 1)
    return correlations * trust[:, None] * trust[None]
