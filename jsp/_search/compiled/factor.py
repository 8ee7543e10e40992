"""Factorisations that leave out the columns which only repeat earlier ones.

A library's Cholesky and QR factorisations cannot do that, and on a CPU their threads
compete with XLA's.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jsp._search.compiled import rounding
from jsp._utils.numerics import matmul

_PANEL = 64  # So many parameters are eliminated singly between two matrix products.
_UNROLLED = 16  # A sum of up to so many terms is written out.


def unit_scale(diagonal: Array) -> Array:
    """1 / √|Hⱼⱼ|, which scales a Hessian to a unit diagonal, or 0 where Hⱼⱼ = 0."""
    return jnp.where(diagonal != 0, lax.rsqrt(jnp.abs(diagonal)), 0)


def total(terms: Array) -> Array:
    """The sum over the first axis. A short sum is unrolled, so that XLA fuses it."""
    if len(terms) > _UNROLLED:
        return jnp.sum(terms, axis=0)
    return functools.reduce(jnp.add, terms)


def outer_sum(left: Array, right: Array) -> Array:
    """`left`ᵀ `right`. A short product is unrolled, so that XLA fuses it."""
    if len(left) > _UNROLLED:
        return matmul(left.T, right)
    return total(left[:, :, None] * right[:, None])


def whiten(table: Array, least: Array | float, most: float | None = None) -> Array:
    """[Lᵀ | L⁻¹B] from the table [A | B], where A = L Lᵀ. Further axes are a batch.

    A parameter is left out, with a row of zeros, if its pivot is not above `least`, or
    if its row of L⁻¹B would hold a square above `most`. A pivot that is negative beyond
    any rounding is made positive, so that Newton's step always points downhill.
    """
    order = len(table)
    rows = lax.broadcasted_iota(jnp.int32, table.shape, 0)
    least = jnp.broadcast_to(least, (order, *table.shape[2:]))

    # The finished row is carried to the next turn, so that XLA stores it. Otherwise it
    # would be worked out again for every entry of the table.
    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, row = carry
        reduced = table - row[:order, None] * row[None]
        table = jnp.where(rows < k, jnp.where(rows == k - 1, row[None], table), reduced)
        row = table[k]
        pivot, floor = row[k], least[k]
        usable = (pivot > floor) | (pivot < -(rounding.MARGIN**2) * floor)
        if most is not None:
            usable &= jnp.max(row[order:] ** 2, axis=0) < most * jnp.abs(pivot)
        return table, jnp.where(usable[None], row * lax.rsqrt(jnp.abs(pivot))[None], 0)

    start = table, jnp.zeros_like(table[0])
    return lax.fori_loop(jnp.int32(0), jnp.int32(order + 1), eliminate, start)[0]


def inverse_root(hessian: Array, least: Array | float = 0.0) -> Array:
    """The triangular T with TᵀT = H⁻¹ over the distinct parameters, zero elsewhere.

    H has a unit diagonal. A parameter is not distinct if the earlier ones explain all
    but a share `least` of its curvature.
    """
    order, dtype = len(hessian), hessian.dtype
    # Half of what a swap demands, so that rounding never undoes what a swap has done.
    tiny = rounding.resolution(dtype) / 2
    limits = jnp.maximum(least, tiny).astype(dtype), 1 / tiny
    if order <= 2 * _PANEL:
        table = jnp.hstack([hessian, jnp.eye(order, dtype=dtype)])
        return whiten(table, *limits)[:, order:]
    hessian = jnp.pad(hessian, (0, -order % _PANEL))
    lags = jnp.subtract(*jnp.indices((_PANEL, len(hessian)), jnp.int32))

    def add_panel(panel: Array, root: Array) -> Array:
        first = panel * _PANEL
        rows = lax.dynamic_slice_in_dim(hessian, first, _PANEL)
        known = matmul(rows, root.T)
        left = lax.dynamic_slice_in_dim(rows, first, _PANEL, 1) - matmul(known, known.T)
        own = (first + lags == 0).astype(dtype) - matmul(known, root)
        rows = whiten(jnp.hstack([left, own]), *limits)[:, _PANEL:]
        return lax.dynamic_update_slice_in_dim(root, rows, first, 0)

    panels = jnp.int32(len(hessian) // _PANEL)
    root = lax.fori_loop(jnp.int32(0), panels, add_panel, jnp.zeros_like(hessian))
    return root[:order, :order]


def orthogonalise(
    table: Array, weights: Array, priority: Array, least: Array | float
) -> Array:
    """Make the first rows orthonormal, and project them out of the others.

    This is modified Gram–Schmidt in the inner product Σ `weights` u v. There is one
    first row for each `priority`. Those rows have unit length and end in an identity
    matrix, which becomes a T with TᵀT the inverse of their Gram matrix. The Gram matrix
    is never formed, so rows that differ by a few roundings are told apart. A row whose
    squared length falls to `least` becomes zero.

    The longest row goes next, among those of the highest priority. In their given order
    the coefficients on nearly equal rows would grow, and T would lose its digits.
    """
    count = len(priority)
    tiny = (rounding.resolution(table.dtype) / 2) ** 2
    rows = jnp.arange(len(table), dtype=jnp.int32)

    def eliminate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, waiting = carry
        lengths = matmul(table[:count] ** 2, weights)
        urgency = jnp.where(waiting[:count], lengths + 2 * priority, -1)
        k = jnp.argmax(urgency).astype(jnp.int32)
        row, waiting = table[k], waiting & (rows != k)
        own, weight = lengths[k], jnp.max(row[-count:] ** 2)
        scale = jnp.where(own > jnp.maximum(least, tiny * weight), lax.rsqrt(own), 0)
        shares = jnp.where(waiting, matmul(table, row * weights) * scale**2, 0)
        kept = jnp.where(rows == k, scale, 1)
        return kept[:, None] * table - shares[:, None] * row[None], waiting

    start = table, jnp.ones(len(table), bool)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), eliminate, start)[0]


def orthogonalise_each(vectors: Array, length: int, least: Array) -> Array:
    """`orthogonalise` the first `len(least)` of a few short vectors, for a whole batch.

    `vectors` is (count, entries, *batch), and only the first `length` entries count in
    an inner product. A vector whose squared length falls to `least` becomes zero.
    """
    rows = lax.broadcasted_iota(jnp.int32, vectors.shape, 0)

    def eliminate(k: Array, vectors: Array) -> Array:
        row = vectors[k]
        products = total(jnp.moveaxis(vectors[:, :length] * row[None, :length], 1, 0))
        scale = jnp.where(products[k] > least[k], lax.rsqrt(products[k]), 0)[None]
        unit = (row * scale)[None]
        reduced = vectors - (products * scale)[:, None] * unit
        return jnp.where(rows < k, vectors, jnp.where(rows == k, unit, reduced))

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(least)), eliminate, vectors)
