"""Bounds on the entries, checked and laid out over the flat vector."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jsp._utils import checks
from jsp._utils.trees import Packing, PyTree
from jsp.structures._spreading import spread
from jsp.structures._structure import Description


def box_of(
    description: Description, nonnegative: bool, free: Any, shapes: PyTree
) -> tuple[Any, Any] | None:
    """(lower, upper), or None if no entry is bounded. Bad traced bounds turn NaN."""
    lower = _bound("lower", description.lower, shapes, -np.inf)
    upper = _bound("upper", description.upper, shapes, np.inf)
    traced = checks.is_traced(lower) or checks.is_traced(upper)
    if not (traced or nonnegative) and np.all((lower == -np.inf) & (upper == np.inf)):
        return None
    packing = Packing.of(shapes)
    if packing.is_complex:
        raise ValueError("complex parameters cannot be bounded or nonnegative")
    free = np.False_ if free is None else free
    xp: Any = jnp if traced or checks.is_traced(free) else np
    with np.errstate(over="ignore"):  # A bound past the largest float is no bound.
        box = [bound.astype(packing.dtype) for bound in (lower, upper)]
    if nonnegative:
        box[0] = xp.where(free, box[0], xp.maximum(box[0], 0))
    ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    hold_zero = free | ((lower <= 0) & (upper >= 0))
    rules = [
        (ordered, "lower must be at most upper, with a finite value between them"),
        (hold_zero, "lower and upper must hold zero, unless the entry is free"),
    ]
    for holds, rule in rules:
        if checks.is_traced(holds):
            box[0] = jnp.where(holds, box[0], jnp.nan)
        elif not np.all(holds):
            entry = int(np.argmin(holds))
            low, high = (
                bound[entry] if bound.ndim else bound for bound in (lower, upper)
            )
            raise ValueError(f"{rule}: got [{low}, {high}] at entry {entry}")
    return box[0], box[1]


def _bound(name: str, given: PyTree, shapes: PyTree, none: float) -> Any:
    """A bound for each entry. A scalar is not spread, which would cost memory."""
    given = none if given is None else given
    if not jnp.isscalar(given):
        given = spread(name, given, shapes, none)
    bound = checks.as_array(given, name)
    if bound.dtype == bool or not checks.is_real(bound.dtype):
        raise TypeError(f"{name} must hold real numbers, got dtype {bound.dtype}")
    return bound if checks.is_traced(bound) else np.asarray(bound, float)
