"""The counts by which Algorithm 1 decides when to stop, packed in one stored number."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

PATIENCE = 20  # Idle steps in a row before a run counts as converged.
SETTLED = 60  # Steps in a row on one support before the run keeps to it.
RETRIES = 40  # Of one step. The last is about 10⁻¹⁷ times as long as the first.


class Streaks(NamedTuple):
    """Steps in a row that were idle, that kept the support, and that failed."""

    idle: Any
    steady: Any = 0
    failed: Any = 0

    @classmethod
    def unpack(cls, number: Array) -> "Streaks":
        return cls(number & 0xFFFF, (number >> 16) & 0xFF, number >> 24)

    def pack(self) -> Array:
        idle, steady, failed = map(jnp.minimum, self, (PATIENCE, SETTLED, RETRIES))
        return (idle | steady << 16 | failed << 24).astype(jnp.int32)


def extended(streak: Array, goes_on: Array) -> Array:
    return jnp.where(goes_on, streak + 1, 0)
