"""Where a search starts and restarts."""

import jax.numpy as jnp
from jax import Array

from jsp._core import target
from jsp._objectives.protocol import Objective
from jsp._solvers import iteration, loop
from jsp._solvers.descent import Descent

_DESCENT_STEPS, _DESCENT_TOL = 500, 1e-6  # Those of a plain `solve`.


def polyak_step(
    method: iteration.Method, x: Array, gradient: Array, s: Array
) -> tuple[Array, Array]:
    """The first iterate of Algorithm 1 with no target, and its step size."""
    depth = target.first_depth(x, gradient)
    return iteration.move(method, x, gradient, depth, s, jnp.int32(0))


def descent(
    objective: Objective,
    method: iteration.Method,
    start: Array,
    s: Array,
    f_hat: Array | None,
) -> Array:
    """What a plain `solve` returns. It needs neither smoothness nor convexity."""
    solver = Descent(objective, method, f_hat, jnp.asarray(_DESCENT_TOL, start.dtype))
    end, _ = loop.drive(solver, solver.init(start, s), s, _DESCENT_STEPS)
    return end.best_x


def uniform(seed: Array, restart: Array, stream: int, count: int) -> Array:
    """Numbers in (0, 1], by a hash. `jax.random` takes far longer to compile."""

    def mix(bits: Array) -> Array:  # The finaliser of MurmurHash3.
        bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
        return bits ^ (bits >> 16)

    key = mix(mix(seed.astype(jnp.uint32)) + (2 * restart + stream).astype(jnp.uint32))
    bits = mix(key + jnp.uint32(0x9E3779B9) * jnp.arange(count, dtype=jnp.uint32))
    return ((bits >> 8) + 1).astype(jnp.float32) / 2**24


def survivors(filled: Array, seed: Array, restart: Array) -> Array:
    """The filled slots, less a random share of them that is never none."""
    draws = uniform(seed, restart, 0, filled.size + 1)
    share, draws = draws[0], draws[1:]
    return filled & (draws > jnp.maximum(share, jnp.min(jnp.where(filled, draws, 1))))
