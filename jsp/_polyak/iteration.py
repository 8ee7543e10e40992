"""The Sparse Polyak iteration, written once. `solve` and `sparse_polyak` drive it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._base import lanes, numerics
from jsp._polyak import target
from jsp._polyak.thresholds import Threshold, reciprocal_threshold
from jsp.steps import Point, StepRule, sparse
from jsp.structures._layout import Layout

# Training stops once θ has grown a thousandfold through steps that raised the loss.
CLIMB_LIMIT = math.log(1000)


class Method(NamedTuple):
    """An operator, a step rule and a structure. Any three compose."""

    threshold: Threshold
    rule: StepRule
    layout: Layout


class PolyakState(NamedTuple):
    """What the iteration remembers between steps.

    Saved checkpoints fix these five fields. The attributes below are what `solve` keeps
    in them. `sparse_polyak` needs more, and `training_state.py` says how it packs that
    into the same five.

    Attributes:
        count: The number of steps taken.
        best_loss: The lowest loss seen.
        last_loss: The loss where the last step began.
        radius: Without f̂, the target lies this many gradient norms below the best.
        step_size: The last γ.
    """

    count: Array  # type: ignore[assignment]
    best_loss: Array
    last_loss: Array
    radius: Array
    step_size: Array

    @property
    def diverged(self) -> Array:
        """Whether training has stopped because θ ran away while the loss rose."""
        # Flax NNX wraps each field in a variable, which is a pytree of one leaf.
        (radius,) = jax.tree.leaves(self.radius)
        return radius <= -CLIMB_LIMIT


def check_parts(
    threshold: Threshold | None, rule: StepRule | None
) -> tuple[Threshold, StepRule]:
    """The user's operator and step rule, or the paper's in place of None."""
    if not (threshold is None or callable(threshold)):
        raise TypeError(f"threshold must be a function of (x, s), got {threshold!r}")
    if not (rule is None or isinstance(rule, StepRule)):
        raise TypeError(
            "step must be made by calling a function of jsp.steps, such as "
            f"jsp.steps.fixed(0.1), got {rule!r}"
        )
    return reciprocal_threshold if threshold is None else threshold, rule or sparse()


def init(dtype: np.dtype) -> PolyakState:
    floats = (np.array(value, dtype) for value in (np.inf, np.inf, 0, 0))
    return PolyakState(*map(jnp.asarray, (np.int32(0), *floats)))


def admit(method: Method, x: Array, s: Array) -> Array:
    """Threshold a starting point, unless it already meets the constraints."""
    layout = method.layout
    return lanes.when(
        ~layout.admits(x, s), lambda: layout.threshold(method.threshold, x, s), x
    )


def point(layout: Layout, gap: Array, slope: Array, s: Array, count: Array) -> Point:
    """What a step rule is told."""
    return Point(gap, slope, s, count, lambda k: layout.kept_norm(slope, k))


def move(
    method: Method,
    x: Array,
    direction: Array,
    gap: Array,
    s: Array,
    count: Array,
    slope: Array | None = None,
) -> tuple[Array, Array]:
    """Φ_s(x − γ direction) and γ, for a loss that lies `gap` above its target.

    The step rule sees `slope`: by default the direction, which is then the gradient.
    """
    layout = method.layout
    slope = layout.movable(direction, x) if slope is None else slope
    size = method.rule.size(point(layout, gap, slope, s, count))
    return layout.threshold(method.threshold, x - size * direction, s), size


def step(
    method: Method,
    state: PolyakState,
    x: Array,
    value: Array,
    grad: Array,
    s: Array,
    f_hat: Array | None,
) -> tuple[Array, PolyakState]:
    """One iteration from `x`, given the loss and gradient there."""
    best, radius = jnp.fmin(state.best_loss, value), state.radius
    if f_hat is None:
        radius = target.next_radius(radius, x, value, state.last_loss, state.best_loss)
        gap = value - best + radius * numerics.norm(method.layout.movable(grad, x))
    else:
        gap = jnp.maximum(value - jnp.asarray(f_hat, x.dtype), 0)
    moved, size = move(method, x, grad, gap, s, state.count)
    return moved, PolyakState(state.count + 1, best, value, radius, size)
