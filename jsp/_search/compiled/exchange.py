"""Swaps within a small pool of units, on the loss's quadratic model.

A swap reads only the pool's model, so a whole chain costs less than one pass over X.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jsp._objectives.protocol import Restriction, Roots
from jsp._search.compiled import factor, gains, projection, rounding
from jsp._search.compiled.curvature import Curvature
from jsp._search.compiled.expansion import Expansion
from jsp._search.compiled.model import SweptModel
from jsp._search.compiled.projection import ScaledColumns
from jsp._utils import lanes
from jsp._utils.numerics import largest_magnitudes, matmul


class Chain(NamedTuple):
    """The model's minimum after some moves, each an addition or a swap.

    Attributes:
        chosen: For each slot, a position in the pool. The slot is empty if the model
            holds none of that unit's parameters.
        first: The first move, as a flat index into (slots, pool).
        cheapest: The least rise in the loss from emptying a slot, before the last move.
    """

    chosen: Array
    model: SweptModel
    moves: Array
    first: Array
    cheapest: Array
    goes_on: Array


class Rules(NamedTuple):
    """Which moves a chain may make.

    Attributes:
        most: The greatest number of moves.
        banned: A mask of the swaps that are ruled out, (slots, pool).
        noise: The least gain that counts.
        optimism: The factor by which the first move may overrate the entering unit.
    """

    s: Array
    most: Array
    banned: Array
    noise: Array
    optimism: Array


@dataclasses.dataclass(frozen=True)
class ExchangePool:
    """The support's slots and then the candidates, with the quadratic model on both.

    Attributes:
        diagonal: The Hessian's diagonal.
        scale: 1 / √Hⱼⱼ, which gives the model a unit diagonal.
        mixing: None, or a matrix whose rows combine parameters into the model's.
        from_root: Whether the model comes from the Hessian's root.
    """

    curvature: Curvature
    units: Array
    point: Expansion
    diagonal: Array
    scale: Array
    mixing: Array | None
    start: SweptModel
    from_root: Array

    @classmethod
    def of(
        cls,
        curvature: Curvature,
        loss: Restriction,
        units: Array,
        x: Array,
        gradient: Array,
        kept: Array,
        least: Array,
    ) -> "ExchangePool":
        """The model around `x`, minimised on the slots that are `kept`.

        `loss` is restricted to the `units`. A parameter is left out of the support if
        the others explain all but a share `least` of its curvature.
        """
        indices, count = curvature.slots.indices(units), curvature.held
        hessian, roots = curvature.among(loss, indices, x)
        diagonal = jnp.diagonal(hessian)
        point = Expansion.at(curvature, x, gradient, indices, diagonal)
        scale = factor.unit_scale(diagonal + point.added)
        hessian = (hessian + jnp.diag(point.added)) * scale[:, None] * scale[None]
        free = jnp.ones(curvature.free, bool)
        wanted = jnp.concatenate([free, kept.repeat(curvature.width)])
        support = jnp.where(wanted[:, None] & wanted[None], hessian[:count, :count], 0)
        projected = projection.from_hessian(
            factor.inverse_root(support, least),
            jnp.ones_like(scale[:count]),
            hessian[:count, None],
            hessian[None],
        )
        weight = jnp.maximum(projection.largest_squares(projected.response), 1)
        projected = projected._replace(least=weight * rounding.resolution(x.dtype))
        from_root = jnp.bool(False)
        if roots is not None:
            whole = ScaledColumns(curvature.parameters(indices), scale, point.added)
            from_root = roots.exists & _needs_root(projected, scale != 0)
            projected = lanes.when(
                from_root,
                lambda: _from_columns(curvature, roots, whole, wanted, least),
                projected.unmixed() if curvature.mixes else projected,
            )
        mixing = None if projected.mixing is None else projected.mixing[0]
        slope = point.gradient * scale[:, None]
        slope = slope if mixing is None else matmul(mixing, slope)
        z = jnp.where(scale[:, None] > 0, point.z / scale[:, None], 0)
        stays = jnp.arange(len(z)) < curvature.free
        start = SweptModel.of(projected, z, slope, stays)
        return cls(curvature, units, point, diagonal, scale, mixing, start, from_root)

    def chain(self, rules: Rules) -> Chain:
        """Make the best move until none gains, or the rules allow no more."""
        slots, zero = self.curvature.slots, jnp.int32(0)
        chosen = jnp.arange(slots.capacity, dtype=jnp.int32)
        start = Chain(chosen, self.start, zero, zero, rules.noise, rules.most > 0)
        # A finished `vmap` lane makes no move, so its model needs no protecting.
        return lax.while_loop(
            lambda chain: lanes.highest(chain.goes_on),
            lambda chain: self._make_best_move(chain, rules),
            start,
        )

    def fit_inputs(self, chain: Chain) -> tuple[Array, Array, Array]:
        """The old values on the chain's support, the model's values, and its root D.

        Each has a row for every parameter of the pool.
        """
        model, order, free = chain.model, len(self.scale), self.curvature.free
        positions = jnp.concatenate(
            [jnp.arange(free, dtype=jnp.int32), self._positions(chain.chosen).ravel()]
        )
        holds = jnp.arange(order, dtype=jnp.int32)[:, None] == positions[None]
        holds &= model.held[None]
        place, inside = jnp.argmax(holds, axis=1), holds.any(axis=1, keepdims=True)
        was_inside = jnp.pad(self.start.held, (0, order - positions.size))[:, None]
        stays = (jnp.arange(order) < free)[:, None] | (inside & was_inside)
        old = jnp.where(stays, self.point.z, 0)
        scale = self.scale[:, None]
        values = jnp.where(inside, model.values[place], 0)
        root = jnp.where(inside, model.root[place], 0)
        if self.mixing is not None:
            values, root = matmul(self.mixing.T, values), matmul(self.mixing.T, root)
        return old, jnp.where(inside, 0, old) + values * scale, root * scale

    def is_singular(self, root: Array) -> Array:
        """Whether the root from `fit_inputs` leaves a member too little curvature."""
        scaled = jnp.where(self.scale[:, None] > 0, root / self.scale[:, None], 0)
        missing = len(root) - len(self.start.root)
        start = jnp.pad(self.start.root, ((0, missing), (0, 0)))
        before, after = largest_magnitudes(
            *(jnp.sum(each**2, axis=1) for each in (start, scaled))
        )
        share = rounding.resolution(after.dtype)
        least = jnp.where(self.curvature.has_root, share**2, share)
        return ~(after <= jnp.maximum((1 + rounding.TOLERANCE) * before, 1 / least))

    def least_distinct(self) -> Array:
        """The least share of any candidate's curvature that the support leaves."""
        left = jnp.diagonal(self.start.left)
        candidate = jnp.arange(len(left)) >= self.curvature.held
        return jnp.min(jnp.where(candidate & (left > self.start.least), left, 1))

    def hidden_gain(self) -> Array:
        """The largest g² / 2C among parameters too close to the support to enter.

        An exact copy has no slope, and so offers nothing.
        """
        model, point = self.start, self.point
        left, slope = jnp.diagonal(model.left), model.gradient
        if point.bounds is not None:
            slope = jnp.where(jnp.where(slope > 0, *point.bounds) == 0, 0, slope)
        share = jnp.where(self.from_root, 1, rounding.resolution(left.dtype))
        finest = model.least * share
        gain = jnp.sum(slope**2, axis=1) / (2 * jnp.maximum(jnp.abs(left), finest))
        return jnp.max(jnp.where(left <= model.least, gain, 0))

    def _make_best_move(self, chain: Chain, rules: Rules) -> Chain:
        """The chain after its best allowed move. With no such move, the chain ends."""
        free, width = self.curvature.free, self.curvature.width
        in_budget, allowed = self._allowed_moves(chain, rules)
        gain, cost = gains.swap_gains(*self._swap_sides(chain.model))
        first = chain.moves == 0
        slot, unit, found = _best_move(gain, cost, allowed, first, rules)
        helps = chain.goes_on & found

        here = helps & (jnp.arange(chain.chosen.size, dtype=jnp.int32) == slot)
        place, parameter = free + slot * width, free + unit * width
        moves = chain.moves + helps.astype(jnp.int32)
        return Chain(
            chosen=jnp.where(here, unit, chain.chosen),
            model=chain.model.swapped(place, parameter, width, helps),
            moves=moves,
            first=jnp.where(helps & first, slot * self.units.size + unit, chain.first),
            cheapest=jnp.min(jnp.where(in_budget.any(axis=1), cost, jnp.inf)),
            # A move that only optimism justified goes to the true loss alone.
            goes_on=helps & (gain[slot, unit] > 0) & (moves < rules.most),
        )

    def _allowed_moves(self, chain: Chain, rules: Rules) -> tuple[Array, Array]:
        """Two masks over (slots, pool): the moves within budget, and the legal ones.

        A legal move is within budget, is not banned, and brings in a unit from outside.
        """
        slots, free = self.curvature.slots, self.curvature.free
        filled = chain.model.held[free:].reshape(slots.capacity, -1).any(axis=1)
        held = jnp.where(filled, self.units[chain.chosen], slots.empty)
        in_budget = slots.allowed(held, self.units, rules.s)
        positions = jnp.arange(self.units.size, dtype=jnp.int32)
        outside = (chain.chosen[:, None] != positions[None]).all(axis=0)
        outside &= self.units < slots.empty
        return in_budget, in_budget & outside[None] & ~rules.banned

    def _positions(self, units: Array) -> Array:
        """Where the parameters of these units of the pool lie in the model."""
        width = self.curvature.width
        within = jnp.arange(width, dtype=jnp.int32)
        return self.curvature.free + units[:, None] * width + within[None]

    def _swap_sides(self, model: SweptModel) -> tuple[gains.Leaving, gains.Entering]:
        free, width = self.curvature.free, self.curvature.width
        shape, bounds = (self.units.size, width), self.point.bounds

        def by_unit(values: Array) -> Array:
            return values[free:].reshape(-1, width, *values.shape[1:])

        response = model.response[:, free : len(model.left)].reshape(-1, *shape)
        scale = jnp.where(self.scale > 0, self.scale, 1)[:, None]
        leaving = gains.Leaving(
            by_unit(model.values),
            by_unit(jnp.where(model.held[:, None], model.root, 0)),
            by_unit(response),
        )
        entering = gains.Entering(
            by_unit(model.gradient),
            _diagonal_blocks(model.left, free, shape),
            by_unit(model.least),
            bounds and (by_unit(bounds[0] / scale), by_unit(bounds[1] / scale)),
        )
        return leaving, entering


def _best_move(
    gain: Array, cost: Array, allowed: Array, first: Array, rules: Rules
) -> tuple[Array, Array, Array]:
    """The slot and the unit of the best allowed move, and whether it beats the noise.

    Emptying a slot raises the loss by `cost`, and the entering unit then lowers it by
    gain + cost. So the `first` move scores gain + (optimism − 1)(gain + cost).
    """
    bonus = jnp.where(first, rules.optimism - 1, 0)
    score = gain + bonus * (gain + cost[:, None])
    score = jnp.where(allowed & (score > rules.noise), score, 0)
    slot = jnp.argmax(score.max(axis=1)).astype(jnp.int32)
    unit = jnp.argmax(score[slot]).astype(jnp.int32)
    return slot, unit, score[slot, unit] > 0


def _from_columns(
    curvature: Curvature,
    roots: Roots,
    whole: ScaledColumns,
    wanted: Array,
    least: Array,
) -> projection.Projection:
    """The `wanted` members projected out of the `whole` pool, which is one block."""
    count, width = curvature.held, curvature.width
    members = ScaledColumns(*(part[:count] for part in whole))
    members = members._replace(scale=jnp.where(wanted, members.scale, 0))
    others = ScaledColumns(*(part[None] for part in whole))
    sizes = jnp.ones_like(others.scale)
    rest = projection.from_columns(roots, members, others, sizes, curvature.free, least)
    if not curvature.mixes:
        return rest.projection()
    by_unit = rest._replace(
        rows=rest.rows[0, count:].reshape(-1, width, rest.rows.shape[2]),
        ridge=rest.ridge[0, count:].reshape(-1, width),
        sizes=sizes[0, count:].reshape(-1, width),
    )
    blocks = by_unit.mixing()
    identity = jnp.eye(len(blocks), dtype=blocks.dtype)
    within = identity[:, None, :, None] * blocks[:, :, None]
    within = within.reshape(len(blocks) * width, -1)
    return rest.projection(block_diag(jnp.eye(count, dtype=blocks.dtype), within)[None])


def _needs_root(projected: projection.Projection, present: Array) -> Array:
    """Whether a member or a candidate has too little curvature of its own."""
    left, least = jnp.diagonal(projected.left[0]), projected.least[0]
    inverse = jnp.sum(projected.root**2, axis=1)
    inverse = jnp.pad(inverse, (0, len(left) - len(inverse)))
    own = jnp.where(inverse > 0, 1 / inverse, left)
    return (rounding.is_coarse(own, least) & present).any()


def _diagonal_blocks(table: Array, first: int, shape: tuple[int, int]) -> Array:
    at = first + jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)
    return table.ravel()[at[:, :, None] * table.shape[1] + at[:, None]]
