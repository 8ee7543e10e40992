"""Xθ for a sparse θ, from the columns of its support alone.

Those are rows of a feature-major X. In a row-major X each of their entries costs a line
of the cache, so an iteration keeps them beside X and gathers only those that enter.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._base.numerics import matmul
from jsp._base.trees import take
from jsp._matrices.products import Table, part, summed
from jsp._polyak import selection

_FUSED, _GATHERED = 8, 32  # Features summed at a time, for one vector and for several.
# At most one column in this many is kept. A larger support costs a second pass over X.
_KEPT_SHARE = 7
_ABSENT = -1

Listing = tuple[Array, Callable[[Array], Array]]  # What `enumerate_true` gives.


def combine(
    features: Table, coef: Array, used: Listing, row_of: Array | None = None
) -> Array:
    """The sum of the `used` features, weighted by each row of `coef`.

    Feature j is row j of `features`, or `row_of[j]`. The sum runs in the order of j, so
    its rounding does not depend on where the rows lie.
    """
    count, position = used
    fused = len(coef) == 1 and features.sliceable
    width = _FUSED if fused else _GATHERED

    def chunk_sum(chunk: Array) -> Array:
        indices = position(chunk * width + jnp.arange(width, dtype=jnp.int32))
        values = take(coef.T, indices)
        rows = indices if row_of is None else take(row_of, indices)
        if not fused:
            return matmul(values.T, _gather(features, rows))
        # Written as a sum of slices, this reads the rows in place, in one kernel.
        terms = (values[i, 0] * features.rows(rows[i], 1) for i in range(width))
        return functools.reduce(jnp.add, terms)

    zero = jnp.zeros((len(coef), features.array.shape[1]), coef.dtype)
    return summed((count + width - 1) // width, chunk_sum, zero)


def _gather(features: Table, rows: Array) -> Array:
    array, shift = features.array, features.shift
    shift = None if shift is None else shift.at[rows].get(mode="clip")
    return Table(array.at[rows].get(mode="clip"), shift).whole()


class Kept(NamedTuple):
    """Columns of X that recent supports used. What is kept never changes a product."""

    columns: Array  # (slots, samples)
    feature: Array  # Of each slot.
    age: Array  # Products since each slot was last used.
    slot: Array  # Of each feature.

    @classmethod
    def empty(cls, n: int, d: int, dtype: np.dtype) -> "Kept":
        slots = min(-(-d // _KEPT_SHARE), n)
        return cls(
            jnp.zeros((slots, n), dtype),
            jnp.full(slots, d, jnp.int32),
            jnp.zeros(slots, jnp.int32),
            jnp.full(d + 1, _ABSENT, jnp.int32),  # The last is that of empty slots.
        )

    def times(
        self, samples: Table, coef: Array, whole: Callable[[], Array]
    ) -> tuple[Array, "Kept"]:
        """X times each row of `coef`, by `whole()` if the support has no room here."""
        used = jnp.any(coef != 0, axis=0)
        listing = selection.enumerate_true(used)
        fits = listing[0] <= len(self.columns)
        kept = self._holding(samples, used & fits)

        def from_kept() -> Array:
            return combine(Table(kept.columns), coef, listing, kept.slot)

        return lax.cond(fits, from_kept, whole), kept

    def _holding(self, samples: Table, used: Array) -> "Kept":
        """Put each column that is missing in the slot that has lain unused longest."""
        count, position = selection.enumerate_true(used & (self.slot[:-1] == _ABSENT))

        def enter(rank: Array, kept: Kept) -> Kept:
            feature, slot = position(rank[None])[0], jnp.argmax(kept.age)
            slot = slot.astype(jnp.int32)
            column = part(samples.array, feature, 1, axis=1)
            if samples.shift is not None:
                column = column - part(samples.shift, feature, 1, axis=1)
            left = _put(kept.slot, part(kept.feature, slot, 1)[0], np.int32(_ABSENT))
            return Kept(
                _put(kept.columns, slot, column[:, 0]),
                _put(kept.feature, slot, feature),
                _put(kept.age, slot, np.int32(0)),
                _put(left, feature, slot),
            )

        aged = self._replace(age=jnp.where(take(used, self.feature), 0, self.age + 1))
        return lax.fori_loop(np.int32(0), count, enter, aged)


def _put(array: Array, index: Array, value: Array | np.generic) -> Array:
    return lax.dynamic_update_index_in_dim(
        array, value, index, 0, allow_negative_indices=False
    )
