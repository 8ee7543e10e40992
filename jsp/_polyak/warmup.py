"""Lowering the sparsity level gradually, from all units to s.

Thresholding a dense start at once fixes most of the support by magnitude alone. If
units leave a few at a time, those that stay can adapt first. The schedule is the cubic
that is usual in pruning networks: it drops units quickly at first, and slowly near s.
"""

import jax.numpy as jnp
from jax import Array

from jsp.structures._layout import Layout


def level(layout: Layout, s: Array, steps: Array, length: Array) -> Array:
    """s + (units − s)(1 − `steps` / `length`)³, rounded down and shaped like s."""
    sizes = jnp.asarray(layout.budgets.sizes)
    surplus = jnp.maximum((sizes if jnp.ndim(s) else sizes.max()) - s, 0)
    left = jnp.maximum(length - steps, 0).astype(jnp.float32)
    share = left / jnp.maximum(length, 1).astype(jnp.float32)
    return s + (surplus.astype(jnp.float32) * share**3).astype(jnp.int32)
