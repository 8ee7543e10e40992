"""The counts by which Algorithm 1 decides when to stop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

# A run has converged after this many steps in a row without progress.
PATIENCE = 20
# Without f̂, the support is frozen once it has been the same for this many steps.
FREEZE_AFTER = 60
# A step out of the loss's domain is retried at most this often. The last try is about
# 10⁻¹⁷ times as long as the first.
MAX_RETRIES = 40


class Streaks(NamedTuple):
    """Three counts of the latest steps in a row.

    The stored state has one integer for all three, hence `pack` and `unpack`.

    Attributes:
        stalled: Steps that made no progress.
        same_support: Steps that left the support as it was.
        retried: Steps that left the loss's domain, and were taken back.
    """

    stalled: Any = 0
    same_support: Any = 0
    retried: Any = 0

    @classmethod
    def unpack(cls, number: Array) -> "Streaks":
        return cls(number & 0xFFFF, (number >> 16) & 0xFF, number >> 24)

    def pack(self) -> Array:
        """Each count stops at its limit, so it never spills into the next one."""
        limits = PATIENCE, FREEZE_AFTER, MAX_RETRIES
        stalled, same_support, retried = map(jnp.minimum, self, limits)
        return (stalled | same_support << 16 | retried << 24).astype(jnp.int32)


def extended(streak: Array, goes_on: Array) -> Array:
    """The streak after one more step, which either adds to it or ends it."""
    return jnp.where(goes_on, streak + 1, 0)
