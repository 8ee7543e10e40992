"""The minimum of a quadratic on a support, updated as parameters leave and enter.

This is the sweep operator of stepwise regression, with one change: the support's
inverse Hessian is held as a square root, which loses half as many digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsp._search.compiled import rounding
from jsp._search.compiled.factor import outer_sum, total
from jsp._search.compiled.projection import Projection
from jsp._utils.numerics import matmul


class SweptModel(NamedTuple):
    """K places, each of which may hold one of P parameters, with m outputs.

    The outputs are treated as m further columns, to be regressed on the support.

    Attributes:
        held: Whether each place is taken, (K,).
        root: D, (K, K). Over the places taken, D Dᵀ is the inverse Hessian. The row of
            a vacant place is a unit vector orthogonal to all other rows.
        response: The regression on the support of each column, and then of each output,
            which gives the support's values, (K, P + m).
        left: The Hessian with the support projected out, and then minus the gradient,
            (P, P + m).
        least: The curvature below which each parameter may only repeat others, (P,).
    """

    held: Array
    root: Array
    response: Array
    left: Array
    least: Array

    @classmethod
    def of(
        cls, projected: Projection, z: Array, gradient: Array, stays: Array
    ) -> "SweptModel":
        """The model from the `gradient` at `z`. Place k holds parameter k or is vacant.

        A parameter outside the support goes to zero, unless it `stays` at its value.
        """
        root, count = projected.root, len(projected.root)
        held = jnp.diagonal(root) != 0
        inside = jnp.pad(held, (0, len(z) - count))
        own = jnp.eye(count, len(z), dtype=z.dtype)
        response = jnp.where(inside[None], own, projected.response[:, 0])
        left = jnp.where(inside[:, None] | inside[None], 0, projected.left[0])
        # Working from the gradient keeps the small changes near a minimum accurate.
        moving, slope = jnp.where((stays & ~inside)[:, None], 0, z), gradient[:count]
        values = matmul(response, moving) - matmul(root, matmul(root.T, slope))
        descent = matmul(left, moving) + matmul(response.T, slope) - gradient
        return cls(
            held,
            root + jnp.diag((~held).astype(z.dtype)),
            jnp.hstack([response, values]),
            jnp.hstack([left, descent]),
            projected.least[0],
        )

    @property
    def values(self) -> Array:
        return self.response[:, len(self.left) :]

    @property
    def gradient(self) -> Array:
        return -self.left[:, len(self.left) :]

    def swapped(
        self, place: Array, parameter: Array, width: int, wanted: Array
    ) -> "SweptModel":
        """The model with `width` parameters, from `parameter` on, in as many places.

        The places run from `place` on. A parameter that is not distinct stays out, and
        nothing changes unless `wanted`.
        """
        rows = jnp.zeros((width, self.left.shape[1]), self.left.dtype)
        freed = jnp.vstack([rows, rows])
        swap = _Swap(self.held, self.root, self.response, freed, taken=rows)
        swap = _repeat(width, lambda k, swap: swap.vacated(k, place + k, wanted), swap)

        def enter(k: Array, swap: _Swap) -> _Swap:
            row, least = self.left[parameter + k], self.least[parameter + k]
            swap = swap.factorised(k, parameter + k, row, least, wanted)
            return swap.filled(place + k, parameter + k, least, wanted)

        held, root, response, freed, taken = _repeat(width, enter, swap)
        order = len(self.left)
        left = self.left + outer_sum(freed[:, :order], freed)
        left -= outer_sum(taken[:, :order], taken)
        grown = rounding.resolution(left.dtype) * total(freed[:, :order] ** 2)
        return SweptModel(held, root, response, left, self.least + grown)


class _Swap(NamedTuple):
    """A model in the middle of a swap, whose `left` is yet to be changed.

    The curvature left is then `left` + `freed`ᵀ `freed` − `taken`ᵀ `taken`. What the
    leaving unit frees can dwarf `left`, and the entering unit takes most of it back.
    Kept as rows, the two cancel before they are squared.
    """

    held: Array
    root: Array
    response: Array
    freed: Array
    taken: Array

    def vacated(self, k: Array, place: Array, wanted: Array) -> "_Swap":
        """Remove the parameter in `place`, and put its direction in `freed[k]`."""
        goes = wanted & self.held[place]
        scale = jnp.where(goes, lax.rsqrt(jnp.sum(self.root[place] ** 2)), 0)
        # The direction that only this parameter provides, and each column along it.
        unit, along = self.root[place] * scale, self.response[place] * scale
        overlap = matmul(self.root, unit)[:, None]
        here = _marks(self.root, place) & goes
        held = self.held & ~here[:, 0]
        return self._replace(
            held=held,
            root=jnp.where(here, unit[None], self.root - overlap * unit[None]),
            response=jnp.where(held[:, None], self.response - overlap * along[None], 0),
            freed=jnp.where(_marks(self.freed, k), along[None], self.freed),
        )

    def factorised(
        self, k: Array, parameter: Array, row: Array, least: Array, wanted: Array
    ) -> "_Swap":
        """Move the parameter's `row` of `left` to `freed`, by a Cholesky step."""
        row = row - total(self.taken[:, parameter][:, None] * self.taken)
        distinct = wanted & (row[parameter] > least)
        row = jnp.where(distinct, row * lax.rsqrt(row[parameter]), 0)[None]
        return self._replace(
            freed=jnp.where(_marks(self.freed, len(self.taken) + k), row, self.freed),
            taken=jnp.where(_marks(self.taken, k), row, self.taken),
        )

    def filled(
        self, place: Array, parameter: Array, least: Array, wanted: Array
    ) -> "_Swap":
        """Put `parameter`, whose own part is all in `freed`, in a vacant place."""
        own = self.freed[:, parameter]
        curvature = total(own**2)
        enters = wanted & (curvature > least)
        scale = jnp.where(enters, lax.rsqrt(curvature), 0)
        unit, here = (own * scale)[:, None], _marks(self.root, place) & enters
        along = total(unit * self.freed)[None]
        # How the values change for a unit step along the parameter's own part.
        change = jnp.where(here, 1, -self.response[:, parameter][:, None]) * scale
        return self._replace(
            held=self.held | here[:, 0],
            root=jnp.where(here, 0, self.root) + change * self.root[place][None],
            response=self.response + change * along,
            freed=self.freed - unit * along,
        )


def _marks(table: Array, row: Array) -> Array:
    return jnp.arange(len(table), dtype=jnp.int32)[:, None] == row


def _repeat(count: int, step: Callable[[Array, _Swap], _Swap], swap: _Swap) -> _Swap:
    if count == 1:
        return step(jnp.int32(0), swap)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), step, swap)
