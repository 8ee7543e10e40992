"""A structure bound to the parameters' shapes, acting on the solver's flat vector."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jsp._base import numerics
from jsp._core import selection
from jsp._core.thresholds import Threshold


class Units(Protocol):
    """Says what one of the s things kept is, and what its magnitude is."""

    @property
    def count(self) -> int:
        """The number of units."""

    def magnitudes(self, x: Array) -> Array:
        """One non-negative number per unit, with the same norm as `x`."""

    def threshold(self, operator: Threshold, x: Array, s: Array) -> Array:
        """Apply `operator` to the magnitudes and rebuild the vector."""


def _apply(operator: Threshold, x: Array, s: Array) -> Array:
    result = jnp.asarray(operator(x, jnp.minimum(s, x.size)))
    if result.shape != x.shape:
        raise ValueError(
            f"threshold returned shape {result.shape} for an input of shape {x.shape}"
        )
    return result.astype(x.dtype)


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

    def threshold(self, operator: Threshold, x: Array, s: Array) -> Array:
        if self.width == 1:
            return _apply(operator, x, s)
        norms = self.magnitudes(x)
        scale = numerics.divide(_apply(operator, norms, s), norms)
        return x * jnp.repeat(scale, self.width)

    def members(self, units: Array) -> Array:
        """The entries of each unit. Those of a unit past the last are out of range."""
        return units[:, None] * self.width + jnp.arange(self.width, dtype=jnp.int32)

    def totals(self, x: Array) -> Array:
        return x.reshape(self.count, self.width).sum(axis=1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Labelled:
    """Units of any size, scattered anywhere: entry i belongs to `unit_of[i]`."""

    unit_of: Any
    by_unit: Any  # The entries sorted by unit; unit u's begin at `starts[u]`.
    starts: Any
    width: int = dataclasses.field(metadata={"static": True})  # Of the largest.

    @property
    def count(self) -> int:
        return self.starts.shape[0] - 1

    def magnitudes(self, x: Array) -> Array:
        peak = jax.ops.segment_max(jnp.abs(x), self.unit_of, self.count)
        peak = jax.lax.stop_gradient(peak)
        scaled = numerics.divide(x, peak[self.unit_of])
        return peak * numerics.sqrt(self.totals(scaled**2))

    def threshold(self, operator: Threshold, x: Array, s: Array) -> Array:
        norms = self.magnitudes(x)
        return x * numerics.divide(_apply(operator, norms, s), norms)[self.unit_of]

    def members(self, units: Array) -> Array:
        """The entries of each unit, padded with an index out of range."""
        starts, by_unit = jnp.asarray(self.starts), jnp.asarray(self.by_unit)
        at = starts[units][:, None] + jnp.arange(self.width, dtype=jnp.int32)
        return jnp.where(at < starts[units + 1][:, None], by_unit[at], by_unit.size)

    def totals(self, x: Array) -> Array:
        return jax.ops.segment_sum(x, self.unit_of, self.count)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Spectrum:
    """The singular values of a matrix."""

    shape: tuple[int, ...]

    @property
    def count(self) -> int:
        return min(self.shape)

    def magnitudes(self, x: Array) -> Array:
        values = jnp.linalg.svd(x.reshape(self.shape), compute_uv=False)
        # Rounding leaves a matrix of low rank with tiny values in place of zeros.
        rounding = max(self.shape) * jnp.finfo(x.dtype).eps * values[0]
        return jnp.where(values <= rounding, 0, values)

    def threshold(self, operator: Threshold, x: Array, s: Array) -> Array:
        left, values, right = jnp.linalg.svd(x.reshape(self.shape), full_matrices=False)
        return numerics.matmul(left * _apply(operator, values, s), right).ravel()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """Units over the first `head` entries. The tail (intercepts) and `free` stay."""

    units: Units
    free: Any  # A mask over the head, or None.
    head: int = dataclasses.field(metadata={"static": True})
    nonnegative: bool = dataclasses.field(metadata={"static": True})

    @property
    def budget_of(self) -> Array | None:
        """The budget that each unit draws on, or None if all share one."""
        return None

    def limits(self, s: Array) -> Array:
        """How many units each budget allows."""
        return jnp.reshape(s, 1)

    def capacity(self, s: Any) -> int:
        """The most units that a concrete s allows in all."""
        return min(int(s), self.units.count)

    def bounds(self, x: Array) -> tuple[Array, Array] | None:
        """Each entry's least and greatest value, or None if no entry has either."""
        if not self.nonnegative:
            return None
        endless = jnp.full_like(x, jnp.inf)
        return self._with_counted(-endless, jnp.zeros(self.head, x.dtype)), endless

    def counted(self, x: Array) -> Array:
        """The head of `x`, with its free entries zeroed."""
        head = x[: self.head]
        return head if self.free is None else jnp.where(self.free, 0, head)

    def _with_counted(self, x: Array, counted: Array) -> Array:
        if self.free is not None:
            counted = jnp.where(self.free, x[: self.head], counted)
        return jnp.concatenate([counted, x[self.head :]])

    def magnitudes(self, x: Array) -> Array:
        return self.units.magnitudes(self.counted(x))

    def threshold(self, operator: Threshold, x: Array, s: Array) -> Array:
        counted = self.counted(x)
        if self.nonnegative:
            counted = jnp.maximum(counted, 0)
        return self._with_counted(x, self.units.threshold(operator, counted, s))

    def admits(self, x: Array, s: Array) -> Array:
        """Whether `x` already meets the constraints."""
        sparse = jnp.sum(self.magnitudes(x) != 0, dtype=jnp.int32) <= s
        return sparse & jnp.all(self.counted(x) >= 0) if self.nonnegative else sparse

    def movable(self, grad: Array, x: Array) -> Array:
        """The gradient without the entries that only push against a bound."""
        if not self.nonnegative:
            return grad
        slope = self.counted(grad)
        blocked = (self.counted(x) <= 0) & (slope > 0)
        return self._with_counted(grad, jnp.where(blocked, 0, slope))

    def kept_norm(self, x: Array, s: Array) -> Array:
        """‖HT_s(x)‖: the norm of the s largest units and of all that is free."""
        magnitudes = self.magnitudes(x)
        kept = numerics.norm(jnp.where(selection.largest(magnitudes, s), magnitudes, 0))
        if self.free is None and self.head == x.size:
            return kept
        free = self._with_counted(x, jnp.zeros(self.head, x.dtype))
        return numerics.norm(jnp.stack([kept, numerics.norm(free)]))
