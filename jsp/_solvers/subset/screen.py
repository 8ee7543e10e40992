"""Scoring all units, to choose the few that an exchange will consider."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jsp._base.numerics import divide, einsum, matmul
from jsp._base.trees import take
from jsp._solvers.subset import gains, sweep
from jsp._solvers.subset.curvature import Curvature


@dataclasses.dataclass(frozen=True)
class Screen:
    """Non-negative scores at `x`. `diagonal` is the Hessian's, at an earlier point."""

    curvature: Curvature
    x: Array
    gradient: Array
    diagonal: Array

    def quick(self) -> Array:
        """From the gradient alone: the gain of a Newton step in each entry."""
        slots = self.curvature.slots
        layout = slots.layout
        slope = layout.movable(self.gradient, self.x)
        curvature = jnp.where(self.diagonal == 0, 1, jnp.abs(self.diagonal))
        return slots.units.totals(layout.counted(slope * (slope / curvature)))

    def exact(self, held: Array, s: Array) -> Array:
        """From each unit's best swap, for one Hessian product per parameter held."""
        slots = self.curvature.slots
        units = jnp.arange(slots.empty, dtype=jnp.int32)
        entering, leaving = gains.swap_gains(*self._projected(held, units))
        # Measured from the cheapest loss, a score is positive though its swap may lose.
        allowed = slots.allowed(held, units, s)
        best = jnp.max(
            jnp.where(allowed, entering - leaving[:, None], -jnp.inf), axis=0
        )
        scores = best - jnp.min(jnp.where(jnp.isfinite(best), best, 0))
        return jnp.where(scores > 0, scores, 0)

    def _projected(
        self, held: Array, units: Array
    ) -> tuple[gains.Members, gains.Candidates]:
        curvature, slots = self.curvature, self.curvature.slots
        indices, entries = slots.indices(held), slots.entries(units)
        z, members = take(self.x, indices), curvature.parameters(entries)
        rows = curvature.rows(indices, z)
        hessian = take(rows.T, curvature.parameters(indices))
        scale = sweep.unit_scale(jnp.diagonal(hessian))
        root = sweep.inverse_root(hessian * scale[:, None] * scale[None]) * scale[None]
        # Going through the root keeps the digits that an explicit inverse would lose.
        white = self._by_unit(matmul(root, rows), members)
        own = root[:, curvature.free :].reshape(len(root), -1, curvature.width)
        response = matmul(own.reshape(len(root), -1).T, white.reshape(len(root), -1))
        left, diagonal = self._left(white, members, jnp.diagonal(hessian), indices)

        def by_unit(values: Array) -> Array:
            return take(values, entries).reshape(*members.shape, -1)

        bounds = slots.layout.bounds(self.x)
        return gains.Members(
            curvature.table(z)[curvature.free :].reshape(*own.shape[1:], -1),
            _gram(own),
            response.reshape(*own.shape[1:], *members.shape),
        ), gains.Candidates(
            by_unit(self.gradient),
            left,
            sweep.resolution(z.dtype) * jnp.abs(diagonal),
            bounds and (by_unit(bounds[0]), by_unit(bounds[1])),
        )

    def _left(
        self, white: Array, members: Array, known: Array, indices: Array
    ) -> tuple[Array, Array]:
        """Each unit's curvature after projecting out the support, and before."""
        curvature = self.curvature
        blocks = curvature.blocks(self.x, self.diagonal, members)
        if blocks is not None:
            return blocks - _gram(white), jnp.diagonal(blocks, axis1=1, axis2=2)
        # The support shows how far the old diagonal has drifted, and how unevenly.
        old = curvature.table(self.diagonal)[:, 0]
        ratios = jnp.abs(divide(known, take(old, curvature.parameters(indices))))
        drift = jnp.nan_to_num(jnp.mean(ratios, where=ratios > 0), nan=1)
        spread = jnp.nan_to_num(jnp.mean(jnp.abs(ratios - drift), where=ratios > 0))
        old = jnp.abs(take(old, members))
        left = jnp.maximum(drift * old - jnp.sum(white**2, axis=0), spread * old)
        identity = jnp.eye(curvature.width, dtype=left.dtype)
        return left[..., None] * identity[None], drift * old

    def _by_unit(self, rows: Array, members: Array) -> Array:
        """The columns of `rows` as (units, w)."""
        layout = self.curvature.slots.layout
        if layout.free is None and not hasattr(layout.units, "unit_of"):
            return rows[:, : members.size].reshape(-1, *members.shape)
        return rows.at[:, members].get(mode="fill", fill_value=0)


def _gram(vectors: Array) -> Array:
    """From (length, units, w), each unit's (w, w) inner products."""
    if vectors.shape[-1] == 1:
        # XLA would fuse a sum into its readers, and repeat it for every slot.
        ones = jnp.ones(len(vectors), vectors.dtype)
        return matmul(ones, vectors[..., 0] ** 2)[:, None, None]
    return einsum("pua,pub->uab", vectors, vectors)
