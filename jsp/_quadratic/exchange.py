"""Swaps for one signal.

A move empties a slot and then fills it, and each half is a rank-one update of the
pseudoinverse (Greville 1960) and of its table of products with the atoms. Emptying an
empty slot changes nothing, so an addition is such a move too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsp._quadratic.atoms import (
    ROUNDINGS,
    Atoms,
    SupportFit,
    best_atom,
    projected,
    safe,
    square,
)
from jsp._utils.numerics import divide, matmul
from jsp._utils.trees import select


class AtomSwap(NamedTuple):
    """Empty `slot`, and put `atom` there if `fills`."""

    slot: Array
    atom: Array
    fills: Array
    gain: Array  # The promised fall in misfit, or zero if no move helps.
    lost: Array  # The slot's row of the table, so that `apply` reads the table once.
    feasible: Array  # (s,): for non-negative codes, the feasible values after the move.


def best_move(fit: SupportFit, refused: Array) -> AtomSwap:
    """The move that lowers the misfit most, of those with a gain below `refused`."""
    best = _best_gains(fit)
    atom, gain = best_atom(jnp.where(best < refused, best, 0), fit.misfit)
    slot = _gains(fit, atom[None])[:, 0].argmax()
    return AtomSwap(slot, atom, jnp.array(True), gain, fit.table[slot], fit.values)


def best_nonnegative_move(fit: SupportFit, refused: Array, feasible: Array) -> AtomSwap:
    """`best_move`, within Lawson and Hanson's method for non-negative least squares.

    Only an atom with a positive slope can help. As it enters, either a coefficient
    reaches zero and gives up its slot for nothing, or all stay positive. In that case
    the best swap keeps them positive too, since it drops the least useful of them.
    """
    slopes, table, curvatures = fit.slopes, fit.table, safe(fit.curvatures)
    lengths = _ratios(fit.values[:, None], table).min(axis=0)
    blocked = lengths * curvatures < slopes
    until_blocked = lengths * (2 * slopes - lengths * curvatures)
    best = jnp.where(blocked, until_blocked, _best_gains(fit))
    best = jnp.where((slopes > 0) & (best < refused), best, 0)
    atom, gain = best_atom(best, fit.misfit)

    # A fit with negative coefficients is repaired first, by going towards it from the
    # last feasible point. Either way, the first coefficient to reach zero leaves.
    repairs = jnp.any(fit.values < 0)
    start = jnp.where(repairs, feasible, fit.values)
    rates = jnp.where(repairs, feasible - fit.values, table[:, atom])
    ratios, leaves = _ratios(start, rates), repairs | blocked[atom]
    slot = jnp.where(leaves, ratios.argmin(), _gains(fit, atom[None])[:, 0].argmax())
    length = jnp.where(leaves, ratios.min(), 0)
    entering = jnp.where(repairs, 0, length)
    feasible = jnp.maximum(start - length * rates, 0)
    feasible = jnp.where(jnp.arange(start.size) == slot, entering, feasible)
    gain = jnp.where(repairs, jnp.inf, gain)
    return AtomSwap(slot, atom, ~repairs, gain, table[slot], feasible)


def apply(
    atoms: Atoms, signal: Array, fit: SupportFit, move: AtomSwap
) -> tuple[SupportFit, Array]:
    """The fit after a move, and False if that was refused, as its gain was rounding."""
    here = jnp.arange(fit.values.size) == move.slot
    support = jnp.where(here, jnp.where(move.fills, move.atom, -1), fit.support)
    chosen = atoms.at(support)

    # Empty the slot: each dual loses its share of that slot's.
    dual, lost = fit.duals[move.slot], move.lost
    products = matmul(fit.duals, dual.conj())
    own = divide(jnp.ones_like(fit.misfit), products[move.slot].real)
    shares = jnp.where(here, 1, own * products)
    duals = fit.duals - jnp.outer(shares, dual)

    # Fill it. `new` is the atom's part off the span of the others.
    entering = move.fills * atoms.at(move.atom)
    regression, new = projected(chosen, duals, entering, matmul(duals.conj(), entering))
    distance = square(new).sum()
    independent = distance > jnp.finfo(distance.dtype).eps
    weight = jnp.where(independent, 1 / distance, 0)
    gained = weight * jnp.where(here, -1, regression.conj())
    duals -= jnp.outer(gained, new)

    share = jnp.sum(new.conj() * signal)
    guess = fit.values - shares.conj() * fit.values[move.slot] - gained.conj() * share
    values, residual = projected(chosen, duals, signal, guess)
    misfit = square(residual).sum()
    accepted = ~move.fills | (independent & (misfit < fit.misfit))
    overlaps = atoms.products(new)
    slopes = fit.slopes + own * fit.values[move.slot] * lost - weight * share * overlaps
    curvatures = fit.curvatures + own * square(lost) - weight * square(overlaps)
    moved = SupportFit(support, values, duals, fit.table, slopes, misfit, curvatures)
    shares, gained = (jnp.where(accepted, each, 0) for each in (shares, gained))
    table = fit.table - jnp.outer(shares, lost) - jnp.outer(gained, overlaps)
    return select(accepted, moved, fit)._replace(table=table), accepted


def _best_gains(fit: SupportFit) -> Array:
    """Each atom's gain in its best slot."""
    gains = _gains(fit, slice(None))
    # XLA fuses these maxima with the gains, which it would store for a reduction.
    while len(gains) > 1:
        half = (len(gains) + 1) // 2
        gains = jnp.maximum(gains[:half], gains[-half:])
    return gains[0]


def _gains(fit: SupportFit, atoms: Array | slice) -> Array:
    """For each slot and each given atom, the fall in misfit if it took that slot."""
    # Each chosen atom's squared distance from the span of the others.
    own = divide(jnp.ones_like(fit.misfit), square(fit.duals).sum(axis=1))[:, None]
    values, table = fit.values[:, None], fit.table[:, atoms]
    curvatures = safe(fit.curvatures[atoms])[None] + own * square(table)
    cost = own * square(values) * (1 + ROUNDINGS * jnp.finfo(own.dtype).eps)
    return square(fit.slopes[atoms][None] + own * values * table) / curvatures - cost


def _ratios(values: Array, rates: Array) -> Array:
    """How long each value takes to reach zero, if it falls at its rate."""
    return jnp.where(rates > 0, values / rates, jnp.inf)
