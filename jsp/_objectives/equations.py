"""Reading a traced program: what its equations call, and how they move entries."""

from typing import Any

import numpy as np
from jax.extend import core


def names(text: str) -> frozenset[str]:
    """A set of primitives' names, which may come from several versions of JAX."""
    return frozenset(text.split())


# These primitives only call one inner program on their own operands.
CALLS = names(
    "jit pjit closed_call core_call checkpoint remat remat2 custom_jvp_call "
    "custom_vjp_call"
)


def shape_of(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def dtype_of(variable: Any) -> np.dtype:
    return variable.aval.dtype


def moved(equation: core.JaxprEqn, entries: np.ndarray) -> np.ndarray | None:
    """The equation applied to `entries`, if it only moves its one operand's entries."""
    if len(equation.invars) != 1 or len(equation.outvars) != 1:
        return None
    params, shape = equation.params, shape_of(equation.outvars[0])
    match equation.primitive.name:
        case "squeeze" | "copy":
            return entries.reshape(shape)
        case "reshape" if params["dimensions"] is None:
            return entries.reshape(shape)
        case "transpose":
            return entries.transpose(params["permutation"])
        case "slice":
            strides = params["strides"] or [1] * len(shape)
            spans = map(
                slice, params["start_indices"], params["limit_indices"], strides
            )
            return np.asarray(entries[tuple(spans)])
        case "broadcast_in_dim":
            sizes = np.ones(len(shape), int)
            sizes[list(params["broadcast_dimensions"])] = entries.shape
            return np.broadcast_to(entries.reshape(tuple(sizes)), shape)
    return None
