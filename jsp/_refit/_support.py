"""A support as a fixed number of slots, so that its shapes never depend on s."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp import _checks, _selection
from jsp._trees import take
from jsp.structures._layout import Blocks, Labelled, Layout

MAX_PARAMETERS = 4096  # Newton's method holds a square matrix of this order.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Slots:
    """Each slot holds a unit, or `empty`. Its parameters follow the free ones."""

    units: Blocks | Labelled
    free: Array  # Indices.
    capacity: int = dataclasses.field(metadata={"static": True})
    head: int = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, layout: Layout, size: int, capacity: int) -> "Slots":
        units = layout.units
        if not isinstance(units, Blocks | Labelled):
            raise ValueError("refit=True does not work with structure=rank()")
        if _checks.is_traced(layout.free):
            raise TypeError(
                "with refit=True, free fixes array shapes and cannot be traced"
            )
        named = [] if layout.free is None else np.flatnonzero(layout.free)
        free = np.concatenate([np.arange(layout.head, size), named]).astype(np.int32)
        capacity = min(max(capacity, 1), units.count)
        if (total := free.size + capacity * units.width) > MAX_PARAMETERS:
            raise ValueError(
                f"refit=True fits at most {MAX_PARAMETERS} parameters at once, but "
                f"s = {capacity} units of up to {units.width}, and {free.size} free "
                f"entries, make {total}"
            )
        return cls(units, jnp.asarray(free), capacity, layout.head, size)

    @property
    def empty(self) -> int:
        return self.units.count

    @property
    def parameters(self) -> int:
        return self.free.size + self.capacity * self.units.width

    def holding(self, mask: Array) -> Array:
        """Slots filled with the units in `mask`."""
        return _selection.first_true(mask, self.capacity)

    def mask(self, held: Array) -> Array:
        return jnp.zeros(self.empty, bool).at[held].set(True, mode="drop")

    def indices(self, layout: Layout, held: Array) -> Array:
        """The free parameters, then those of each slot; `size` stands for padding."""
        members = self.units.members(held).ravel()
        unused = members >= self.head
        if layout.free is not None:
            unused = unused | take(layout.free, members)
        return jnp.concatenate([self.free, jnp.where(unused, self.size, members)])

    def per_slot(self, values: Array) -> Array:
        """One value per parameter, regrouped as (slots, width), without the free."""
        return values[self.free.size :].reshape(-1, self.units.width)

    def embed(self, indices: Array, z: Array) -> Array:
        return jnp.zeros(self.size, z.dtype).at[indices].set(z, mode="drop")
