"""Exchange steps within a small pool of units, on the loss's quadratic model.

They use only the pool's Hessian, so a whole chain costs less than one pass over X.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsp._base.trees import take
from jsp._objectives.protocol import Objective
from jsp._solvers.subset import gains as _gains
from jsp._solvers.subset import sweep
from jsp._solvers.subset.support import Slots
from jsp.structures._layout import Layout


class Model(NamedTuple):
    """The quadratic model, minimised on a support.

    Attributes:
        chosen: For each slot, a position in the pool; past the end if it is empty.
        table: The scaled Hessian with the support swept in. Its last row holds minus
            the values on the support, and the gradient elsewhere.
        swept: The parameters swept in.
    """

    chosen: Array
    table: Array
    swept: Array


class Pool(NamedTuple):
    units: Array  # The support's slots, then the candidates.
    scale: Array
    model: Model
    banned: Array  # (slots, units): swaps that the true loss has refused.


class Chain(NamedTuple):
    """The support and values that a run of swaps ends at."""

    held: Array
    z: Array
    inverse: Array  # Of the model's Hessian there; all zeros if there is no model.
    moves: Array
    first: Array  # The first swap, as a flat index into `Pool.banned`.


@dataclasses.dataclass(frozen=True)
class Exchange:
    objective: Objective
    layout: Layout
    slots: Slots

    def no_pool(self, dtype: jnp.dtype) -> Pool:
        """Zeros in the shape of a pool."""
        slots = self.slots
        count = slots.capacity + slots.candidates
        order = slots.free.size + count * slots.units.width
        table, swept = (
            jnp.zeros((order + 1, order + 1), dtype),
            jnp.zeros(order + 1, bool),
        )
        model = Model(jnp.zeros(slots.capacity, jnp.int32), table, swept)
        banned = jnp.zeros((slots.capacity, count), bool)
        return Pool(jnp.zeros(count, jnp.int32), jnp.zeros(order, dtype), model, banned)

    def no_chain(self, dtype: jnp.dtype) -> Chain:
        held, zero = jnp.zeros(self.slots.capacity, jnp.int32), jnp.int32(0)
        z = jnp.zeros(self.slots.parameters, dtype)
        return Chain(held, z, jnp.outer(z, z), zero, zero)

    def pool(self, held: Array, candidates: Array, x: Array, grad: Array) -> Pool:
        """Model the loss around `x`, whose support is `held`."""
        slots = self.slots
        units = jnp.concatenate([held, candidates])
        indices = slots.indices(self.layout, units)
        z = take(x, indices)
        hessian = self.objective.restrict(indices).hessian(z)
        scale = sweep.unit_scale(hessian)
        edge = jnp.pad(take(grad, indices) * scale, (0, 1))
        table = _bordered(jnp.pad(hessian * scale[:, None] * scale[None], (0, 1)), edge)
        at_bound = (
            self.layout.nonnegative & slots.counted & (z[: slots.parameters] <= 0)
        )
        table, swept = sweep.sweep_leading(table, ~at_bound)
        # Sweeping the gradient, not the values, keeps the small numbers accurate.
        edge = table[-1] - jnp.where(swept, jnp.pad(z / scale, (0, 1)), 0)
        own = jnp.arange(slots.capacity, dtype=jnp.int32)
        model = Model(
            jnp.where(held < slots.empty, own, units.size),
            _bordered(table, edge),
            swept,
        )
        return Pool(units, scale, model, jnp.zeros((slots.capacity, units.size), bool))

    def chain(self, pool: Pool, x: Array, s: Array, most: Array, noise: Array) -> Chain:
        """Make the best swap or addition, until none gains or `most` are made."""
        slots, count = self.slots, pool.units.size
        real = pool.units < slots.empty

        def advance(carry: tuple) -> tuple:
            model, moves, first, _ = carry
            filled = model.chosen < count
            outside = real.at[model.chosen].set(False, mode="drop")
            available = filled | (filled.sum(dtype=jnp.int32) < s)
            allowed = available[:, None] & outside[None] & ~pool.banned
            gains = self._gains(model)
            gains = jnp.where(allowed & (gains > noise), gains, 0)
            slot = jnp.argmax(gains.max(axis=1)).astype(jnp.int32)
            unit = jnp.argmax(gains[slot]).astype(jnp.int32)
            helps = gains[slot, unit] > 0
            model = self._swap(model, slot, unit, helps)
            first = jnp.where(moves == 0, slot * count + unit, first)
            go_on = helps & (moves + 1 < most)
            if self.layout.nonnegative:  # Past a bound, the model no longer holds.
                go_on &= ~(model.swept & (model.table[-1] > 0))[slots.free.size :].any()
            return model, moves + helps.astype(jnp.int32), first, go_on

        start = pool.model, jnp.int32(0), jnp.int32(0), jnp.bool(True)
        model, moves, first, _ = lax.while_loop(lambda carry: carry[-1], advance, start)
        held = pool.units.at[model.chosen].get(mode="fill", fill_value=slots.empty)
        before = take(x, slots.indices(self.layout, pool.units))
        z = jnp.where(model.swept[:-1], -model.table[-1, :-1] * pool.scale, before)
        free = jnp.arange(slots.free.size, dtype=jnp.int32)
        at = jnp.concatenate([free, self._positions(model.chosen).ravel()])
        scale = jnp.where(model.swept[at], take(pool.scale, at), 0)
        inverse = -model.table[at][:, at] * scale[:, None] * scale[None]
        return Chain(held, take(z, at), inverse, moves, first)

    def _positions(self, units: Array) -> Array:
        """Where these pool units lie in the table; an empty slot gives its last row."""
        slots, width = self.slots, self.slots.units.width
        at = (
            slots.free.size
            + units[:, None] * width
            + jnp.arange(width, dtype=jnp.int32)
        )
        return jnp.minimum(
            at, slots.free.size + (slots.capacity + slots.candidates) * width
        )

    def _swap(self, model: Model, slot: Array, unit: Array, wanted: Array) -> Model:
        width, last = self.slots.units.width, len(model.table) - 1
        positions = self._positions(jnp.stack([model.chosen[slot], unit])).ravel()
        # The last row is never swept in, so to sweep it out does nothing.
        table, swept = sweep.toggle(
            model.table,
            model.swept,
            jnp.where(wanted, positions, last),
            wanted & (jnp.arange(2 * width) >= width),
            (lambda row: row[-1] < 0) if self.layout.nonnegative else None,
        )
        chosen = jnp.where(wanted, model.chosen.at[slot].set(unit), model.chosen)
        return Model(chosen, table, swept)

    def _gains(self, model: Model) -> Array:
        """The gain of each swap, as (slots, units)."""
        table, nonnegative = model.table, self.layout.nonnegative
        at, units = self._positions(model.chosen), slice(self.slots.free.size, -1)
        live, width = model.swept[at], self.slots.units.width
        z, slope = jnp.where(live, -table[-1, at], 0), table[-1, units]
        response = jnp.where(live[..., None], table[at][..., units], 0)
        if width == 1:
            diagonal, least = jnp.diagonal(table), sweep.resolution(table.dtype)
            softness = jnp.where(live, -diagonal[at], 0)[:, 0]
            return _gains.entry_gains(
                z[:, 0],
                softness,
                response[:, 0],
                slope,
                diagonal[units],
                least,
                nonnegative,
            )
        every = self._positions(jnp.arange(slope.size // width, dtype=jnp.int32))
        softness = -table[at[:, :, None], at[:, None]]
        return _gains.block_gains(
            z,
            jnp.where(live[:, :, None] & live[:, None], softness, 0),
            response.reshape(*at.shape, -1, width),
            slope.reshape(-1, width),
            table[every[:, :, None], every[:, None]],
            nonnegative,
        )


def _bordered(table: Array, edge: Array) -> Array:
    """`table` with `edge` as its last row and column."""
    last = jnp.arange(len(table)) == len(table) - 1
    return jnp.where(
        last[:, None], edge[None], jnp.where(last[None], edge[:, None], table)
    )
