"""What `sparse_polyak` remembers between steps. Saved checkpoints fix these fields."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jsp._utils.trees import Packing, PyTree


class Averages(NamedTuple):
    """The two sides of Polyak's step, averaged over the run.

    Attributes:
        length: The number of steps in the averages.
        setbacks: How many of their losses were above an earlier one.
        last_loss: The last of their losses.
        lowest_loss: The lowest of them.
        mean: The mean loss, less `last_loss`. Rounding would stall the mean itself.
        recent: The recent loss, less `last_loss`.
        gap: The distance between those two, or what is left of an earlier, larger one.
        slope: The root mean square of the gradients' sparse norms.
    """

    length: Array
    setbacks: Array
    last_loss: Array
    lowest_loss: Array
    mean: Array
    recent: Array
    gap: Array
    slope: Array


class LastStep(NamedTuple):
    """What shows whether all the losses come from one convex function.

    Attributes:
        move: The last updates.
        conflicts: How many moves have ended at a higher loss, yet not heading uphill.
    """

    move: PyTree
    conflicts: Array


class _Fields(NamedTuple):
    count: Array  # type: ignore[assignment]
    step_size: Array
    diverged: Array
    safe_norm: Array
    averages: Averages
    last_step: LastStep | None
    gain: Array | None
    preconditioner: optax.OptState


class TrainingState(_Fields):
    """The state of `sparse_polyak`.

    Attributes:
        count: The number of steps taken.
        step_size: The last γ.
        diverged: Whether the run has stopped.
        safe_norm: max(‖θ‖, 1) after the last move from a loss no higher than the mean.
            It is 0 before the first.
        averages: What sets the step.
        last_step: None, unless the run starts as Algorithm 1.
        gain: The factor in the preconditioner's result, such as −1e-3 for
            `optax.adam(1e-3)`. It is 0 until known, and None with no preconditioner.
        preconditioner: The preconditioner's state, or None.
    """

    __slots__ = ()

    @property
    def diverged(self) -> Array:  # type: ignore[override]
        # Flax NNX wraps each field in a variable, which has no truth value.
        leaves = jax.tree.leaves(field := super().diverged)
        return leaves[0] if leaves else field


def first_state(
    params: PyTree, has_f_hat: bool, scaling: optax.GradientTransformation | None
) -> TrainingState:
    def zero(dtype: np.dtype | type | None = None) -> Array:
        # Each field needs a buffer of its own, or the state could not be donated.
        return jnp.asarray(np.zeros((), dtype or Packing.of(params).dtype))

    last_step, counts = None, [zero(np.int32) for _ in range(2)]
    if has_f_hat and scaling is None:
        zeros = optax.tree_utils.tree_zeros_like(params)
        last_step = LastStep(zeros, zero(np.int32))
    return TrainingState(
        count=zero(np.int32),
        step_size=zero(),
        diverged=zero(bool),
        safe_norm=zero(),
        averages=Averages(*counts, *(zero() for _ in range(6))),
        last_step=last_step,
        gain=None if scaling is None else zero(),
        preconditioner=None if scaling is None else scaling.init(params),
    )
