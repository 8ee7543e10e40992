"""Forward selection and swaps for one signal, with unit atoms and a unit signal.

The support has s slots. One kind of move serves for everything: it empties a slot and
then fills it, and each half is a rank-one update of the pseudoinverse (Greville 1960).
Emptying an empty slot changes nothing, so an addition is such a move too.

The Gram matrix alone would do in exact arithmetic. But it squares the condition number,
and in float32 that ruins the codes of some image patches under a cosine dictionary.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsp._utils.numerics import divide, matmul
from jsp._utils.trees import select

# Gains allow for an error of this many roundings, so that equal atoms are not swapped.
_ROUNDINGS = 4


class SupportFit(NamedTuple):
    """The least-squares fit on a support. An empty slot has a zero value and dual."""

    support: Array  # (s,): the atom in each slot, or -1.
    values: Array  # (s,): each slot's coefficient.
    duals: Array  # (s, m): the pseudoinverse of the support's atoms.
    residual: Array  # (m,)
    misfit: Array  # The residual's squared norm.
    curvatures: Array  # (atoms,): every atom's squared distance from the span.
    refused: Array  # The least gain promised in vain on this support, or infinity.
    feasible: Array  # (s,): for non-negative codes, the last feasible values.


class AtomSwap(NamedTuple):
    """Empty `slot`, and put `atom` there if `fills`."""

    slot: Array
    atom: Array
    fills: Array
    gain: Array  # The promised fall in misfit, or zero if no move helps.
    lost: Array  # (atoms,): every atom's product with the slot's dual.
    feasible: Array  # What `SupportFit.feasible` becomes.


def empty(atoms: Array, signal: Array, s: int) -> SupportFit:
    """The fit with no atoms."""
    zeros = jnp.zeros(s, atoms.dtype)
    return SupportFit(
        support=jnp.full(s, -1, jnp.int32),
        values=zeros,
        duals=jnp.zeros((s, signal.size), atoms.dtype),
        residual=signal,
        misfit=jnp.ones((), atoms.dtype),
        curvatures=jnp.ones(len(atoms), atoms.dtype),
        refused=jnp.array(jnp.inf, atoms.dtype),
        feasible=zeros,
    )


def best_move(atoms: Array, fit: SupportFit, has_room: Array) -> AtomSwap:
    """The move that lowers the misfit most. With a slot empty, that is an addition."""
    slopes = matmul(fit.residual, atoms.T)

    def addition() -> tuple[Array, Array, Array, Array]:
        atom, gain = _best_atom(fit, slopes**2 / _safe_curvatures(fit))
        return fit.support.argmin(), atom, gain, jnp.zeros_like(slopes)

    def swap() -> tuple[Array, Array, Array, Array]:
        table = matmul(fit.duals, atoms.T)
        gains = _gains(fit, slopes, table)
        atom, gain = _best_atom(fit, gains.max(axis=0))
        slot = gains[:, atom].argmax()
        return slot, atom, gain, table[slot]

    slot, atom, gain, lost = jax.lax.cond(has_room, addition, swap)
    return AtomSwap(slot, atom, jnp.array(True), gain, lost, fit.feasible)


def best_nonnegative_move(atoms: Array, fit: SupportFit) -> AtomSwap:
    """`best_move`, within Lawson and Hanson's method for non-negative least squares.

    Only an atom with a positive slope can help. As it enters, either a coefficient
    reaches zero and gives up its slot for nothing, or all stay positive. In that case
    the best swap keeps them positive too, since it drops the least useful of them.
    """
    slopes, table = matmul(fit.residual, atoms.T), matmul(fit.duals, atoms.T)
    gains, curvatures = _gains(fit, slopes, table), _safe_curvatures(fit)
    lengths = _ratios(fit.values[:, None], table).min(axis=0)
    blocked = lengths * curvatures < slopes
    until_blocked = lengths * (2 * slopes - lengths * curvatures)
    best = jnp.where(blocked, until_blocked, gains.max(axis=0))
    atom, gain = _best_atom(fit, jnp.where(slopes > 0, best, 0))

    # A fit with negative coefficients is repaired first, by going towards it from the
    # last feasible point. Either way, the first coefficient to reach zero leaves.
    repairs = jnp.any(fit.values < 0)
    start = jnp.where(repairs, fit.feasible, fit.values)
    rates = jnp.where(repairs, fit.feasible - fit.values, table[:, atom])
    ratios, leaves = _ratios(start, rates), repairs | blocked[atom]
    slot = jnp.where(leaves, ratios.argmin(), gains[:, atom].argmax())
    length = jnp.where(leaves, ratios.min(), 0)
    entering = jnp.where(repairs, 0, length)
    feasible = jnp.maximum(start - length * rates, 0)
    feasible = jnp.where(jnp.arange(start.size) == slot, entering, feasible)
    gain = jnp.where(repairs, jnp.inf, gain)
    return AtomSwap(slot, atom, ~repairs, gain, table[slot], feasible)


def apply(atoms: Array, signal: Array, fit: SupportFit, move: AtomSwap) -> SupportFit:
    """The fit after a move. A move whose gain proves to be rounding is refused."""
    here = jnp.arange(fit.values.size) == move.slot
    support = jnp.where(here, jnp.where(move.fills, move.atom, -1), fit.support)
    chosen = atoms[support]

    # Empty the slot: each dual loses its share of that slot's.
    dual = fit.duals[move.slot]
    products = matmul(fit.duals, dual)
    own = divide(jnp.ones((), products.dtype), products[move.slot])
    shares = jnp.where(here, 1, own * products)
    duals = fit.duals - jnp.outer(shares, dual)

    # Fill it. `new` is the atom's part off the span of the others.
    entering = move.fills * atoms[move.atom]
    regression, new = _project(chosen, duals, entering, matmul(duals, entering))
    distance = _dot(new, new)
    independent = distance > jnp.finfo(atoms.dtype).eps
    weight = jnp.where(independent, 1 / distance, 0)
    gained = weight * jnp.where(here, -1, regression)
    duals -= jnp.outer(gained, new)

    guess = fit.values - shares * fit.values[move.slot] - gained * _dot(new, signal)
    values, residual = _project(chosen, duals, signal, guess)
    misfit, overlaps = _dot(residual, residual), matmul(new, atoms.T)
    moved = SupportFit(
        support=support,
        values=values,
        duals=duals,
        residual=residual,
        misfit=misfit,
        curvatures=fit.curvatures + own * move.lost**2 - weight * overlaps**2,
        refused=jnp.array(jnp.inf, atoms.dtype),
        feasible=move.feasible,
    )
    accepted = ~move.fills | (independent & (misfit < fit.misfit))
    return select(accepted, moved, fit._replace(refused=move.gain))


def _project(
    chosen: Array, duals: Array, target: Array, guess: Array
) -> tuple[Array, Array]:
    """The coefficients and residual of `target`, by iterative refinement of a guess."""
    residual = target - jnp.sum(guess[:, None] * chosen, axis=0)
    correction = matmul(duals, residual)
    return guess + correction, residual - jnp.sum(correction[:, None] * chosen, axis=0)


def _gains(fit: SupportFit, slopes: Array, table: Array) -> Array:
    """For each slot and atom, the fall in misfit if that atom took that slot.

    `slopes` are the atoms' products with the residual, and `table` with the duals.
    """
    # Each chosen atom's squared distance from the span of the others.
    own = divide(jnp.ones((), fit.duals.dtype), _dot(fit.duals, fit.duals))[:, None]
    pull = own * fit.values[:, None]
    curvatures = _safe_curvatures(fit) + own * table**2
    cost = pull * fit.values[:, None] * (1 + _ROUNDINGS * jnp.finfo(own.dtype).eps)
    return (slopes + pull * table) ** 2 / curvatures - cost


def _safe_curvatures(fit: SupportFit) -> Array:
    return jnp.maximum(fit.curvatures, 0) + jnp.finfo(fit.curvatures.dtype).eps


def _best_atom(fit: SupportFit, gains: Array) -> tuple[Array, Array]:
    """The first atom with the largest gain left to try, and that gain, or else zero."""
    gains = jnp.where(gains < fit.refused, gains, 0)
    gain, places = gains.max(), jnp.arange(gains.size, dtype=gains.dtype)
    # On a CPU, these two reductions take a third of the time of `argmax`.
    atom = jnp.where(gains == gain, places, places[-1]).min().astype(jnp.int32)
    tolerance = _ROUNDINGS * jnp.finfo(gains.dtype).eps
    return atom, jnp.where(gain > tolerance * (fit.misfit + tolerance), gain, 0)


def _ratios(values: Array, rates: Array) -> Array:
    """How long each value takes to reach zero, if it falls at its rate."""
    return jnp.where(rates > 0, values / rates, jnp.inf)


def _dot(a: Array, b: Array) -> Array:
    """Inner products along the last axis."""
    return jnp.sum(a * b, axis=-1)
