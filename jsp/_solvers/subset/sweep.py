"""The sweep operator of stepwise regression, on a Hessian scaled to a unit diagonal.

Sweeping a set S of parameters into H leaves −H_SS⁻¹ on S × S, H_SS⁻¹ H_Sj between S and
any other j, and elsewhere what remains of H after projecting S out. One parameter
enters or leaves for the cost of an outer product, and one that repeats others shows as
a tiny pivot. A library's Cholesky factorisation offers neither, and on a CPU its
threads compete with XLA's.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jsp._base.numerics import matmul

_PANEL = 32


def resolution(dtype: jnp.dtype) -> float:
    """The share of a column's curvature that must be its own for it to be distinct."""
    return 80 * float(jnp.finfo(dtype).eps)


def unit_scale(hessian: Array) -> Array:
    """The factors that give the Hessian a unit diagonal; 0 where it has a zero."""
    diagonal = jnp.abs(jnp.diagonal(hessian))
    return jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)


def toggle(
    table: Array,
    swept: Array,
    positions: Array,
    entering: Array,
    admits: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """Sweep each position in turn: in if `entering` and distinct, or else out.

    `admits` may refuse a parameter on seeing its row.
    """

    # Each outer product is applied one turn late. As loop state its factors are stored,
    # where XLA would otherwise work them out anew for every entry of the table.
    def turn(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, swept, keep, left, right = carry
        table = table * keep[:, None] * keep[None] - left[:, None] * right[None]
        k, enters = positions[i], entering[i]
        row, here = table[k], jnp.arange(len(table), dtype=jnp.int32) == k
        distinct = (row[k] > resolution(row.dtype)) & (admits is None or admits(row))
        goes = jnp.where(enters, distinct, swept[k]) & (i < len(positions))
        # Row and column k are cleared, and the outer product then sets them.
        right = jnp.where(here, jnp.where(enters, -1, 1).astype(row.dtype), row)
        left = jnp.where(goes, right / row[k], 0)
        return (
            table,
            swept ^ (here & goes),
            1 - (here & goes).astype(row.dtype),
            left,
            right,
        )

    zero = jnp.zeros(len(table), table.dtype)
    start = table, swept, zero + 1, zero, zero
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(positions) + 1), turn, start)[:2]


def sweep_leading(table: Array, wanted: Array) -> tuple[Array, Array]:
    """Sweep in the `wanted` leading parameters but for repeats, and say which went.

    Negative curvature is made positive, so that the inverse always points downhill.
    The outer products of a panel of parameters are applied as one matrix product.
    """
    tiny, size, count = resolution(table.dtype), len(table), len(wanted)
    panels = -(-count // _PANEL)
    height, positions = -(-count // panels), jnp.arange(size, dtype=jnp.int32)

    def sweep_panel(panel: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, swept = carry

        def add_row(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, pivots = carry
            k = panel * height + i
            row = table[k] - jnp.sum(rows[:, k][:, None] * rows, axis=0)
            usable = (
                (k < count) & wanted[k] & ((row[k] > tiny) | (row[k] < -(tiny**0.5)))
            )
            pivot = jnp.abs(row[k])
            # With pivot − 1 at k, the outer product also sets row and column k.
            update = jnp.where(positions == k, pivot - 1, row) * lax.rsqrt(pivot)
            pivots = jnp.where(usable & (positions == k), row, pivots)
            return rows.at[i].set(jnp.where(usable, update, 0)), pivots

        start = jnp.zeros((height, size), table.dtype), jnp.zeros(size, table.dtype)
        rows, pivots = lax.fori_loop(jnp.int32(0), jnp.int32(height), add_row, start)
        mend = jnp.where(pivots != 0, jnp.abs(pivots) - pivots - 2, 0)
        return table - matmul(rows.T, rows) + jnp.diag(mend), swept | (pivots != 0)

    start = table, jnp.zeros(size, bool)
    return lax.fori_loop(jnp.int32(0), jnp.int32(panels), sweep_panel, start)


def invert(hessian: Array) -> tuple[Array, Array]:
    """The inverse over the distinct parameters, zero elsewhere, and which those are."""
    scale = unit_scale(hessian)
    table, swept = sweep_leading(hessian * scale[:, None] * scale[None], scale > 0)
    scale = jnp.where(swept, scale, 0)
    return -table * scale[:, None] * scale[None], swept
