"""A structure bound to the parameters' shapes, acting on the solver's flat vector."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._polyak import selection
from jsp._utils import checks, numerics
from jsp._utils.trees import take
from jsp.structures._budgets import Budgets, Shared, Tabled
from jsp.structures._spectrum import Spectrum
from jsp.structures._units import Blocks, Labelled, UnitKind, factors

Threshold = Callable[[Any, Any], Any]  # An operator: a function of a vector and s.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """Units over the first `head` entries. The tail (intercepts) and `free` stay.

    Every method that takes s expects the checked form that `level` returns.
    """

    units: UnitKind
    budgets: Budgets
    free: Any  # A mask over the head, or None.
    box: tuple[Any, Any] | None  # The head's bounds: each a scalar, or one per entry.
    head: int = dataclasses.field(metadata={"static": True})

    def level(self, name: str, s: Any) -> Any:
        """Check s: one count, or under labelled budgets also one for each budget."""
        if not isinstance(self.budgets, Tabled):
            return checks.count(name, s)
        s, wanted = levels(name, s), self.budgets.sizes.shape
        if s.ndim and s.shape != wanted:
            raise ValueError(
                f"{name} must be one number, or one for each of the {wanted[0]} "
                f"labels in their sorted order, got shape {s.shape}"
            )
        return s

    @property
    def budget_of(self) -> Array | None:
        """The budget that each unit draws on, or None if all share one."""
        of_unit = self.budgets.of_unit
        return None if of_unit is None else jnp.asarray(of_unit)

    def limits(self, s: Array) -> Array:
        """How many units each budget allows."""
        return jnp.minimum(s, self.budgets.sizes)

    def capacity(self, s: Any) -> int:
        """The most units that a concrete s allows in all."""
        return int(np.minimum(np.asarray(s), self.budgets.sizes).sum())

    def bounds(self, x: Array) -> tuple[Array, Array] | None:
        """Each entry's least and greatest value, or None if no entry has either."""
        if self.box is None:
            return None

        def whole(bound: Any, tail: float) -> Array:
            head = jnp.broadcast_to(jnp.asarray(bound, x.dtype), (self.head,))
            return jnp.pad(head, (0, x.size - self.head), constant_values=tail)

        return whole(self.box[0], -jnp.inf), whole(self.box[1], jnp.inf)

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        bounds = self.bounds(x)
        return x if bounds is None else jnp.clip(x, *bounds)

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

    def ranks(self, x: Array) -> Array:
        """The number for each unit by which `threshold` chooses those that stay."""
        return self.units.magnitudes(self._worth(x))

    def _worth(self, x: Array) -> Array:
        """The counted entries z, or √(z² − (z − c)²) where a bound clips z to c."""
        counted = self.counted(x)
        if self.box is None:
            return counted
        return _root_of_gain(counted, self.counted(self.clip(x)))

    def threshold(
        self, operator: Threshold, x: Array, s: Array, near: Array | None = None
    ) -> Array:
        """Apply `operator` within each budget, and clip to the bounds.

        `near` is a point that meets the constraints, and that the result is close to.
        """

        def shrink(values: Array) -> Array:
            checked = functools.partial(apply_operator, operator)
            return self.budgets.merge(self.budgets.each(checked, values, s))

        counted = self.counted(x)
        if isinstance(self.units, Spectrum) and near is not None:
            start = self.counted(near)
            return self._with_counted(
                x, self.units.threshold_near(shrink, counted, s, start)
            )
        if self.box is None:
            return self._with_counted(x, self.units.threshold(shrink, counted))
        assert isinstance(self.units, Blocks | Labelled)
        # Clipping last leaves an entry that presses on its bound exactly there.
        shrunk = counted * factors(self.units, shrink, self._worth(x))
        return self.clip(self._with_counted(x, jnp.where(shrunk == 0, 0, shrunk)))

    def admits(self, x: Array, s: Array) -> Array:
        """Whether `x` already meets the constraints."""

        def fits(magnitudes: Array, limit: Array) -> Array:
            return jnp.sum(magnitudes != 0, dtype=jnp.int32) <= limit

        met = self.budgets.each(fits, self.magnitudes(x), s)
        if self.box is not None:
            met.append(self.clip(x) == x)
        return functools.reduce(jnp.logical_and, map(jnp.all, met))

    def movable(self, grad: Array, x: Array) -> Array:
        """The gradient without the entries that only push against a bound."""
        if (bounds := self.bounds(x)) is None:
            return grad
        blocked = ((x <= bounds[0]) & (grad > 0)) | ((x >= bounds[1]) & (grad < 0))
        return jnp.where(blocked, 0, grad)

    def kept_norm(self, x: Array, s: Array) -> Array:
        """‖HT_s(x)‖: the norm of each budget's s largest units and all that is free."""

        def largest(magnitudes: Array, limit: Array) -> Array:
            return jnp.where(selection.kept(magnitudes, limit), magnitudes, 0)

        if isinstance(self.units, Spectrum):
            magnitudes = self.units.leading(self.counted(x), s)
        else:
            magnitudes = self.magnitudes(x)
        parts = self.budgets.each(largest, magnitudes, s)
        if self.free is not None or self.head < x.size:
            parts.append(self._with_counted(x, jnp.zeros(self.head, x.dtype)))
        norms = [numerics.norm(part.ravel()) for part in parts]
        return norms[0] if len(norms) == 1 else numerics.norm(jnp.stack(norms))

    def subset(self, chosen: Array, count: int, entries: int) -> tuple[Array, "Layout"]:
        """The head's entries in up to `count` chosen units, and the layout over them.

        Indices past the head pad them to `entries`. The new layout has one budget.
        """
        assert isinstance(self.units, Blocks | Labelled)
        indices, units = self.units.subset(chosen, count, entries)
        free, box = jax.tree.map(
            lambda each: take(each, indices) if jnp.ndim(each) else each,
            (self.free, self.box),
        )
        return indices, Layout(units, Shared(count), free, box, entries)


def levels(name: str, s: Any) -> Any:
    """One count, or a vector of counts."""
    array = checks.as_array(s, name)
    if array.ndim != 1:
        return checks.count(name, s)
    count = functools.partial(checks.count, name)
    if checks.is_traced(array):
        return jax.vmap(count)(array)
    given = s if isinstance(s, list | tuple) else np.asarray(array)
    return np.array([count(each) for each in given], np.int32)


def apply_operator(operator: Threshold, x: Array, s: Array) -> Array:
    """`operator(x, s)` in the dtype of `x`, refused unless it has the same shape."""
    result = jnp.asarray(operator(x, s))
    if result.shape != x.shape:
        raise ValueError(
            f"threshold returned shape {result.shape} for an input of shape {x.shape}"
        )
    return result.astype(x.dtype)


def _root_of_gain(z: Array, clipped: Array) -> Array:
    """√(z² − (z − clipped)²), without the squares that would overflow or cancel."""
    z, clipped = jnp.abs(z), jnp.abs(clipped)
    root = numerics.sqrt(clipped) * numerics.sqrt(z + (z - clipped))
    return jnp.where(clipped == z, z, root)
