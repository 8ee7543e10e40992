"""Choosing the few units, out of all, that exchange steps will consider."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jsp._base import lanes
from jsp._base.numerics import divide, matmul
from jsp._base.trees import take
from jsp._core import selection
from jsp._objectives.protocol import Objective
from jsp._solvers.subset import gains as _gains
from jsp._solvers.subset import sweep
from jsp._solvers.subset.support import Slots
from jsp.structures._layout import Layout

_MOST_ROW_ENTRIES = 2**25


@dataclasses.dataclass(frozen=True)
class Screen:
    """A quick screen reads the gradient. An exact one projects out the support first,
    for the cost of one Hessian product per parameter held."""

    objective: Objective
    layout: Layout
    slots: Slots

    @property
    def can_improve(self) -> bool:
        """Whether an exact screen is affordable, and could differ from a quick one."""
        slots = self.slots
        cheap = self.objective.affords_rows(slots.parameters)
        fits = slots.parameters * slots.size <= _MOST_ROW_ENTRIES
        return cheap and fits and slots.candidates < slots.empty

    def candidates(
        self,
        held: Array,
        x: Array,
        grad: Array,
        diagonal: Array,
        s: Array,
        exact: Array,
    ) -> Array:
        """A mask of the most promising units outside `held`.

        `diagonal` is the Hessian's, at some earlier point, or all ones if unknown.
        """
        slots, layout = self.slots, self.layout
        outside = ~slots.mask(held)
        if slots.candidates < slots.empty:
            slope = layout.movable(grad, x)
            gains = slope * divide(slope, jnp.abs(diagonal))
            if self.can_improve:
                gains = lanes.when(
                    exact, lambda: self._projected(held, x, grad, diagonal, s), gains
                )
            scores = jnp.where(outside, slots.units.totals(layout.counted(gains)), 0)
            outside = selection.largest(scores, slots.candidates)
        return outside

    def _projected(
        self, held: Array, x: Array, grad: Array, diagonal: Array, s: Array
    ) -> Array:
        """For each entry, a non-negative number that rises with its best gain."""
        slots, layout = self.slots, self.layout
        indices = slots.indices(layout, held)
        z = take(x, indices)
        rows = self.objective.restrict(indices).full_hessian_rows(z)
        hessian = take(rows.T, indices)
        inverse, live = sweep.invert(hessian)
        response = matmul(inverse, rows)

        doubt: Array | float = 0.0
        if not self.objective.quadratic:
            # The support shows how far the diagonal has drifted, and how unevenly.
            ratios = divide(jnp.diagonal(hessian), take(diagonal, indices))
            ratio = jnp.where(live.any(), jnp.mean(ratios, where=live), 1)
            doubt = jnp.nan_to_num(jnp.mean(jnp.abs(ratios / ratio - 1), where=live))
            diagonal = ratio * diagonal
        left = jnp.maximum(
            diagonal - jnp.sum(rows * response, axis=0), doubt * diagonal
        )
        least = sweep.resolution(x.dtype) * diagonal
        add = _gains.entry_gain(layout.movable(grad, x), left, least)
        if slots.units.width > 1:
            return add

        own = slice(slots.free.size, None)
        softness = jnp.diagonal(inverse)[own]
        swaps = _gains.entry_gains(
            z[own], softness, response[own], grad, left, least[None], layout.nonnegative
        )
        filled = held < slots.empty
        best = jnp.max(jnp.where(filled[:, None], swaps, -jnp.inf), axis=0)
        # Measured from the worst, a score is positive even if its swap would lose.
        has_room = filled.sum(dtype=jnp.int32) < s
        return jnp.nan_to_num(jnp.where(has_room, add, best - best.min()))
