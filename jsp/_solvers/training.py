"""The iteration in a training loop, where each step may see another batch's loss.

It starts as in `solve`, and turns cautious once the losses show that they are noisy or
that the steps go uphill. A cautious step has a capped length, and is watched for
divergence. docs/guide/training.md gives the reasons.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsp._base import numerics
from jsp._base.trees import select
from jsp._core import target
from jsp._solvers import iteration
from jsp._solvers.directions import Heading
from jsp._solvers.iteration import CLIMB_LIMIT, Method, PolyakState

# The cap: the target lies no deeper than the loss would fall over this many extents of
# θ, over √steps. Noise then averages out, and θ can still go any distance.
_REACH = 1.5
# A step after a fall undoes this many after a rise, so that noise alone never climbs.
_DESCENT = 2.0

# Without f̂.
_NOISY_RADIUS = 1e-3  # Of θ's extent. Noise narrows the radius to this in a few steps.
_DEPTH = 4.0  # The best batch is a timid bound: networks learn faster aiming below it.
_FORGETTING = 3e-3  # Per step. A lucky batch, or a denser θ, must not bind for ever.

# With f̂: evidence that the losses are not those of one function and its gradients.
_ENOUGH = 5.0  # More than any one step can give.
_FADING = 0.99  # Per step, so that the odd surprise of a non-convex loss is forgotten.
_SURPRISE = 2.0  # A convex loss falls by at most once what its tangent predicts.
_PER_DOUBLING = _ENOUGH / 2  # Of θ, just after the loss rose.


class _Aim(NamedTuple):
    """How far the loss lies above the target, and what to remember of it."""

    gap: Array
    best_loss: Array
    radius: Array
    settled: Array  # Whether the radius has nothing more to say.


def step(
    method: Method,
    state: PolyakState,
    x: Array,
    value: Array,
    heading: Heading,
    s: Array,
    f_hat: Array | None,
) -> tuple[Array, PolyakState]:
    """One step from `x`. Once the state says `diverged`, `x` stays where it is.

    A negative `radius` holds the climb: how much θ has grown, in logarithms, through
    steps that raised the loss. With f̂ a positive one holds the evidence of noise, and
    `best_loss` the loss that the last step's tangent predicts.
    """
    extent, steps = _extent(x), state.count.astype(x.dtype) + 1
    cap = _REACH * extent / jnp.sqrt(steps) * heading.rate
    if f_hat is None:
        aim = _own_target(state, x, value, heading, cap)
        # A loss reached with more than s units may be out of reach from now on.
        dense_start = (state.count == 0) & ~method.layout.admits(x, s)
        aim = aim._replace(best_loss=jnp.where(dense_start, jnp.inf, aim.best_loss))
    else:
        aim = _given_target(state, x, value, cap, jnp.asarray(f_hat, x.dtype))
    gap = aim.gap
    if heading.longest < math.inf:
        gap = jnp.minimum(gap, heading.longest * extent * heading.rate)
    moved, size = iteration.move(
        method, x, heading.direction, gap, s, state.count, heading.slope
    )
    growth = jnp.log(_extent(moved) / extent)
    growth = jnp.where(value > state.last_loss, growth, -_DESCENT * jnp.abs(growth))
    if f_hat is not None:
        aim = _with_step(aim, value, jnp.sum(heading.grad * (moved - x)), growth)
    climb = jnp.maximum(-state.radius, 0) + growth
    radius = jnp.where(aim.settled & (climb > 0), -climb, aim.radius)
    # Among noisy losses, a rise shows against their average and not against the last.
    share = jnp.maximum(1 / steps, _FORGETTING)
    average = state.last_loss + share * (value - state.last_loss)
    last = jnp.where(aim.settled & jnp.isfinite(average), average, value)
    after = PolyakState(state.count + 1, aim.best_loss, last, radius, size)
    limit = jnp.full_like(radius, -CLIMB_LIMIT)
    stopped = after._replace(radius=limit, step_size=jnp.zeros_like(size))
    return select(state.diverged | (value == jnp.inf), (x, stopped), (moved, after))


def is_noisy(state: PolyakState, x: Array, f_hat: Array | None) -> Array:
    """Whether the losses so far have shown that they are not those of one function."""
    if f_hat is None:
        return (state.count > 0) & (state.radius < _NOISY_RADIUS * _extent(x))
    return (state.radius < 0) | (state.radius >= _ENOUGH)


def _own_target(
    state: PolyakState, x: Array, value: Array, heading: Heading, cap: Array
) -> _Aim:
    extent = _extent(x)
    least = jnp.finfo(x.dtype).eps * extent
    radius = jnp.where(state.radius < 0, least, state.radius)
    radius = target.next_radius(radius, x, value, state.last_loss, state.best_loss)
    noisy = radius < _NOISY_RADIUS * extent
    best = jnp.fmin(state.best_loss, value)
    excess = value - best
    probe = radius * heading.rate
    depth = jnp.where(noisy, _DEPTH, 1) * excess
    gap = probe + jnp.minimum(depth, jnp.maximum(cap, probe))
    return _Aim(
        gap,
        jnp.where(noisy & (excess > 0), best + _FORGETTING * excess, best),
        jnp.maximum(radius, least),
        (radius <= least) | (state.radius < 0),
    )


def _given_target(
    state: PolyakState, x: Array, value: Array, cap: Array, f_hat: Array
) -> _Aim:
    fall, predicted = (
        state.last_loss - value,
        jnp.abs(state.last_loss - state.best_loss),
    )
    rounding = 16 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    surprise = jnp.clip(fall / (predicted + rounding) - _SURPRISE, 0, _ENOUGH / 2)
    evidence = _FADING * state.radius + jnp.nan_to_num(surprise)
    settled = is_noisy(state, x, f_hat) | (evidence >= _ENOUGH)
    gap = jnp.maximum(value - f_hat, 0)
    return _Aim(
        jnp.where(settled, jnp.minimum(gap, cap), gap), value, evidence, settled
    )


def _with_step(aim: _Aim, value: Array, change: Array, growth: Array) -> _Aim:
    """Note the `change` in the loss that the tangent predicts, and any running away."""
    doublings = jnp.clip(jnp.nan_to_num(growth) / math.log(2), -1, 1)
    evidence = jnp.maximum(aim.radius + _PER_DOUBLING * doublings, 0)
    radius = jnp.where(aim.settled, _ENOUGH, evidence)
    return aim._replace(best_loss=value + change, radius=radius)


def _extent(x: Array) -> Array:
    return jnp.maximum(numerics.norm(x), 1)
