"""Running sums and maxima that restart, along the last axis, in NumPy or JAX.

Each doubles its reach log₂ n times (Hillis and Steele). That is one small loop to
compile, it suits accelerators, and rounding errors grow only as log n.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jsp._families.arrays import Values, namespace

Carry = tuple[Values, Values]
T = TypeVar("T")


def accumulate(values: Values, decay: Values, backward: bool = False) -> Values:
    """Sᵢ = valuesᵢ + decayᵢ Sᵢ₋₁, or its transpose. The first decay must be 0."""
    xp = namespace(values)

    def extend(reach: Values, carry: Carry) -> Carry:
        sums, factor = carry
        behind = (xp.roll(a, -reach if backward else reach, -1) for a in carry)
        return sums + factor * next(behind), factor * next(behind)

    return _doubling(extend, (values, xp.roll(decay, -1, -1) if backward else decay))


def running_max(values: Values, linked: Values) -> Values:
    """The maximum since the last position not `linked`, as the first must not be."""
    xp = namespace(values)

    def extend(reach: Values, carry: Carry) -> Carry:
        largest, reaches = carry
        joint = xp.maximum(largest, xp.roll(largest, reach))
        return xp.where(reaches, joint, largest), reaches & xp.roll(reaches, reach)

    return _doubling(extend, (values, linked))


def repeat(turns: int, step: Callable[[Values, T], T], carry: T) -> T:
    """`step(turn, carry)` for each turn: one compiled loop if the carry is JAX's."""
    if namespace(*jax.tree.leaves(carry)) is not np:
        return jax.lax.fori_loop(0, turns, step, carry)
    for turn in range(turns):
        carry = step(turn, carry)
    return carry


def _doubling(extend: Callable[[Values, Carry], Carry], carry: Carry) -> Values:
    turns = (carry[0].shape[-1] - 1).bit_length()
    return repeat(turns, lambda turn, c: extend(1 << turn, c), carry)[0]
