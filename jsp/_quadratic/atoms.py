"""A dictionary as one signal sees it, and that signal's fit on some of the atoms.

A product ⟨a, b⟩ conjugates a. The signal and all atoms have unit norm.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsp._utils.numerics import divide, matmul

# Gains allow for an error of this many roundings, so that equal atoms are not swapped.
ROUNDINGS = 4


class Atoms(NamedTuple):
    """The atoms on a signal's observed entries, where they have unit norm again."""

    rows: Array  # (atoms, m)
    observed: Array | None = None  # (m,), or None if all entries are.
    scales: Array | None = None  # (atoms,): one over each norm on those entries.

    def at(self, indices: Array) -> Array:
        if self.observed is None or self.scales is None:
            return self.rows[indices]
        scaled = self.rows[indices] * self.scales[indices][..., None]
        return jnp.where(jnp.broadcast_to(self.observed, scaled.shape), scaled, 0)

    def products(self, vector: Array) -> Array:
        """⟨atom, vector⟩ for every atom. The vector is zero where none is observed."""
        found = matmul(self.rows.conj(), vector)
        return found if self.scales is None else found * self.scales


def observed_scales(rows: Array, observed: Array) -> Array:
    """`Atoms.scales` for each row of `observed`."""
    norms = jnp.sqrt(matmul(observed.astype(rows.real.dtype), square(rows).T))
    # What is left of an atom may be only the rounding of its zeros.
    norms = jnp.where(norms > ROUNDINGS * jnp.finfo(norms.dtype).eps, norms, 0)
    return divide(jnp.ones_like(norms), norms)


class SupportFit(NamedTuple):
    """The least-squares fit on a support. An empty slot has a zero value and dual."""

    support: Array  # (s,): the atom in each slot, or -1.
    values: Array  # (s,): each slot's coefficient, which is ⟨its dual, signal⟩.
    duals: Array  # (s, m): the pseudoinverse of the support's atoms.
    table: Array  # (s, atoms): ⟨atom, dual⟩.
    slopes: Array  # (atoms,): ⟨atom, residual⟩.
    misfit: Array  # The residual's squared norm.
    curvatures: Array  # (atoms,): every atom's squared distance from the span.


def best_atom(gains: Array, misfit: Array) -> tuple[Array, Array]:
    """The first atom with the largest gain, and that gain unless it is rounding."""
    gain, places = gains.max(), jnp.arange(gains.size, dtype=gains.dtype)
    # On a CPU, these two reductions take a third of the time of `argmax`.
    atom = jnp.where(gains == gain, places, places[-1]).min().astype(jnp.int32)
    tolerance = ROUNDINGS * jnp.finfo(gains.dtype).eps
    return atom, jnp.where(gain > tolerance * (misfit + tolerance), gain, 0)


def projected(
    chosen: Array, duals: Array, target: Array, guess: Array
) -> tuple[Array, Array]:
    """The coefficients and residual of `target`, by iterative refinement of a guess."""
    residual = target - jnp.sum(guess[:, None] * chosen, axis=0)
    correction = matmul(duals.conj(), residual)
    return guess + correction, residual - jnp.sum(correction[:, None] * chosen, axis=0)


def safe(curvatures: Array) -> Array:
    return jnp.maximum(curvatures, 0) + jnp.finfo(curvatures.dtype).eps


def square(x: Array) -> Array:
    """The squared modulus."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2
