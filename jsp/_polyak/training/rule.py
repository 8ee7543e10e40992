"""The iteration in a training loop, where each step may see another batch's loss.

It starts as in `solve`. Once the losses show that they are noisy or that the steps go
uphill, the steps' length is capped and the run is watched for divergence.
docs/guide/training.md gives the reasons.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsp._polyak import algorithm
from jsp._polyak.method import Method
from jsp._polyak.state import CLIMB_LIMIT, PolyakState
from jsp._polyak.target import next_radius, scale
from jsp._polyak.training.directions import Heading
from jsp._polyak.training.state import (
    CONCLUSIVE_EVIDENCE,
    AdaptiveTarget,
    NoiseTest,
    TrainingState,
    min_radius,
    pack,
    unpack,
)
from jsp._utils.trees import select

# At step t, the gap to the target is capped at what the loss would fall over a distance
# of this many times scale(θ) / √t. Such steps shrink, so noise averages out, and their
# sum has no limit, so θ can still travel any distance.
_MAX_DISTANCE = 1.5
# A step after a fall in the loss takes this many times its growth off the climb. Noise
# gives as many falls as rises, so it does not add up to a climb.
_FALL_WEIGHT = 2.0
# Under noise, the best loss and the baseline move this share of the way to each new
# loss. Otherwise one easy batch, or a θ that was denser, would set them for good.
_FORGETTING_RATE = 3e-3

# Without f̂, the losses count as noisy once the radius is below this share of scale(θ).
# Each rise in the loss narrows the radius, so noise takes it there in a few steps.
_NOISY_RADIUS = 1e-3
# Under noise, the gap is this many times the loss's excess over the best. Networks
# learn faster when they aim below the best batch so far.
_NOISY_GAP_FACTOR = 4.0

# With f̂, a fall of more than this many times the tangent's prediction is evidence of
# noise. A convex loss never falls by more than its tangent predicts.
_MAX_PLAUSIBLE_FALL = 2.0
# The evidence shrinks by this factor at each step, so that the occasional large fall of
# a non-convex loss does not add up.
_EVIDENCE_DECAY = 0.99
# One large fall, or one doubling of θ after a rise, gives at most this much evidence.
_MAX_EVIDENCE = CONCLUSIVE_EVIDENCE / 2
# A fall within this many roundings of the loss is no evidence.
_ROUNDINGS = 16


class _Gap(NamedTuple):
    """What the latest loss says about the next step."""

    gap: Array  # How far the loss lies above the target.
    target: AdaptiveTarget | NoiseTest
    watched: Array  # Whether the run is now watched for divergence.


def step(
    method: Method,
    stored: PolyakState,
    x: Array,
    value: Array,
    heading: Heading,
    s: Array,
    f_hat: Array | None,
) -> tuple[Array, PolyakState]:
    """One step from `x`. Once the state says `diverged`, `x` stays where it is."""
    state = unpack(stored, x, has_f_hat=f_hat is not None)
    steps = state.count.astype(x.dtype) + 1
    max_gap = _MAX_DISTANCE * scale(x) / jnp.sqrt(steps) * heading.rate
    if isinstance(state.target, AdaptiveTarget):
        dense_start = (state.count == 0) & ~method.layout.admits(x, s)
        aim = _adaptive_aim(
            state, state.target, x, value, heading.rate, max_gap, dense_start
        )
    else:
        aim = _given_aim(
            state, state.target, value, jnp.asarray(f_hat, x.dtype), max_gap
        )
    gap = aim.gap
    if heading.max_distance < math.inf:
        gap = jnp.minimum(gap, heading.max_distance * scale(x) * heading.rate)
    moved, size, _ = algorithm.step(
        method, x, gap, heading.direction, s, 0.0, state.count, heading.slope
    )

    growth = _uphill_growth(x, moved, rose=value > state.baseline)
    target = aim.target
    if isinstance(target, NoiseTest):
        predicted = value + jnp.sum(heading.grad * (moved - x))
        target = NoiseTest(
            predicted, _with_growth(target.evidence, growth, aim.watched)
        )
    after = TrainingState(
        count=state.count + 1,
        step_size=size,
        baseline=_next_baseline(state.baseline, value, steps, aim.watched),
        climb=jnp.where(aim.watched, jnp.maximum(state.climb + growth, 0), 0),
        target=target,
    )
    limit = jnp.full_like(after.climb, CLIMB_LIMIT)
    stopped = after._replace(climb=limit, step_size=jnp.zeros_like(size))
    stops = stored.diverged | (value == jnp.inf)
    return select(stops, (x, pack(stopped)), (moved, pack(after)))


def is_noisy(stored: PolyakState, x: Array, f_hat: Array | None) -> Array:
    """Whether the losses so far have shown noise, as minibatches give."""
    state = unpack(stored, x, has_f_hat=f_hat is not None)
    if isinstance(state.target, AdaptiveTarget):
        return (state.count > 0) & (state.target.radius < _NOISY_RADIUS * scale(x))
    return state.target.evidence >= CONCLUSIVE_EVIDENCE


def _adaptive_aim(
    state: TrainingState,
    target: AdaptiveTarget,
    x: Array,
    value: Array,
    rate: Array,
    max_gap: Array,
    dense_start: Array,
) -> _Gap:
    """Aim below the best loss, as `solve` does, but cap the excess over that best."""
    radius = next_radius(target.radius, x, value, state.baseline, target.best_loss)
    noisy = radius < _NOISY_RADIUS * scale(x)
    best = jnp.fmin(target.best_loss, value)
    excess, below_best = value - best, radius * rate
    above_best = jnp.where(noisy, _NOISY_GAP_FACTOR, 1) * excess
    gap = below_best + jnp.minimum(above_best, jnp.maximum(max_gap, below_best))
    best = jnp.where(noisy & (excess > 0), best + _FORGETTING_RATE * excess, best)
    # A loss reached with more than s units may be out of reach from now on.
    best = jnp.where(dense_start, jnp.inf, best)
    # A radius at its minimum can no longer shorten the steps, so the watch takes over.
    watched = (radius <= min_radius(x)) | (state.climb > 0)
    return _Gap(gap, AdaptiveTarget(best, jnp.maximum(radius, min_radius(x))), watched)


def _given_aim(
    state: TrainingState, test: NoiseTest, value: Array, f_hat: Array, max_gap: Array
) -> _Gap:
    """Aim at f̂, and cap the gap once the losses have shown that they are noisy."""
    fall = state.baseline - value
    predicted_fall = jnp.abs(state.baseline - test.predicted_loss)
    rounding = _ROUNDINGS * jnp.finfo(value.dtype).eps * jnp.abs(value)
    implausible = fall / (predicted_fall + rounding) - _MAX_PLAUSIBLE_FALL
    new_evidence = jnp.nan_to_num(jnp.clip(implausible, 0, _MAX_EVIDENCE))
    evidence = _EVIDENCE_DECAY * test.evidence + new_evidence
    noisy = (test.evidence >= CONCLUSIVE_EVIDENCE) | (evidence >= CONCLUSIVE_EVIDENCE)
    gap = jnp.maximum(value - f_hat, 0)
    gap = jnp.where(noisy, jnp.minimum(gap, max_gap), gap)
    return _Gap(gap, test._replace(evidence=evidence), watched=noisy)


def _uphill_growth(x: Array, moved: Array, rose: Array) -> Array:
    """The logarithm of θ's growth if the loss rose, and a negative amount if not."""
    growth = jnp.log(scale(moved) / scale(x))
    return jnp.where(rose, growth, -_FALL_WEIGHT * jnp.abs(growth))


def _with_growth(evidence: Array, growth: Array, conclusive: Array) -> Array:
    """Count a θ that grows while the loss rises as evidence. A verdict is final."""
    doublings = jnp.clip(jnp.nan_to_num(growth) / math.log(2), -1, 1)
    evidence = jnp.maximum(evidence + _MAX_EVIDENCE * doublings, 0)
    return jnp.where(conclusive, CONCLUSIVE_EVIDENCE, evidence)


def _next_baseline(
    baseline: Array, value: Array, steps: Array, watched: Array
) -> Array:
    """Among noisy losses, a rise shows against their mean and not against the last."""
    mean = baseline + jnp.maximum(1 / steps, _FORGETTING_RATE) * (value - baseline)
    return jnp.where(watched & jnp.isfinite(mean), mean, value)
