"""Running sums and maxima that restart, along the last axis, in NumPy or JAX.

Each doubles its reach log₂ n times (Hillis and Steele). That is one small loop to
compile, it suits accelerators, and rounding errors grow only as log n.
"""

from collections.abc import Callable

import jax
import numpy as np

from jsp.losses._arrays import Values, namespace

Carry = tuple[Values, Values]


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


def _doubling(extend: Callable[[Values, Carry], Carry], carry: Carry) -> Values:
    turns = (carry[0].shape[-1] - 1).bit_length()
    if namespace(carry[0]) is not np:
        return jax.lax.fori_loop(0, turns, lambda i, c: extend(1 << i, c), carry)[0]
    for turn in range(turns):
        carry = extend(1 << turn, carry)
    return carry[0]
