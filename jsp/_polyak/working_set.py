"""The few entries of θ on which a block of steps runs while it looks ahead."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._polyak import selection
from jsp._polyak.state import DescentState
from jsp._utils import checks, numerics
from jsp._utils.trees import embedded, take
from jsp.structures._layout import Layout
from jsp.structures._units import Blocks, Labelled

# A set has at least this many entries, or an eighth of θ if that is fewer. Half as many
# are spare, for units that become the steepest in the course of a block.
_FEWEST_ENTRIES, _LEAST_SHARE = 128, 8


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Capacity:
    """The size of a working set, in units and in their entries."""

    units: int
    entries: int

    @classmethod
    def of(cls, layout: Layout, s: int, reach: int) -> "Capacity":
        """Room for the support, the steepest `reach` × s units, free units and spares.

        The count is rounded up to 2ᵏ or 1.5 × 2ᵏ, so that similar s share a program.
        """
        units = _units(layout)
        entries = min(_FEWEST_ENTRIES, layout.head // _LEAST_SHARE)
        fewest = -(-entries * units.count // layout.head)
        needed = (1 + reach) * s + max(s // 4, fewest // 2) + _free_units(layout)
        needed = max(needed, fewest, 4)
        step = 2 ** ((needed - 1).bit_length() - 2)
        count = min(-(-needed // step) * step, units.count)
        return cls(count, units.most_entries(count))


@dataclasses.dataclass(frozen=True)
class WorkingSet:
    """Some units, with all free entries and intercepts.

    Attributes:
        whole: The structure over all of θ.
        layout: The structure over the set.
        chosen: A mask of the units in the set.
        indices: The set's entries of the flat vector, in order, so that ties fall as
            they do in the whole. Padding is out of range.
        complete: Whether every unit that the set needs found room.
        size: The length of the flat vector.
    """

    whole: Layout
    layout: Layout
    chosen: Array
    indices: Array
    complete: Array
    size: int

    @classmethod
    def around(
        cls, whole: Layout, capacity: Capacity, used: Array, slope: Array
    ) -> "WorkingSet":
        """The units with an entry in the mask `used`, and the steepest of the rest."""
        head = used[: whole.head]
        head = head if whole.free is None else head | whole.free
        needed = _units(whole).totals(head.astype(jnp.int32)) > 0
        scores = jnp.where(needed, jnp.inf, whole.magnitudes(slope))
        chosen = selection.largest(scores, capacity.units)
        indices, layout = whole.subset(chosen, capacity.units, capacity.entries)
        indices = jnp.where(indices < whole.head, indices, slope.size)
        tail = jnp.arange(whole.head, slope.size, dtype=jnp.int32)
        complete = jnp.all(chosen | ~needed)
        indices = jnp.concatenate([indices, tail])
        return cls(whole, layout, chosen, indices, complete, slope.size)

    def scatter(self, z: Array) -> Array:
        """The flat vector that is `z` in the set, and zero outside."""
        return embedded(z, self.indices, self.size)

    def restricted(self, state: DescentState) -> DescentState:
        """`state`, with only the set's entries of its vectors."""
        vectors = state.x, state.gradient, state.best_x
        x, gradient, best_x = (take(each, self.indices) for each in vectors)
        velocity = jax.tree.map(lambda each: take(each, self.indices), state.velocity)
        state = state._replace(x=x, gradient=gradient, best_x=best_x)
        return state.with_memory(velocity, state.rule_state)

    def widened(
        self, state: DescentState, gradient: Array, before: DescentState
    ) -> DescentState:
        """`state` over all of θ again. The steps on the set began at `before`.

        `gradient` gives the entries outside. The best iterate may lie outside, too.
        """
        improved = state.best_loss < before.best_loss
        state = state.with_memory(
            jax.tree.map(self.scatter, state.velocity), state.rule_state
        )
        return state._replace(
            x=self.scatter(state.x),
            gradient=gradient.at[self.indices].set(state.gradient, mode="drop"),
            best_x=jnp.where(improved, self.scatter(state.best_x), before.best_x),
        )

    def steepest_outside(self, gradient: Array) -> Array:
        """The largest slope of a unit outside, or NaN if any entry is not finite."""
        slope = self.whole.movable(gradient, jnp.zeros_like(gradient))
        slopes = self.whole.magnitudes(slope + 0 * gradient)  # 0 × ∞ is NaN.
        outside, zero = numerics.largest_magnitudes(
            jnp.where(self.chosen, 0, slopes), 0 * slopes
        )
        return outside + zero


def _units(layout: Layout) -> Blocks | Labelled:
    assert isinstance(layout.units, Blocks | Labelled)
    return layout.units


def _free_units(layout: Layout) -> int:
    """The number of units with a free entry, as far as is known before tracing."""
    free: Any = layout.free
    if free is None or checks.is_traced(free):
        return 0
    return min(int(np.count_nonzero(free)), layout.units.count)
