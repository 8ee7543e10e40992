"""Scoring all units, to choose the few that an exchange will consider."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsp._objectives.protocol import Roots
from jsp._polyak import selection
from jsp._search.compiled import factor, gains, projection, tuning
from jsp._search.compiled.curvature import Curvature
from jsp._search.compiled.expansion import Expansion
from jsp._search.compiled.projection import Projection, ScaledColumns
from jsp._utils import lanes
from jsp._utils.numerics import divide, matmul
from jsp._utils.trees import take


class UnitScores(NamedTuple):
    """A score for each unit, and the number of units projected from their columns."""

    scores: Array
    refined: Array


@dataclasses.dataclass(frozen=True)
class UnitScreen:
    """Scores ≥ 0 at `x`. `diagonal` is the Hessian's diagonal at an earlier point."""

    curvature: Curvature
    x: Array
    gradient: Array
    diagonal: Array

    def quick(self) -> Array:
        """Score each unit by Σ gⱼ² / Hⱼⱼ over its entries, from the gradient alone."""
        slots = self.curvature.slots
        layout = slots.layout
        slope = layout.movable(self.gradient, self.x)
        curvature = jnp.where(self.diagonal == 0, 1, jnp.abs(self.diagonal))
        return slots.units.totals(layout.counted(slope * (slope / curvature)))

    def exact(self, used: Array, held: Array, s: Array) -> UnitScores:
        """Score each unit by its best swap, for one Hessian product a parameter held.

        `used` marks the units that the slots hold.
        """
        slots = self.curvature.slots
        units = jnp.arange(slots.count, dtype=jnp.int32)
        members, candidates, refined = self._swap_sides(used, held, units)
        gain, _ = gains.swap_gains(members, candidates)
        best = jnp.max(jnp.where(slots.allowed(held, units, s), gain, -jnp.inf), axis=0)
        # Measured from the worst, a score is positive though its swap may lose.
        scores = best - jnp.min(jnp.where(jnp.isfinite(best), best, 0))
        # A unit that repeats the support is offered too, as precision may hide a gain.
        repeats = projection.diagonals(candidates.left) <= candidates.least
        offered = repeats.any(axis=1) & (candidates.slope != 0).any(axis=(1, 2))
        least = jnp.where(offered, jnp.finfo(scores.dtype).tiny, 0)
        return UnitScores(jnp.where(scores > 0, scores, least), refined)

    def _swap_sides(
        self, used: Array, held: Array, units: Array
    ) -> tuple[gains.Leaving, gains.Entering, Array]:
        curvature, slots = self.curvature, self.curvature.slots
        entries, indices = slots.entries(units), slots.indices(held)
        others = curvature.parameters(entries)
        own = curvature.parameters(indices)
        rows, roots = curvature.rows(indices, self.x)
        hessian = take(rows.T, own)
        known = jnp.diagonal(hessian)
        point = Expansion.at(curvature, self.x, self.gradient, indices, known)
        scale = factor.unit_scale(known + point.added)
        support = ScaledColumns(own, scale, point.added)
        hessian = (hessian + jnp.diag(point.added)) * scale[:, None] * scale[None]

        blocks, doubt = self._blocks(others, known, own)
        sizes, refined = jnp.abs(projection.diagonals(blocks)), jnp.int32(0)
        root, rows = factor.inverse_root(hessian), self._by_unit(rows, others)
        projected = projection.from_hessian(root, scale, rows, blocks)
        if doubt is not None:
            left = jnp.maximum(projection.diagonals(projected.left), doubt * sizes)
            identity = jnp.eye(curvature.width, dtype=left.dtype)
            projected = projected._replace(left=left[..., None] * identity[None])
        elif roots is not None and curvature.affords_columns:
            coarse = projection.is_coarse(projected, scale != 0).any(axis=1)
            projected, refined = _refined(
                projected.unmixed() if curvature.mixes else projected,
                roots.exists & ~used & coarse,
                functools.partial(self._from_columns, roots, support, others, sizes),
            )

        def by_slot(values: Array) -> Array:
            shape = slots.capacity, curvature.width, *values.shape[1:]
            return values[curvature.free :].reshape(shape)

        def by_unit(values: Array) -> Array:
            return take(values, entries).reshape(*others.shape, -1)

        # The gradient on the support is mere rounding, but it is large beside the slope
        # of a column that nearly repeats the support.
        response = projected.response
        slope = point.gradient * scale[:, None]
        carried = matmul(slope.T, response.reshape(len(response), -1)).T
        slope = by_unit(self.gradient)
        if projected.mixing is not None:
            slope = matmul(projected.mixing, slope)
        slope = slope - carried.reshape(slope.shape)
        bounds = slots.layout.bounds(self.x)
        members = gains.Leaving(
            by_slot(divide(point.z, scale[:, None])),
            by_slot(projected.root),
            by_slot(response),
        )
        limits = bounds and (by_unit(bounds[0]), by_unit(bounds[1]))
        candidates = gains.Entering(slope, projected.left, projected.least, limits)
        return members, candidates, refined

    def _from_columns(
        self,
        roots: Roots,
        support: ScaledColumns,
        others: Array,
        sizes: Array,
        units: Array,
    ) -> Projection:
        curvature = self.curvature
        sizes, chosen = take(sizes, units), take(others, units)
        some = ScaledColumns(chosen, jnp.ones_like(sizes), jnp.zeros_like(sizes))
        rest = projection.from_columns(roots, support, some, sizes, curvature.free, 0.0)
        return rest.projection(rest.mixing() if curvature.mixes else None)

    def _blocks(
        self, others: Array, known: Array, own: Array
    ) -> tuple[Array, Array | None]:
        """The Hessian within each unit and, if that is a guess, its relative error.

        `known` is the current diagonal at the support's `own` parameters.
        """
        curvature = self.curvature
        blocks = curvature.blocks(self.x, self.diagonal, others)
        if blocks is not None:
            return blocks, None
        # The support shows how far the old diagonal has drifted, and how unevenly.
        old = curvature.table(self.diagonal)[:, 0]
        ratios = jnp.abs(divide(known, take(old, own)))
        drift = jnp.nan_to_num(jnp.mean(ratios, where=ratios > 0), nan=1)
        spread = jnp.nan_to_num(jnp.mean(jnp.abs(ratios - drift), where=ratios > 0))
        identity = jnp.eye(curvature.width, dtype=old.dtype)
        guess = drift * jnp.abs(take(old, others))
        return guess[..., None] * identity[None], spread / drift

    def _by_unit(self, rows: Array, others: Array) -> Array:
        """The columns of `rows` as (units, w)."""
        layout = self.curvature.slots.layout
        if layout.free is None and not hasattr(layout.units, "unit_of"):
            return rows[:, : others.size].reshape(-1, *others.shape)
        return rows.at[:, others].get(mode="fill", fill_value=0)


def _refined(
    projected: Projection, pending: Array, project: Callable[[Array], Projection]
) -> tuple[Projection, Array]:
    """Project the `pending` units again, a batch at a time, and count them."""
    held, count, width = projected.response.shape
    # Each batch orthogonalises the support again, so it is larger than the support.
    batch = min(-(-max(tuning.POOL[1], 2 * held) // width), count)
    total, position = selection.enumerate_true(pending)

    def next_batch(turn: Array, old: Projection) -> Projection:
        units = position(turn * batch + jnp.arange(batch, dtype=jnp.int32))
        new = project(units)
        return Projection(
            jnp.where(total > 0, new.root, old.root),
            old.response.at[:, units].set(new.response, mode="drop"),
            *jax.tree.map(
                lambda a, b: a.at[units].set(b, mode="drop"), old[2:], new[2:]
            ),
        )

    turns = lanes.highest(-(-total // batch)).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), turns, next_batch, projected), total
