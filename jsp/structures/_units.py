"""Units: what one of the s things kept is, and what its magnitude is."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._polyak import selection
from jsp._utils import numerics
from jsp._utils.trees import take

Shrink = Callable[[Array], Array]  # An operator with s bound, on the units' magnitudes.


class UnitKind(Protocol):
    """Splits a vector into units."""

    @property
    def count(self) -> int:
        """The number of units."""

    def magnitudes(self, x: Array) -> Array:
        """One non-negative number per unit, with the same norm as `x`."""

    def threshold(self, shrink: Shrink, x: Array) -> Array:
        """Apply `shrink` to the magnitudes and rebuild the vector."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Blocks:
    """`count` units, each a run of `width` neighbours: single entries, or rows."""

    count: int
    width: int

    def magnitudes(self, x: Array) -> Array:
        if self.width == 1:
            return jnp.abs(x)
        return numerics.norm(x.reshape(self.count, self.width))

    def threshold(self, shrink: Shrink, x: Array) -> Array:
        return shrink(x) if self.width == 1 else x * factors(self, shrink, x)

    def to_entries(self, values: Array) -> Array:
        """Each unit's value, at each of its entries."""
        return jnp.repeat(values, self.width)

    def members(self, units: Array) -> Array:
        """The entries of each unit. A unit past the last gets indices out of range."""
        within = jnp.arange(self.width, dtype=jnp.int32)
        return units[:, None] * self.width + within[None]

    def totals(self, x: Array) -> Array:
        return x.reshape(self.count, self.width).sum(axis=1)

    def most_entries(self, count: int) -> int:
        """The number of entries in the `count` widest units."""
        return count * self.width

    def subset(self, chosen: Array, count: int, entries: int) -> tuple[Array, "Blocks"]:
        """The entries of up to `count` units, padded to `entries`, and their units."""
        indices = self.members(selection.first_true(chosen, count)).ravel()
        return indices, Blocks(count, self.width)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Labelled:
    """Units of any size, scattered anywhere: entry i belongs to `unit_of[i]`."""

    unit_of: Any
    by_unit: Any  # The entries sorted by unit; unit u's begin at `starts[u]`.
    starts: Any
    width: int = dataclasses.field(metadata={"static": True})  # The largest size.

    @classmethod
    def of(cls, unit_of: np.ndarray) -> "Labelled":
        sizes = np.bincount(unit_of)
        by_unit = np.argsort(unit_of, kind="stable").astype(np.int32)
        starts = np.append(0, sizes.cumsum()).astype(np.int32)
        return cls(unit_of.astype(np.int32), by_unit, starts, int(sizes.max()))

    @property
    def count(self) -> int:
        return self.starts.shape[0] - 1

    def magnitudes(self, x: Array) -> Array:
        peak = jax.ops.segment_max(jnp.abs(x), self.unit_of, self.count)
        peak = jax.lax.stop_gradient(peak)
        scaled = numerics.divide(x, self.to_entries(peak))
        return peak * numerics.sqrt(self.totals(scaled**2))

    def threshold(self, shrink: Shrink, x: Array) -> Array:
        return x * factors(self, shrink, x)

    def to_entries(self, values: Array) -> Array:
        """Each unit's value, at each of its entries."""
        return values[self.unit_of]

    def members(self, units: Array) -> Array:
        """The entries of each unit, padded with an index out of range."""
        starts, by_unit = jnp.asarray(self.starts), jnp.asarray(self.by_unit)
        at = starts[units][:, None] + jnp.arange(self.width, dtype=jnp.int32)[None]
        return jnp.where(at < starts[units + 1][:, None], by_unit[at], by_unit.size)

    def totals(self, x: Array) -> Array:
        return jax.ops.segment_sum(x, self.unit_of, self.count)

    def most_entries(self, count: int) -> int:
        """The number of entries in the `count` widest units."""
        return int(np.sort(np.diff(self.starts))[-count:].sum())

    def subset(
        self, chosen: Array, count: int, entries: int
    ) -> tuple[Array, "Labelled"]:
        """The entries of up to `count` units, padded to `entries`, and their units.

        The returned units do not support `members`.
        """
        indices = selection.first_true(self.to_entries(chosen), entries)
        place = jnp.cumsum(chosen, dtype=jnp.int32) - 1
        unit_of = take(self.to_entries(place), indices)
        starts = np.zeros(count + 1, np.int32)
        return indices, Labelled(unit_of, None, starts, self.width)


def factors(units: Blocks | Labelled, shrink: Shrink, x: Array) -> Array:
    """For each entry, the factor by which `shrink` scales its unit's magnitude."""
    magnitudes = units.magnitudes(x)
    return units.to_entries(numerics.divide(shrink(magnitudes), magnitudes))
