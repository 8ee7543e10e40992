"""A support as a fixed number of slots, so that its shapes never depend on s."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._polyak import selection
from jsp._utils import checks
from jsp._utils.trees import take
from jsp.structures._layout import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Slots:
    """Each slot holds a unit, or `empty`. A fit lists the free parameters first.

    Attributes:
        free: The indices of the parameters that are in every fit.
        size: The length of the flat vector.
        run: Each aligned run of this many entries is free, or lies in one unit.
    """

    layout: Layout
    free: Any
    capacity: int = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})
    run: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, layout: Layout, size: int, capacity: int) -> "Slots":
        units: Any = layout.units
        if not hasattr(units, "members"):
            raise ValueError("refit=True does not work with structure=rank()")
        if checks.is_traced(layout.free):
            raise TypeError(
                "with refit=True, free fixes array shapes and cannot be traced"
            )
        named = np.flatnonzero(False if layout.free is None else layout.free)
        free = np.concatenate([np.arange(layout.head, size), named]).astype(np.int32)
        capacity = min(max(capacity, 1), units.count)
        run = math.gcd(units.width, layout.head, size)
        for labels in layout.free, getattr(units, "unit_of", None):
            if labels is not None and run > 1:
                edges = np.flatnonzero(np.diff(labels)) + 1
                run = int(np.gcd.reduce(edges, initial=run))
        return cls(layout, free, capacity, size, run)

    @property
    def units(self) -> Any:
        return self.layout.units

    @property
    def count(self) -> int:
        """The number of units."""
        return self.units.count

    @property
    def empty(self) -> int:
        """The index that an empty slot holds: one past the last unit."""
        return self.count

    @property
    def tail(self) -> int:
        """The number of intercepts and other entries past the structure's head."""
        return self.size - self.layout.head

    @property
    def parameters(self) -> int:
        return self.free.size + self.capacity * self.units.width

    def used(self, x: Array) -> Array:
        """A mask of the units that have a non-zero entry."""
        nonzero = self.layout.counted(x) != 0
        if self.units.width == 1:
            return nonzero
        return self.units.totals(nonzero.astype(jnp.float32)) > 0

    def holding(self, mask: Array) -> Array:
        """Slots filled with the units in `mask`."""
        return selection.first_true(mask, self.capacity)

    def entries(self, units: Array) -> Array:
        """Each unit's entries that are not free; `size` stands for padding."""
        members = self.units.members(units)
        unused = members >= self.layout.head
        if self.layout.free is not None:
            unused = unused | take(self.layout.free, members)
        return jnp.where(unused, self.size, members)

    def indices(self, units: Array) -> Array:
        """The flat indices of the free parameters, and then of each unit's entries."""
        return jnp.concatenate([self.free, self.entries(units).ravel()])

    def allowed(self, held: Array, entering: Array, s: Array) -> Array:
        """Whether the budgets let each unit take each slot, as (slots, units)."""
        filled, limits = held < self.empty, self.layout.limits(s)
        if (budget_of := self.layout.budget_of) is None:
            return (filled | (filled.sum(dtype=jnp.int32) < limits[0]))[:, None]
        own, other = budget_of[held], budget_of[entering]
        room = limits.at[own].add(-filled.astype(limits.dtype))
        same_budget = own[:, None] == other[None]
        return (room[other] > 0)[None] | (filled[:, None] & same_budget)
