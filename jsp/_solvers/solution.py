"""What `solve` and `path` return."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jsp._base.trees import PyTree


class Status(enum.IntEnum):
    """Why a run ended. `solution.status` is an array that compares equal to one."""

    REACHED_TARGET = 0
    CONVERGED = 1
    MAX_STEPS = 2
    NOT_FINITE = 3


class History(NamedTuple):
    """Entry t describes θ_t. Past the end of a run, θ stays put and γ is 0.

    Attributes:
        value: The loss.
        step_size: The γ of the step that leaves θ_t.
        recorded: What the function passed as `history` returned, or None.
    """

    value: Array
    step_size: Array
    recorded: PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The result of a run, as a pytree.

    Attributes:
        theta: The iterate of lowest loss, shaped and typed like `theta0`.
        value: Its loss.
        steps: The number of steps taken.
        status: Why the run ended: a `Status`, as an integer array.
        history: A `History` of length `max_steps` if one was asked for, else None.
        state: A pytree of arrays from which `solve(..., resume=state)` carries on.
    """

    theta: PyTree
    value: Array
    steps: Array
    status: Array
    history: History | None
    state: Any

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self.theta)
        if not all(map(_is_readable, [self.value, self.steps, self.status, *leaves])):
            return f"Solution(value={self.value!r})"
        if np.ndim(self.value):
            codes, counts = np.unique(self.status, return_counts=True)
            tally = zip(codes, counts, strict=True)
            statuses = ", ".join(f"{n} {Status(code).name}" for code, n in tally)
            return f"Solution(batch={np.shape(self.value)}: {statuses})"
        nonzeros = sum(np.count_nonzero(leaf) for leaf in leaves)
        return (
            f"Solution({Status(int(self.status)).name}, value={float(self.value):.6g}, "
            f"steps={int(self.steps)}, "
            f"nonzeros={nonzeros}/{sum(np.size(leaf) for leaf in leaves)})"
        )


def _is_readable(leaf: Any) -> bool:
    if isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer):
        return leaf.is_fully_addressable or leaf.is_fully_replicated
    return isinstance(leaf, np.ndarray | np.generic)
