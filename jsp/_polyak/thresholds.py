"""Thresholding operators: keep the s largest magnitudes, and maybe shrink them."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jsp._polyak import selection
from jsp._utils import checks, numerics
from jsp._utils.trees import Packing, PyTree, as_floats
from jsp.structures import Structure
from jsp.structures._binding import bind
from jsp.structures._layout import Layout, Threshold

__all__ = ["Threshold", "hard_threshold", "lq_threshold", "reciprocal_threshold"]

_NEWTON_STEPS = 6  # Enough for float64: see `_lq_factor`.


def hard_threshold(
    x: PyTree, s: ArrayLike, *, structure: Structure | None = None
) -> PyTree:
    """Keep the s entries of largest magnitude and zero the rest.

    Among equal magnitudes the lowest index wins. A complex entry's is its modulus.

    Args:
        x: An array or a pytree of arrays.
        s: How many entries stay, over all leaves. A traced s is clipped to 0..d.
        structure: What s counts, as in `solve`. The operator then acts on the units'
            magnitudes within each budget, leaves free entries and an `Affine`'s
            intercept alone, and clips to any bounds.

    Returns:
        A pytree shaped and typed like `x`, with integers turned into floats.

    Raises:
        TypeError: If `x` or `s` holds anything but numbers.
        ValueError: If `s` is negative or fractional, `x` is empty or masked, or
            `structure` does not fit `x`.

    Examples:
        >>> import jsp
        >>> print(jsp.hard_threshold([3.0, -5.0, 4.0], 2))
        [ 0. -5.  4.]
        >>> pairs = jsp.structures.n_of_m(2)
        >>> print(jsp.hard_threshold([3.0, -5.0, 1.0, 0.5], 1, structure=pairs))
        [ 0. -5.  1.  0.]
    """
    return _applied(_hard, x, s, structure)


def reciprocal_threshold(
    x: PyTree, s: ArrayLike, c: ArrayLike = 0.0, *, structure: Structure | None = None
) -> PyTree:
    """Keep the s largest entries, each z as sign(z) (|z| + √(z² − τ²(1 − c²))) / 2.

    τ is the largest magnitude dropped. A complex entry keeps its phase.

    Args:
        x: As in `hard_threshold`.
        s: As in `hard_threshold`.
        c: In [0, 1]. 0 is the paper's operator, 1 is `hard_threshold`, and s*/s has the
            least relative concavity.
        structure: As in `hard_threshold`.

    Returns:
        A pytree shaped and typed like `x`.

    Raises:
        TypeError: As in `hard_threshold`.
        ValueError: As in `hard_threshold`, or if `c` is out of range.

    Examples:
        >>> import jsp
        >>> print(jsp.reciprocal_threshold([3.0, -5.0, 0.0], 1))
        [ 0.  -4.5  0. ]
    """
    c = checks.setting("c", c, lambda c: (c >= 0) & (c <= 1), "in [0, 1]")
    return _applied(_reciprocal, x, s, structure, c)


def lq_threshold(
    x: PyTree, s: ArrayLike, q: ArrayLike = 2 / 3, *, structure: Structure | None = None
) -> PyTree:
    """Keep the s largest entries, shrunk by the ℓq penalty that just drops the rest.

    A kept z becomes sign(z) τ u, where τ is the largest magnitude dropped, u is the
    larger root of |z|/τ = u + K u^(q−1), and K = q (2 − 2q)^(1−q) / (2 − q)^(2−q).

    Args:
        x: As in `hard_threshold`.
        s: As in `hard_threshold`.
        q: The penalty's exponent, in (0, 1).
        structure: As in `hard_threshold`.

    Returns:
        A pytree shaped and typed like `x`.

    Raises:
        TypeError: As in `hard_threshold`.
        ValueError: As in `hard_threshold`, or if `q` is out of range.

    Examples:
        >>> import jsp
        >>> print(jsp.lq_threshold([2.0, 2.0], 1).round(3))
        [1. 0.]
    """
    q = checks.setting("q", q, lambda q: (q > 0) & (q < 1), "in (0, 1)")
    return _applied(_lq, x, s, structure, q)


def _applied(
    operator: Callable[..., PyTree],
    x: PyTree,
    s: Any,
    structure: Structure | None,
    *settings: Any,
) -> PyTree:
    x = as_floats("x", x)
    if structure is None:
        return operator(x, checks.count("s", s), *settings)
    layout = bind(structure, x)
    return _within(operator, layout, x, layout.level("s", s), settings)


@functools.partial(jax.jit, static_argnums=0)
def _within(
    operator: Callable[..., PyTree], layout: Layout, x: PyTree, s: Array, settings: Any
) -> PyTree:
    packing = Packing.of(x)
    vector = layout.threshold(
        lambda *args: operator(*args, *settings), packing.pack(x), s
    )
    return packing.unpack(vector)


def _shrink(x: PyTree, s: Array, factor: Callable[[Array], Array]) -> PyTree:
    """Scale each kept entry z by `factor(τ / |z|)`: a ratio cannot overflow."""
    packing = Packing.of(x)
    vector = packing.pack(x)
    magnitudes = jnp.abs(vector)
    if packing.is_complex:
        moduli = jax.tree.map(jnp.abs, x)
        magnitudes = Packing.of(moduli).pack(moduli)
    stays = selection.kept(magnitudes, s)
    tau = jnp.max(jnp.where(stays, 0, magnitudes))
    scale = factor(numerics.ratio(tau, jnp.where(stays, magnitudes, 0)))
    if packing.is_complex:
        stays, scale = (_per_place(packing, values) for values in (stays, scale))
    return packing.unpack(jnp.where(stays, vector * scale, 0))


def _per_place(packing: Packing, values: Array) -> Array:
    """One value per entry, repeated for the two parts of those that are complex."""
    ends = list(itertools.accumulate(map(math.prod, packing.shapes)))
    leaves = zip(jnp.split(values, ends[:-1]), packing.widths, strict=True)
    return jnp.concatenate([jnp.repeat(leaf, width) for leaf, width in leaves])


@jax.jit
def _hard(x: PyTree, s: Array) -> PyTree:
    return _shrink(x, s, jnp.ones_like)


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
