"""Newton's method on a fixed support, with BFGS updates between Hessians."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsp._base import lanes
from jsp._base.numerics import divide, matmul
from jsp._base.trees import select
from jsp._objectives.protocol import Restriction
from jsp._solvers.subset import sweep
from jsp._solvers.subset.support import Slots

_HESSIANS = 40
_TRIALS_PER_HESSIAN = 6
_SHORTEST = 1e-12  # Of the Newton step. An exponential loss can overshoot this far.


class _Iterate(NamedTuple):
    z: Array
    value: Array  # Infinite until z has been evaluated.
    grad: Array
    inverse: Array
    length: Array  # The share of the Newton step to try next.
    calm: Array  # Steps in a row whose gain was lost in rounding.
    done: Array


@dataclasses.dataclass(frozen=True)
class Newton:
    """`noise` maps a loss to its rounding error. A fit gives up once its minimum is
    clearly above `to_beat`."""

    loss: Restriction
    slots: Slots
    nonnegative: bool
    noise: Callable[[Array], Array]
    to_beat: Array

    def fit(self, z: Array, live: Array, inverse: Array) -> tuple[Array, Array]:
        """Minimise from z over its `live` entries; return the minimiser and its loss.

        `inverse`, unless all zeros, stands in for the first Hessian's.
        A unit that only repeats earlier ones is set to zero.
        """
        if self.nonnegative:
            z = jnp.where(self.slots.counted, jnp.maximum(z, 0), z)
        one = jnp.ones((), z.dtype)
        start = _Iterate(
            z, one * jnp.inf, 0 * z, inverse, one, jnp.int32(0), jnp.bool(False)
        )
        limit = _HESSIANS + self.nonnegative * z.size
        end, _, _ = lax.while_loop(
            lambda carry: ~carry[0].done & (carry[2] < limit),
            self._with_new_hessian,
            (start, live, jnp.int32(0)),
        )
        return end.z, end.value

    def _with_new_hessian(
        self, carry: tuple[_Iterate, Array, Array]
    ) -> tuple[_Iterate, Array, Array]:
        at, live, count = carry
        frozen = self._blocked(at)
        moving = live & ~frozen
        given = (count == 0) & (jnp.trace(at.inverse) > 0) & (not self.nonnegative)
        inverse, distinct = lanes.when(
            ~given,
            lambda: self._inverse(at.z, moving),
            (at.inverse, jnp.diagonal(at.inverse) != 0),
        )
        # Later on, a singular Hessian means separable classes, not repeated columns.
        dropped = self.slots.whole_units(~distinct) & live & (count == 0)
        z, length = jnp.where(dropped, 0, at.z), jnp.ones_like(at.length)
        at = at._replace(z=z, inverse=inverse, length=length)

        def worth_trying(inner: tuple[_Iterate, Array]) -> Array:
            at, trials = inner
            stale = (trials >= _TRIALS_PER_HESSIAN) & ((at.length == 1) | given)
            return ~(at.done | stale | (self._blocked(at) != frozen).any())

        def attempt(inner: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
            at = self._try_step(inner[0], distinct)
            same_bounds = (self._blocked(at) == frozen).all()
            return at._replace(done=at.done & same_bounds), inner[1] + 1

        at, _ = lax.while_loop(worth_trying, attempt, (at, jnp.int32(0)))
        return at, live & ~dropped, count + 1

    def _inverse(self, z: Array, moving: Array) -> tuple[Array, Array]:
        hessian = jnp.where(moving[:, None] & moving[None], self.loss.hessian(z), 0)
        # Where there is no curvature, follow the gradient.
        flat = moving & (jnp.diagonal(hessian) == 0)
        return sweep.invert(hessian + jnp.diag(flat.astype(hessian.dtype)))

    def _try_step(self, at: _Iterate, moving: Array) -> _Iterate:
        """One evaluation: move there unless the loss rises, else shorten the step."""
        direction = -matmul(at.inverse, at.grad)
        z, shorter = at.z + at.length * direction, at.length / 4
        if self.nonnegative:
            falling = self.slots.counted & (direction < 0)
            reach = jnp.where(falling, divide(at.z, -direction), jnp.inf)
            z = jnp.where(reach <= at.length, 0, z)
            # Stop exactly at the first bound, or z would creep toward it for ever.
            first = jnp.min(jnp.where(reach > 0, reach, jnp.inf))
            shorter = jnp.where(first < at.length, jnp.maximum(shorter, first), shorter)
        value, grad = self.loss.value_and_grad(z)
        move, noise = z - at.z, self.noise(value)
        inverse = _bfgs(at.inverse, move, jnp.where(moving, grad - at.grad, 0))
        decrement = jnp.sum(grad * matmul(inverse, grad))  # Twice the gain left.
        accept = (value <= at.value + noise) & jnp.isfinite(value + decrement)

        calm = jnp.where(jnp.abs(decrement) <= noise, at.calm + 1, 0)
        lowest = value - 4 * jnp.abs(decrement)
        hopeless = (lowest > self.to_beat) & jnp.isfinite(at.value)
        done = (jnp.abs(decrement) <= 1e-4 * noise) | (calm >= 3) | hopeless
        moved = _Iterate(z, value, grad, inverse, jnp.ones_like(shorter), calm, done)
        stuck = (shorter < _SHORTEST) | jnp.isinf(at.value)
        return select(accept, moved, at._replace(length=shorter, done=stuck))

    def _blocked(self, at: _Iterate) -> Array:
        if not self.nonnegative:
            return jnp.zeros(at.z.shape, bool)
        return self.slots.counted & (at.z <= 0) & (at.grad > 0)


def _bfgs(inverse: Array, move: Array, change: Array) -> Array:
    image = matmul(inverse, change)
    curvature, bend = jnp.sum(move * change), jnp.sum(change * image)
    # A pair that contradicts the Hessian a hundredfold is rounding, or a stale guide.
    trusted = (curvature > bend / 100) & (curvature < 100 * bend)
    half = jnp.where(
        trusted, ((1 + bend / curvature) / 2 * move - image) / curvature, 0
    )
    return inverse + jnp.outer(move, half) + jnp.outer(half, move)
