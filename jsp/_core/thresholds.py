"""Thresholding operators: keep the s largest magnitudes, and maybe shrink them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jsp._base import checks, numerics
from jsp._base.trees import Packing, PyTree, as_floats
from jsp._core import selection

Threshold = Callable[[Any, Any], Any]

_NEWTON_STEPS = 6  # Enough for float64: see `_lq_factor`.


def hard_threshold(x: PyTree, s: ArrayLike) -> PyTree:
    """Keep the s entries of largest magnitude and zero the rest.

    `x` is an array or a pytree, and s counts over all its leaves. Among equal
    magnitudes the lowest index wins. A traced s is clipped to 0..d.

    >>> print(hard_threshold([3.0, -5.0, 4.0], 2))
    [ 0. -5.  4.]
    """
    return _hard(as_floats("x", x), checks.count("s", s))


def reciprocal_threshold(x: PyTree, s: ArrayLike, c: ArrayLike = 0.0) -> PyTree:
    """Keep the s largest entries, each z as sign(z) (|z| + √(z² − τ²(1 − c²))) / 2.

    τ is the largest magnitude dropped. `c` lies in [0, 1]: 0 is the paper's operator,
    1 is `hard_threshold`, and s*/s has the least relative concavity.

    >>> print(reciprocal_threshold([3.0, -5.0, 0.0], 1))
    [ 0.  -4.5  0. ]
    """
    c = checks.setting("c", c, lambda c: (c >= 0) & (c <= 1), "in [0, 1]")
    return _reciprocal(as_floats("x", x), checks.count("s", s), c)


def lq_threshold(x: PyTree, s: ArrayLike, q: ArrayLike = 2 / 3) -> PyTree:
    """Keep the s largest entries, shrunk by the ℓq penalty that just drops the rest.

    A kept z becomes sign(z) τ u, where τ is the largest magnitude dropped, u is the
    larger root of |z|/τ = u + K u^(q−1), K = q (2 − 2q)^(1−q) / (2 − q)^(2−q), and
    0 < q < 1.

    >>> print(lq_threshold([2.0, 2.0], 1).round(3))
    [1. 0.]
    """
    q = checks.setting("q", q, lambda q: (q > 0) & (q < 1), "in (0, 1)")
    return _lq(as_floats("x", x), checks.count("s", s), q)


def _shrink(x: PyTree, s: Array, factor: Callable[[Array], ArrayLike]) -> PyTree:
    """Scale each kept entry z by `factor(τ / |z|)`: a ratio cannot overflow."""
    packing = Packing.of(x)
    vector = packing.pack(x)
    magnitudes = jnp.abs(vector)
    kept = selection.largest(magnitudes, s)
    tau = jnp.max(jnp.where(kept, 0, magnitudes))
    ratio = numerics.ratio(tau, jnp.where(kept, magnitudes, 0))
    return packing.unpack(jnp.where(kept, vector * factor(ratio), 0))


@jax.jit
def _hard(x: PyTree, s: Array) -> PyTree:
    return _shrink(x, s, lambda _: 1.0)


@jax.jit
def _reciprocal(x: PyTree, s: Array, c: Array) -> PyTree:
    def factor(ratio: Array) -> Array:
        slack = jnp.asarray(c, ratio.dtype) * ratio
        return (1 + numerics.sqrt((1 - ratio) * (1 + ratio) + slack**2)) / 2

    return _shrink(x, s, factor)


@jax.jit
def _lq(x: PyTree, s: Array, q: Array) -> PyTree:
    return _shrink(x, s, lambda ratio: _lq_factor(ratio, jnp.asarray(q, ratio.dtype)))


def _lq_factor(ratio: Array, q: Array) -> Array:
    """The larger root of w + K ratio^(2−q) w^(q−1) = 1.

    Right of that root the left side is convex with a slope between 1/2 and 1, so
    Newton's method from w = 1 descends to it quickly.
    """
    weight = q * (2 - 2 * q) ** (1 - q) / (2 - q) ** (2 - q)
    weight = weight * jnp.where(ratio > 0, jnp.where(ratio > 0, ratio, 1) ** (2 - q), 0)

    def newton(_: int, w: Array) -> Array:
        penalty = weight * w ** (q - 1)
        return w - (w + penalty - 1) / (1 + (q - 1) * penalty / w)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.ones_like(ratio))
