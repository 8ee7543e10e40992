"""What a training run remembers, and how that is packed into a `PolyakState`.

Saved checkpoints fix the five scalars of a `PolyakState` and what they mean. Training
needs six, so `pack` and `unpack` translate:

    stored field        without f̂         with f̂
    count               count             count
    step_size           step_size         step_size
    last_loss           baseline          baseline
    best_loss           target.best_loss  target.predicted_loss
    radius, if ≥ 0      target.radius     target.evidence
    radius, if < 0      −climb            −climb

No information is lost, because a climb is counted only while the radius is at its
minimum, or once the evidence is conclusive.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsp._polyak.state import PolyakState
from jsp._polyak.target import scale

# This much evidence shows that the losses are noisy. No one observation gives as much.
CONCLUSIVE_EVIDENCE = 5.0


class AdaptiveTarget(NamedTuple):
    """The target without f̂, which lies `radius` gradient norms below `best_loss`.

    Attributes:
        best_loss: The lowest loss seen. Under noise it drifts up to the recent losses.
        radius: A distance in θ, adapted at each step. It is 0 before the first.
    """

    best_loss: Array
    radius: Array


class NoiseTest(NamedTuple):
    """The test, used with f̂, of whether all the losses come from one function.

    Attributes:
        predicted_loss: What the last step's tangent predicts for the next loss.
        evidence: A score for noise, from 0 up to about `CONCLUSIVE_EVIDENCE`.
    """

    predicted_loss: Array
    evidence: Array


class TrainingState(NamedTuple):
    """The state of a training run, with one meaning for each field.

    Attributes:
        count: The number of steps taken.
        step_size: The last γ.
        baseline: A loss above this one counts as a rise. It is the last loss, or a
            running mean of the losses while the run is watched for divergence.
        climb: The logarithm of the factor by which θ has grown through steps that
            raised the loss. It is 0 while the run is not watched.
        target: What is kept to set the target, or to decide how far to trust f̂.
    """

    count: Array  # type: ignore[assignment]
    step_size: Array
    baseline: Array
    climb: Array
    target: AdaptiveTarget | NoiseTest


def unpack(stored: PolyakState, x: Array, *, has_f_hat: bool) -> TrainingState:
    climbing = stored.radius < 0
    target: AdaptiveTarget | NoiseTest
    if has_f_hat:
        evidence = jnp.where(climbing, CONCLUSIVE_EVIDENCE, stored.radius)
        target = NoiseTest(stored.best_loss, evidence)
    else:
        radius = jnp.where(climbing, min_radius(x), stored.radius)
        target = AdaptiveTarget(stored.best_loss, radius)
    climb = jnp.maximum(-stored.radius, 0)
    return TrainingState(
        stored.count, stored.step_size, stored.last_loss, climb, target
    )


def pack(state: TrainingState) -> PolyakState:
    loss, radius_or_evidence = state.target
    radius = jnp.where(state.climb > 0, -state.climb, radius_or_evidence)
    return PolyakState(state.count, loss, state.baseline, radius, state.step_size)


def min_radius(x: Array) -> Array:
    """A shorter step than this would be lost in the rounding of θ."""
    return jnp.finfo(x.dtype).eps * scale(x)
