"""Exchange steps: screen every unit once, then swap within a small pool of the best.

Screening costs a product with X. Swaps inside the pool use only its Hessian, so a
whole chain of them costs less than that.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsp import _selection
from jsp._numerics import divide, matmul
from jsp._objective import Objective
from jsp._refit import _gains
from jsp._refit._inverse import invert
from jsp._refit._support import Slots
from jsp._trees import select, take
from jsp.structures._layout import Layout

_MOST_ROW_ENTRIES = 2**25
_TRIVIAL_WORK = 2**27


class Pool(NamedTuple):
    units: Array  # The support's slots, then the candidates.
    hessian: Array
    banned: Array  # (slots, units): swaps that the true loss has refused.


class Chain(NamedTuple):
    """The outcome of a run of swaps."""

    held: Array
    z: Array
    moves: Array
    first: Array  # The first swap, as a flat index into `Pool.banned`.


@dataclasses.dataclass(frozen=True)
class Exchange:
    objective: Objective
    layout: Layout
    slots: Slots
    diagonal: Array  # The Hessian's diagonal at some point, or all ones.

    @property
    def candidates(self) -> int:
        """The pool's size, beside the support."""
        slots = self.slots
        return min(slots.empty, max(64 // slots.units.width, slots.capacity // 2, 12))

    def empty_pool(self) -> Pool:
        slots = self.slots
        count = slots.capacity + self.candidates
        order = slots.free.size + count * slots.units.width
        return Pool(
            jnp.full(count, slots.empty, jnp.int32),
            jnp.zeros((order, order), self.diagonal.dtype),
            jnp.zeros((slots.capacity, count), bool),
        )

    def screen(self, held: Array, x: Array, grad: Array, s: Array) -> Pool:
        """Pool the support with the units that promise most."""
        slots = self.slots
        outside = ~slots.mask(held)
        if self.candidates < slots.empty:
            scores = self._scores(held, x, grad, s)
            outside = _selection.largest(jnp.where(outside, scores, 0), self.candidates)
        units = jnp.concatenate([held, _selection.first_true(outside, self.candidates)])
        indices = slots.indices(self.layout, units)
        hessian = self.objective.restrict(indices).hessian(take(x, indices))
        return self.empty_pool()._replace(units=units, hessian=hessian)

    def _scores(self, held: Array, x: Array, grad: Array, s: Array) -> Array:
        """For each unit, a non-negative number that rises with its best gain."""
        slots, layout, objective = self.slots, self.layout, self.objective
        affordable = slots.parameters * slots.size <= _MOST_ROW_ENTRIES and (
            objective.cheap_rows or slots.parameters * objective.work <= _TRIVIAL_WORK
        )
        if not affordable:
            slope = layout.movable(grad, x)
            gain = slope * divide(slope, jnp.abs(self.diagonal))
            return slots.units.totals(layout.counted(gain))
        indices = slots.indices(layout, held)
        live, z = indices < slots.size, take(x, indices)
        loss = objective.restrict(indices)
        rows, hessian = loss.full_hessian_rows(z), loss.hessian(z)
        # The support shows how the diagonal has changed since it was taken.
        ratios = divide(jnp.diagonal(hessian), take(self.diagonal, indices))
        count = live.sum().astype(z.dtype)
        ratio = jnp.where(count > 0, divide(ratios.sum(), count), 1)
        doubt = divide(
            jnp.sum(jnp.where(live, jnp.abs(ratios - ratio), 0)), count * ratio
        )
        add, swap = _gains.entry_gains(
            invert(hessian, live)[0],
            rows,
            ratio * self.diagonal,
            grad,
            z,
            layout.nonnegative,
            doubt,
        )
        if slots.units.width > 1:
            return slots.units.totals(layout.counted(add))
        filled = held < slots.empty
        best = jnp.max(
            jnp.where(filled[:, None], swap[slots.free.size :], -jnp.inf), axis=0
        )
        # Measured from the worst, a score is positive even if its swap would lose.
        best = jnp.where(filled.sum() < s, add, best - best.min())
        return slots.units.totals(layout.counted(jnp.nan_to_num(best)))

    def swap(
        self, pool: Pool, x: Array, grad: Array, s: Array, most: Array, noise: Array
    ) -> Chain:
        """Make the best swap or addition on the quadratic model, up to `most` times."""
        slots, count = self.slots, pool.units.size
        indices = slots.indices(self.layout, pool.units)
        origin, origin_grad = take(x, indices), take(grad, indices)
        present = pool.units < slots.empty

        def advance(carry: tuple) -> tuple:
            chain, value, chosen, first, moves, _ = carry
            at = self._positions(chosen)
            live = take(indices < slots.size, at)
            z, trial_value, gains = self._model_on(pool, at, live, origin, origin_grad)
            # Rounding can promise a gain that the next solve takes back.
            better = (moves == 0) | (trial_value < value)
            chain = select(better, Chain(chosen, z, moves, first), chain)

            filled = chosen < count
            open_slot = filled | (filled.sum() < s)
            outside = present.at[chosen].set(False, mode="drop")
            allowed = open_slot[:, None] & outside[None] & ~pool.banned
            gains = jnp.where(allowed & (gains > noise), gains, 0)
            best = jnp.argmax(gains).astype(jnp.int32)
            slot, unit = jnp.divmod(best, count)
            go_on = better & (gains[slot, unit] > 0) & (moves < most)
            first = jnp.where(moves == 0, best, first)
            return (
                chain,
                trial_value,
                chosen.at[slot].set(unit),
                first,
                moves + 1,
                go_on,
            )

        own = jnp.arange(slots.capacity, dtype=jnp.int32)
        chosen, zero = jnp.where(present[: slots.capacity], own, count), jnp.int32(0)
        chain = Chain(chosen, origin[: slots.parameters], zero, zero)
        start = chain, jnp.zeros((), x.dtype), chosen, zero, zero, jnp.bool(True)
        chain = lax.while_loop(lambda carry: carry[-1], advance, start)[0]
        held = pool.units.at[chain.held].get(mode="fill", fill_value=slots.empty)
        return chain._replace(held=held)

    def _positions(self, chosen: Array) -> Array:
        """Where the free and the chosen units' parameters lie in the pool's Hessian."""
        free, width = self.slots.free.size, self.slots.units.width
        members = free + chosen[:, None] * width + jnp.arange(width, dtype=jnp.int32)
        return jnp.concatenate([jnp.arange(free, dtype=jnp.int32), members.ravel()])

    def _model_on(
        self, pool: Pool, at: Array, live: Array, origin: Array, origin_grad: Array
    ) -> tuple[Array, Array, Array]:
        """The model's minimiser on the positions `at`, its value, and the swap gains."""
        hessian, nonnegative = pool.hessian, self.layout.nonnegative
        free, width = self.slots.free.size, self.slots.units.width
        rows = take(hessian, at)
        jitter = _gains.BLOCK_JITTER if width > 1 else 0.0
        inverse, _ = invert(take(rows.T, at), live, jitter)
        # Work in differences from the origin, which are small and so lose less.
        shift = (-origin).at[at].set(0, mode="drop")
        correction = -matmul(inverse, take(origin_grad, at) + matmul(rows, shift))
        shift = shift.at[at].set(correction, mode="drop")
        grad = origin_grad + matmul(hessian, shift)
        value = matmul(origin_grad + grad, shift) / 2
        z = take(origin, at) + correction
        if width > 1:
            own, grad = hessian[free:, free:], grad[free:]
            return (
                z,
                value,
                _gains.block_gains(
                    inverse, rows[:, free:], own, grad, z, free, width, nonnegative
                ),
            )
        diagonal = jnp.diagonal(hessian)
        _, gains = _gains.entry_gains(inverse, rows, diagonal, grad, z, nonnegative)
        return z, value, gains[free:, free:]
