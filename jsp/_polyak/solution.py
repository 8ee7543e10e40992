"""What `solve` and `path` return."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._utils.trees import PyTree


class Status(enum.IntEnum):
    """Why a run ended. `solution.status` is an array that compares equal to one.

    Attributes:
        REACHED_TARGET: The loss is at or below f̂.
        CONVERGED: The solver found no way to lower the loss further.
        MAX_STEPS: The steps ran out. `resume` carries on.
        NOT_FINITE: The loss, its gradient or a traced setting was NaN or infinite.

    Examples:
        >>> import jsp
        >>> solution = jsp.solve(lambda theta: (theta**2).sum(), [0.0, 0.0], 1, 0.0)
        >>> jsp.Status(int(solution.status)).name
        'REACHED_TARGET'
    """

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

    Examples:
        >>> import jsp
        >>> loss_fn = lambda theta: (theta[0] - 1) ** 2
        >>> solution = jsp.solve(loss_fn, [0.0], 1, 0.0, max_steps=2, history=True)
        >>> print(solution.history.value.round(2))
        [1.   0.81]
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
            `state.steps` counts all steps so far. Its other fields are private.
        aux: With `has_aux=True`, the loss's second result at `theta`, else None.
        route: How the solver reached the loss: "built-in" for one from `jsp.losses`,
            "recognised" for a function of the form g(Xθ) + h(θ), which runs as fast,
            and "differentiated" for any other.
        counts_rank: Whether s bounded a rank, which printing then shows.

    Examples:
        >>> import jsp
        >>> jsp.solve(lambda theta: (theta**2).sum(), [0.0, 0.0], 1, 0.0)
        Solution(REACHED_TARGET, value=0, steps=0, nonzeros=0/2)
    """

    theta: PyTree
    value: Array
    steps: Array
    status: Array
    history: History | None
    state: Any
    aux: PyTree = None
    route: str | None = dataclasses.field(default=None, metadata={"static": True})
    counts_rank: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def precision_limited(self) -> Array | np.ndarray:
        """Whether rounding may have kept `refit` from a loss lower by over 0.1%.

        It is a boolean array shaped like `value`. If it is true, solve in float64.
        """
        if isinstance(self.state, dict):  # A path's state holds only this flag.
            return self.state["precision_limited"]
        never = np.zeros(np.shape(self.value), bool)
        return getattr(self.state, "precision_limited", never)

    def __repr__(self) -> str:
        leaves = [leaf for leaf in jax.tree.leaves(self.theta) if _is_solved(leaf)]
        if not all(map(_is_readable, [self.value, self.steps, self.status, *leaves])):
            return f"Solution(value={self.value!r})"
        if np.ndim(self.value):
            codes, counts = np.unique(self.status, return_counts=True)
            tally = zip(codes, counts, strict=True)
            statuses = ", ".join(f"{n} {Status(code).name}" for code, n in tally)
            if stopped := np.count_nonzero(self.precision_limited):
                statuses += f"; {stopped} precision_limited"
            return f"Solution(batch={np.shape(self.value)}: {statuses})"
        limited = ", precision_limited" if self.precision_limited else ""
        nonzeros = sum(np.count_nonzero(leaf) for leaf in leaves)
        size = f"nonzeros={nonzeros}/{sum(np.size(leaf) for leaf in leaves)}"
        if self.counts_rank and np.isfinite(matrix := np.asarray(leaves[0])).all():
            size = f"rank={_rank(matrix)}/{min(matrix.shape)}"
        return (
            f"Solution({Status(int(self.status)).name}, value={float(self.value):.6g}, "
            f"steps={int(self.steps)}, {size}{limited})"
        )


def _rank(matrix: np.ndarray) -> int:
    """The number of singular values beyond those that the dtype's rounding makes."""
    wide = matrix.astype(complex if np.iscomplexobj(matrix) else float)
    rounding = float(jnp.finfo(matrix.dtype).eps) * np.linalg.norm(wide)
    return int(np.linalg.matrix_rank(wide, tol=2 * rounding))


def _is_solved(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, np.inexact)


def _is_readable(leaf: Any) -> bool:
    if isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer):
        return leaf.is_fully_addressable or leaf.is_fully_replicated
    return isinstance(leaf, np.ndarray | np.generic)


for _public in History, Solution, Status:
    _public.__module__ = "jsp"  # Pickles then name no private module.
