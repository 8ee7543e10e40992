"""Swaps within a small pool of units, on the loss's quadratic model.

They use only the pool's Hessian, so a whole chain costs less than one pass over X.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsp._base import lanes
from jsp._base.numerics import largest_magnitudes, matmul
from jsp._solvers.subset import gains, sweep
from jsp._solvers.subset.curvature import Curvature


class Chain(NamedTuple):
    """The model's minimum after some moves, each an addition or a swap.

    Attributes:
        chosen: For each slot, a position in the pool. The slot is empty if none of that
            unit's parameters is swept.
        table: The scaled Hessian with the support swept in, then a column per output
            with minus the values on the support, and the gradient elsewhere.
        swept: The parameters swept in.
        first: The first move, as a flat index into (slots, pool).
    """

    chosen: Array
    table: Array
    swept: Array
    moves: Array
    first: Array


@dataclasses.dataclass(frozen=True)
class Pool:
    """The support's slots and then the candidates, with the model on them.

    Attributes:
        z: The values, (parameters, outputs), as are both `bounds`.
        scale: What gives the Hessian a unit diagonal.
    """

    curvature: Curvature
    units: Array
    z: Array
    bounds: tuple[Array, Array] | None
    scale: Array
    start: Chain

    @classmethod
    def of(
        cls,
        curvature: Curvature,
        units: Array,
        kept: Array,
        least: Array,
        z: Array,
        gradient: Array,
        hessian: Array,
        bounds: tuple[Array, Array] | None,
    ) -> "Pool":
        """The model around `z`, minimised on the slots that are `kept`.

        It leaves out a parameter that has no share `least` of its curvature to itself.
        """
        counted = jnp.arange(len(z)) >= curvature.free
        hessian = _never_flat(hessian, gradient, z)
        scale = sweep.unit_scale(jnp.diagonal(hessian))
        table = jnp.hstack([hessian * scale[None], gradient]) * scale[:, None]
        wanted = jnp.pad(
            kept.repeat(curvature.width),
            (curvature.free, 0),
            "constant",
            constant_values=True,
        )
        table, swept = sweep.sweep_leading(table, wanted, least)
        # Sweeping the gradient, not the values, keeps the small numbers accurate.
        scaled = jnp.where(scale[:, None] > 0, z / scale[:, None], 0)
        dropped = jnp.where((counted & ~swept)[:, None], scaled, 0)
        change = matmul(table[:, : len(z)], dropped) + jnp.where(
            swept[:, None], scaled, 0
        )
        table = table - jnp.pad(change, ((0, 0), (len(z), 0)))
        zero = jnp.int32(0)
        start = Chain(jnp.arange(kept.size, dtype=jnp.int32), table, swept, zero, zero)
        return cls(curvature, units, z, bounds, scale, start)

    def chain(
        self, s: Array, most: Array, banned: Array, noise: Array, optimism: Array
    ) -> Chain:
        """Make the best move until none gains, or `most` are made.

        `banned` is (slots, pool). The first move may be a swap that would gain only if
        the entering unit did `optimism` times as well as the model says.
        """
        slots = self.curvature.slots
        positions = jnp.arange(self.units.size, dtype=jnp.int32)

        def advance(carry: tuple[Chain, Array]) -> tuple[Chain, Array]:
            now, goes_on = carry
            own = self._positions(now.chosen)
            held = jnp.where(
                now.swept[own].any(axis=1), self.units[now.chosen], slots.empty
            )
            outside = (now.chosen[:, None] != positions[None]).all(axis=0)
            outside &= self.units < slots.empty
            allowed = slots.allowed(held, self.units, s) & outside[None] & ~banned
            entering, leaving = gains.swap_gains(*self._projected(now, own))
            hoped = entering * jnp.where(now.moves == 0, optimism, 1) - leaving[:, None]
            hoped = jnp.where(allowed & (hoped > noise), hoped, 0)
            slot = jnp.argmax(hoped.max(axis=1)).astype(jnp.int32)
            unit = jnp.argmax(hoped[slot]).astype(jnp.int32)
            helps = goes_on & (hoped[slot, unit] > 0)
            table, swept = sweep.toggle(
                now.table, now.swept, own[slot], self._positions(unit[None])[0], helps
            )
            after = Chain(
                jnp.where(helps & (positions[: len(own)] == slot), unit, now.chosen),
                table,
                swept,
                now.moves + helps.astype(jnp.int32),
                jnp.where(
                    helps & (now.moves == 0), slot * positions.size + unit, now.first
                ),
            )
            certain = entering[slot, unit] > leaving[slot]
            return after, helps & certain & (after.moves < most)

        # A finished `vmap` lane makes no move, so its table needs no protecting.
        start = self.start, most > 0
        return lax.while_loop(lambda carry: lanes.highest(carry[1]), advance, start)[0]

    def fitted(self, chain: Chain) -> tuple[Array, Array, Array]:
        """The old values on the new support, the model's, and its inverse Hessian."""
        order, swept = len(self.z), chain.swept
        free = jnp.arange(order) < self.curvature.free
        old = jnp.where((free | (swept & self.start.swept))[:, None], self.z, 0)
        scale = jnp.where(swept, self.scale, 0)
        new = jnp.where(swept[:, None], -chain.table[:, order:] * scale[:, None], old)
        return old, new, -chain.table[:, :order] * scale[:, None] * scale[None]

    def is_singular(self, chain: Chain) -> Array:
        """Whether the moves have left a member too little curvature of its own."""
        ends = self.start, chain
        before, after = largest_magnitudes(
            *(jnp.where(at.swept, jnp.diagonal(at.table), 0) for at in ends)
        )
        return ~(after <= jnp.maximum(1.01 * before, 1 / sweep.resolution(after.dtype)))

    def least_distinct(self) -> Array:
        """The least share of a candidate's curvature that the support leaves to it."""
        left = jnp.diagonal(self.start.table)[self.curvature.held :]
        return jnp.min(jnp.where(left > sweep.resolution(left.dtype), left, 1))

    def _positions(self, units: Array) -> Array:
        """Where these units of the pool lie in the table."""
        width = self.curvature.width
        within = jnp.arange(width, dtype=jnp.int32)
        return self.curvature.free + units[:, None] * width + within[None]

    def _projected(
        self, chain: Chain, own: Array
    ) -> tuple[gains.Members, gains.Candidates]:
        table, order, free = chain.table, len(self.z), self.curvature.free
        shape = self.units.size, self.curvature.width
        live = chain.swept[own]
        rows = jnp.where(live[..., None], table[own], 0)
        blocks = jnp.take_along_axis(rows, own[:, None], 2, mode="clip")
        inverse = jnp.where(live[:, None], -blocks, 0)

        def by_unit(values: Array) -> Array:
            return values[free:].reshape(*shape, -1)

        scale = jnp.where(self.scale > 0, self.scale, 1)[:, None]
        bounds = self.bounds
        return gains.Members(
            -rows[..., order:],
            inverse,
            rows[..., free:order].reshape(*own.shape, *shape),
        ), gains.Candidates(
            by_unit(table[:, order:]),
            _diagonal_blocks(table, free, shape),
            jnp.full(shape, sweep.resolution(table.dtype), table.dtype),
            bounds and (by_unit(bounds[0] / scale), by_unit(bounds[1] / scale)),
        )


def _never_flat(hessian: Array, gradient: Array, z: Array) -> Array:
    """Where the loss is linear, assume that a step of the values' size would do."""
    flat = (jnp.diagonal(hessian) == 0) & ((gradient != 0) | (z != 0)).any(axis=1)
    assumed = jnp.divide(*largest_magnitudes(gradient.ravel(), z.ravel()))
    assumed = jnp.where((assumed > 0) & (assumed < jnp.inf), assumed, 1)
    return hessian + jnp.diag(jnp.where(flat, assumed, 0))


def _diagonal_blocks(table: Array, first: int, shape: tuple[int, int]) -> Array:
    at = first + jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)
    return table.ravel()[at[:, :, None] * table.shape[1] + at[:, None]]
