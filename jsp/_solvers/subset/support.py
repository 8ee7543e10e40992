"""A support as a fixed number of slots, so that its shapes never depend on s."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._base import checks
from jsp._base.trees import take
from jsp._core import selection
from jsp.structures._layout import Blocks, Labelled, Layout

MAX_PARAMETERS = 4096  # Newton's method holds a square matrix of this order.
MAX_WIDTH = 256  # Each candidate swap inverts a matrix of this order.
_POOL_ENTRIES = 64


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
        if checks.is_traced(layout.free):
            raise TypeError(
                "with refit=True, free fixes array shapes and cannot be traced"
            )
        named = np.flatnonzero(False if layout.free is None else layout.free)
        free = np.concatenate([np.arange(layout.head, size), named]).astype(np.int32)
        capacity = min(max(capacity, 1), units.count)
        if units.width > MAX_WIDTH:
            raise ValueError(
                f"refit=True takes groups or rows of at most {MAX_WIDTH} entries, "
                f"got one of {units.width}"
            )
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

    @property
    def counted(self) -> np.ndarray:
        """Which parameters lie in slots, as opposed to being free."""
        return np.arange(self.parameters) >= self.free.size

    @property
    def candidates(self) -> int:
        """How many other units an exchange pool holds beside the slots."""
        width = self.units.width
        wanted = max(_POOL_ENTRIES // width, self.capacity // 2, min(12, 1024 // width))
        return min(wanted, self.empty)

    @property
    def pool_work(self) -> int:
        """Roughly the cost of scoring and making one swap per slot."""
        width, units = self.units.width, self.capacity + self.candidates
        return 16 * self.capacity * units * width**3 * (units + self.capacity)

    def shaken(self, held: Array, s: Array, key: Array) -> Array:
        """`held` with a random share of its units replaced by random ones."""
        draws = jax.random.uniform(key, (3, self.capacity), jnp.float32)
        others = (draws[0] * self.empty).astype(jnp.int32)
        units = jnp.where(
            (draws[1] <= draws[2, 0]) | (held == self.empty), others, held
        )
        repeated = jnp.tril(units[:, None] == units[None], -1).any(axis=1)
        surplus = jnp.cumsum(~repeated, dtype=jnp.int32) > s
        return jnp.where(repeated | surplus, self.empty, units)

    def whole_units(self, mask: Array) -> Array:
        """Narrow a mask over the parameters to the slots that it covers entirely."""
        whole = jnp.repeat(self.per_slot(mask).all(axis=1), self.units.width)
        return jnp.pad(whole, (self.free.size, 0))

    def holding(self, mask: Array) -> Array:
        """Slots filled with the units in `mask`."""
        return selection.first_true(mask, self.capacity)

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
