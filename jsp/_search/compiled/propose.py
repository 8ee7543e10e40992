"""Where a search starts and restarts."""

import jax.numpy as jnp
from jax import Array

from jsp._objectives.protocol import Objective
from jsp._polyak import algorithm, loop, target
from jsp._polyak.control import Control
from jsp._polyak.method import Method
from jsp._utils import draws

DESCENT_STEPS, _DESCENT_TOL = 500, 1e-6  # The defaults of `solve`.


def polyak_step(
    method: Method, x: Array, gradient: Array, s: Array
) -> tuple[Array, Array]:
    """The first iterate of Algorithm 1 with no target, and its step size."""
    depth = target.first_depth(x, gradient)
    return algorithm.step(method, x, depth, gradient, s, 0.0, jnp.int32(0))[:2]


def descent(
    objective: Objective, method: Method, start: Array, s: Array, f_hat: Array | None
) -> Array:
    """The θ of a plain `solve`, which needs neither smoothness nor convexity."""
    control = Control(method, f_hat, jnp.asarray(_DESCENT_TOL, start.dtype))
    solver = algorithm.Descent(objective, control)
    return loop.drive(solver, solver.init(start, s), s, DESCENT_STEPS).state.best_x


def survivors(filled: Array, seed: Array, restart: Array) -> Array:
    """A mask of the filled slots, less a random share of them and at least one."""
    random = draws.uniform(seed, 2 * restart, filled.size + 1)
    share, each = random[0], random[1:]
    return filled & (each > jnp.maximum(share, jnp.min(jnp.where(filled, each, 1))))
