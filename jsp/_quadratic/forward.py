"""Forward selection for one signal, by Gram-Schmidt: one product with D for each atom.

The Gram matrix alone would do in exact arithmetic. But it squares the condition number,
and in float32 that ruins the codes of some image patches under a cosine dictionary.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsp._quadratic.atoms import Atoms, SupportFit, best_atom, projected, safe, square
from jsp._utils import lanes
from jsp._utils.numerics import matmul


class _Selection(NamedTuple):
    """The atoms chosen so far are the columns of QR. The later slots hold zeros."""

    slot: Array  # The next to fill.
    support: Array
    basis: Array  # (s, m): the columns of Q.
    overlaps: Array  # (s, atoms): ⟨atom, column of Q⟩.
    inverse: Array  # (s, s): the columns of R⁻¹.
    residual: Array
    slopes: Array
    curvatures: Array
    goes_on: Array


def selected(
    atoms: Atoms, signal: Array, s: int, most: int, enough: Array
) -> SupportFit:
    """The fit in s slots, after `most` additions or once its misfit is `enough`."""
    dtype, real, (size, m) = signal.dtype, signal.real.dtype, atoms.rows.shape
    start = _Selection(
        jnp.int32(0),
        jnp.full(s, -1, jnp.int32),
        jnp.zeros((s, m), dtype),
        jnp.zeros((s, size), dtype),
        jnp.zeros((s, s), dtype),
        signal,
        atoms.products(signal),
        jnp.ones(size, real),
        jnp.array(True),
    )
    end = lax.while_loop(
        lambda state: (state.slot < most) & lanes.highest(state.goes_on),
        lambda state: _added(atoms, state, enough),
        start,
    )
    duals, table = (matmul(end.inverse.T.conj(), a) for a in (end.basis, end.overlaps))
    guess = matmul(duals.conj(), signal)
    values, residual = projected(atoms.at(end.support), duals, signal, guess)
    slopes, misfit = atoms.products(residual), square(residual).sum()
    return SupportFit(end.support, values, duals, table, slopes, misfit, end.curvatures)


def _added(atoms: Atoms, state: _Selection, enough: Array) -> _Selection:
    """The state with the atom that helps most. If none helps, the slot stays empty."""
    misfit, slot, basis = square(state.residual).sum(), state.slot, state.basis
    atom, gain = best_atom(square(state.slopes) / safe(state.curvatures), misfit)
    entering = atoms.at(atom)
    parts, new = projected(basis, basis, entering, matmul(basis.conj(), entering))
    distance = square(new).sum()
    fills = (gain > 0) & (misfit > enough) & (distance > jnp.finfo(distance.dtype).eps)
    weight = jnp.where(fills, lax.rsqrt(distance), 0)
    new *= weight
    overlaps, share = atoms.products(new), jnp.sum(new.conj() * state.residual)
    column = (jnp.arange(len(basis)) == slot) - jnp.sum(
        parts[:, None] * state.inverse, 0
    )

    def put(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, slot, 0)

    return _Selection(
        slot + 1,
        put(state.support, jnp.where(fills, atom, -1)),
        put(basis, new),
        put(state.overlaps, overlaps),
        put(state.inverse, weight * column),
        state.residual - share * new,
        state.slopes - share * overlaps,
        state.curvatures - square(overlaps),
        fills,
    )
