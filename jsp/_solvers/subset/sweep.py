"""Factorising a Hessian that has a unit diagonal, and updating it by sweeps.

Sweeping a set S of parameters into H leaves −H_SS⁻¹ on S × S, H_SS⁻¹ H_Sj between S and
any other j, and elsewhere what remains of H after projecting S out. One parameter
enters or leaves for the cost of an outer product, and one that repeats others shows as
a tiny pivot. A library's Cholesky factorisation offers neither, and on a CPU its
threads compete with XLA's.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jsp._base.numerics import matmul

_PANEL = 64  # Parameters eliminated one by one, between matrix products.
_UNROLLED = 16  # The longest sum that is written out.
_CLEARLY = 1000  # Rounding leaves a pivot far less below zero than this many floors.


def resolution(dtype: jnp.dtype) -> float:
    """The share of a column's curvature that must be its own for it to be distinct."""
    return 80 * float(jnp.finfo(dtype).eps)


def unit_scale(diagonal: Array) -> Array:
    """The factors that give a Hessian a unit diagonal; 0 where it has a zero."""
    return jnp.where(diagonal != 0, lax.rsqrt(jnp.abs(diagonal)), 0)


def whiten(table: Array, least: Array | float, most: float | None = None) -> Array:
    """L⁻¹B from the table [A | B], where A = L Lᵀ. Further axes are a batch.

    A parameter is left out, with a row of zeros, if its pivot is not above `least`, or
    if its row would hold a square above `most`. A clearly negative pivot is made
    positive, so that Newton's step always points downhill.
    """
    order = len(table)
    rows = lax.broadcasted_iota(jnp.int32, table.shape, 0)
    least = jnp.broadcast_to(least, (order, *table.shape[2:]))

    # As loop state the row is stored. XLA would otherwise work it out for every entry.
    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, row = carry
        reduced = table - row[:order, None] * row[None]
        table = jnp.where(rows < k, jnp.where(rows == k - 1, row[None], table), reduced)
        row = table[k]
        pivot, floor = row[k], least[k]
        usable = (pivot > floor) | (pivot < -_CLEARLY * floor)
        if most is not None:
            usable &= jnp.max(row[order:] ** 2, axis=0) < most * jnp.abs(pivot)
        return table, jnp.where(usable[None], row * lax.rsqrt(jnp.abs(pivot))[None], 0)

    start = table, jnp.zeros_like(table[0])
    return lax.fori_loop(jnp.int32(0), jnp.int32(order + 1), eliminate, start)[0][
        :, order:
    ]


def inverse_root(hessian: Array, least: Array | float = 0.0) -> Array:
    """The triangular T with TᵀT = H⁻¹ over the distinct parameters, zero elsewhere.

    A parameter may also be asked to have a share `least` of its curvature to itself.
    """
    order, dtype = len(hessian), hessian.dtype
    # Half of what a swap demands, so that rounding never undoes what a swap has done.
    tiny = resolution(dtype) / 2
    limits = jnp.maximum(least, tiny).astype(dtype), 1 / tiny
    if order <= 2 * _PANEL:
        return whiten(jnp.hstack([hessian, jnp.eye(order, dtype=dtype)]), *limits)
    hessian = jnp.pad(hessian, (0, -order % _PANEL))
    lags = jnp.subtract(*jnp.indices((_PANEL, len(hessian)), jnp.int32))

    def add_panel(panel: Array, root: Array) -> Array:
        first = panel * _PANEL
        rows = lax.dynamic_slice_in_dim(hessian, first, _PANEL)
        known = matmul(rows, root.T)
        left = lax.dynamic_slice_in_dim(rows, first, _PANEL, 1) - matmul(known, known.T)
        own = (first + lags == 0).astype(dtype) - matmul(known, root)
        rows = whiten(jnp.hstack([left, own]), *limits)
        return lax.dynamic_update_slice_in_dim(root, rows, first, 0)

    panels = jnp.int32(len(hessian) // _PANEL)
    root = lax.fori_loop(jnp.int32(0), panels, add_panel, jnp.zeros_like(hessian))
    return root[:order, :order]


def sweep_leading(table: Array, wanted: Array, least: Array) -> tuple[Array, Array]:
    """Sweep in the `wanted` leading parameters but for repeats, and say which went.

    `table` is a Hessian, with any further columns on its right.
    """
    count, (height, width) = len(wanted), table.shape
    root = inverse_root(
        jnp.where(wanted[:, None] & wanted[None], table[:count, :count], 0), least
    )
    swept = jnp.pad(jnp.diagonal(root) != 0, (0, width - count))
    minus_one = -jnp.eye(count, width, dtype=table.dtype)
    white = matmul(root, jnp.where(swept[None], minus_one, table[:count]))
    rest = jnp.where(swept[:height, None] | swept[None], 0, table)
    return rest - matmul(white[:, :height].T, white), swept[:height]


def toggle(
    table: Array, swept: Array, leaving: Array, entering: Array, wanted: Array
) -> tuple[Array, Array]:
    """If `wanted`, sweep `leaving` out, and then the distinct ones of `entering` in."""
    positions, (height, width) = jnp.concatenate([leaving, entering]), table.shape
    turns = jnp.arange(len(positions), dtype=jnp.int32)[:, None]

    # A sweep clears row and column k, and an outer product then sets them. The factors
    # are collected first, so that the table is read and written once.
    def turn(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        swept, cleared, factors, weights = carry
        k, enters = positions[i], i >= len(leaving)
        here = jnp.arange(width, dtype=jnp.int32) == k
        row = jnp.where(cleared, 0, table[k])
        row = row - total(weights * factors[:, k][:, None] * factors)
        goes = wanted & jnp.where(enters, row[k] > resolution(row.dtype), swept[k])
        factor = jnp.where(here, jnp.where(enters, -1, 1).astype(row.dtype), row)
        here &= goes
        return (
            swept ^ here[:height],
            cleared | here,
            jnp.where(turns == i, factor[None], jnp.where(here[None], 0, factors)),
            jnp.where((turns == i) & goes, 1 / row[k], weights),
        )

    factors = jnp.zeros((len(positions), width), table.dtype)
    start = swept, factors[0] != 0, factors, factors[:, :1]
    swept, cleared, factors, weights = lax.fori_loop(
        jnp.int32(0), jnp.int32(len(positions)), turn, start
    )
    left = weights * factors[:, :height]
    if len(positions) > _UNROLLED:
        change = matmul(left.T, factors)
    else:
        change = total(left[:, :, None] * factors[:, None])
    return jnp.where(cleared[:height, None] | cleared[None], 0, table) - change, swept


def total(terms: Array) -> Array:
    """The sum over the first axis. Written out, a short one fuses with its terms."""
    if len(terms) > _UNROLLED:
        return jnp.sum(terms, axis=0)
    return functools.reduce(jnp.add, terms)
