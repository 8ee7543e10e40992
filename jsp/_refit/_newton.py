"""Newton's method on a fixed support, with BFGS updates between Hessians."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsp._numerics import divide, matmul
from jsp._objective import Restriction
from jsp._refit._inverse import invert
from jsp._trees import select

_HESSIANS = 40
_TRIALS_PER_HESSIAN = 6
_SHORTEST = 1e-12  # Of the Newton step. An exponential loss can overshoot this far.


class _Iterate(NamedTuple):
    z: Array
    value: Array
    grad: Array
    direction: Array
    length: Array  # The share of `direction` to try next.
    inverse: Array
    calm: Array  # Steps in a row whose gain was lost in rounding.
    done: Array


def fit(
    loss: Restriction,
    z: Array,
    live: Array,
    bounded: Array | None,
    noise: Callable[[Array], Array],
    to_beat: Array,
    whole_units: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Minimise over the `live` entries of z; return the minimiser and the loss there.

    Args:
        loss: The loss on the support.
        z: Where to start.
        live: False for padding.
        bounded: The entries to keep non-negative, if any.
        noise: Maps a loss to the rounding error in it.
        to_beat: Give up once the minimum is clearly above this.
        whole_units: Narrows a mask to the units that it covers entirely. A unit that
            only repeats others is set to zero.
    """

    def blocked(at: _Iterate) -> Array:
        if bounded is None:
            return jnp.zeros_like(live)
        return bounded & (at.z <= 0) & (at.grad > 0)

    def with_new_hessian(
        carry: tuple[_Iterate, Array, Array],
    ) -> tuple[_Iterate, Array, Array]:
        at, live, count = carry
        frozen = blocked(at)
        inverse, repeats = invert(loss.hessian(at.z), live & ~frozen)
        # Later on, a singular Hessian means separable classes, not repeated columns.
        dropped = whole_units(repeats) & (count == 0)
        unseen = (count == 0) | jnp.isinf(at.value)
        direction = jnp.where(unseen, 0, -matmul(inverse, at.grad))
        # After a failed trial z has not moved, so the line search carries on.
        at = at._replace(
            z=jnp.where(dropped, 0, at.z), inverse=inverse, direction=direction
        )

        def worth_trying(inner: tuple[_Iterate, Array]) -> Array:
            at, trials = inner
            stale = (trials >= _TRIALS_PER_HESSIAN) & (at.length == 1)
            return ~(at.done | stale | dropped.any() | (blocked(at) != frozen).any())

        def attempt(inner: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
            at = _try_step(loss, inner[0], live & ~frozen, bounded, noise, to_beat)
            return at._replace(done=at.done & (blocked(at) == frozen).all()), inner[
                1
            ] + 1

        at, _ = lax.while_loop(worth_trying, attempt, (at, jnp.int32(0)))
        return at, live & ~dropped, count + 1

    zero, one = jnp.zeros_like(z), jnp.ones((), z.dtype)
    inverse = jnp.zeros((z.size, z.size), z.dtype)
    start = _Iterate(
        z, one * jnp.inf, zero, zero, one, inverse, jnp.int32(0), jnp.bool(False)
    )
    limit = _HESSIANS + (0 if bounded is None else z.size)
    end, _, _ = lax.while_loop(
        lambda carry: ~carry[0].done & (carry[2] < limit),
        with_new_hessian,
        (start, live, jnp.int32(0)),
    )
    return end.z, end.value


def _try_step(
    loss: Restriction,
    at: _Iterate,
    moving: Array,
    bounded: Array | None,
    noise: Callable[[Array], Array],
    to_beat: Array,
) -> _Iterate:
    """One evaluation: move there if the loss falls enough, else shorten the step."""
    z, shorter = at.z + at.length * at.direction, at.length / 4
    if bounded is not None:
        falling = bounded & (at.direction < 0)
        reach = jnp.where(falling, divide(at.z, -at.direction), jnp.inf)
        z = jnp.where(reach <= at.length, 0, z)
        # Stop exactly at the first bound, or z would creep toward it for ever.
        first = jnp.min(jnp.where(reach > 0, reach, jnp.inf))
        shorter = jnp.where(first < at.length, jnp.maximum(shorter, first), shorter)
    value, grad = loss.value_and_grad(z)
    move = z - at.z
    enough = value <= at.value + 1e-4 * matmul(at.grad, move) + noise(value)
    accept = enough & jnp.isfinite(value) & jnp.isfinite(grad).all()

    inverse = _bfgs(at.inverse, move, jnp.where(moving, grad - at.grad, 0))
    direction = -matmul(inverse, grad)
    decrement = -matmul(
        grad, direction
    )  # Twice the gain that is left, to second order.
    calm = jnp.where(decrement <= noise(value), at.calm + 1, 0)
    hopeless = (value - 4 * decrement > to_beat) & (move != 0).any()
    done = (decrement <= 1e-4 * noise(value)) | (calm >= 3) | hopeless
    moved = _Iterate(
        z, value, grad, direction, jnp.ones_like(shorter), inverse, calm, done
    )
    stuck = (shorter < _SHORTEST) | jnp.isinf(at.value)
    return select(accept, moved, at._replace(length=shorter, done=stuck))


def _bfgs(inverse: Array, move: Array, change: Array) -> Array:
    curvature = matmul(move, change)
    image = matmul(inverse, change)
    # A pair that contradicts the Hessian a hundredfold is rounding, or a stale guide.
    bend = matmul(change, image)
    trusted = (curvature > bend / 100) & (curvature < 100 * bend)
    weight = jnp.where(trusted, divide(jnp.ones_like(curvature), curvature), 0)
    half = weight * ((1 + weight * bend) / 2 * move - image)
    return inverse + jnp.outer(move, half) + jnp.outer(half, move)
