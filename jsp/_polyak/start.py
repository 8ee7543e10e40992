"""Leaving a start at which the gradient vanishes, unless it is a minimum.

Zero is a maximum or a saddle of many losses, as in phase retrieval or a factorisation,
and no gradient step moves from there. So nearby points are probed, and the distance
halves after each probe that is no lower. Each direction is the last one turned against
the gradient found there: a power iteration, which finds negative curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsp._objectives.protocol import Objective
from jsp._utils import draws, numerics
from jsp._utils.trees import select
from jsp.structures._layout import Layout

# The distance halves after each probe that fails. This many reach float32's limit.
_PROBES = 24
# Each direction keeps this share of the last. Some fading noise is added as well, so
# that the last direction and the gradient cannot cancel.
_MEMORY = 0.5


class Evaluated(NamedTuple):
    x: Array
    loss: Array
    gradient: Array


class _Probing(NamedTuple):
    tries: Array
    distance: Array  # How far the next probe goes, as a share of the start's size.
    origin: Evaluated
    last: Evaluated
    best: Evaluated


def first_point(
    objective: Objective,
    layout: Layout,
    admit: Callable[[Array], Array],
    x: Array,
    f_hat: Array | None,
) -> Evaluated:
    """`admit(x)` with its loss and gradient, or a lower point if that is stationary.

    The start and the probes share one loop, so the loss is compiled only once.
    """

    def evaluate(x: Array) -> Evaluated:
        x = admit(x)
        return Evaluated(x, *objective.value_and_grad(x))

    if objective.well_behaved:
        return evaluate(x)

    def probe(search: _Probing) -> _Probing:
        first = search.tries == 0
        found = evaluate(jnp.where(first, x, _next_probe(search)))
        origin = select(first, found, search.origin)
        lower = _is_lower(found, origin, search.distance == 1)
        is_best = first | (lower & (found.loss <= search.best.loss))
        best = select(is_best, found, search.best)
        slope = layout.movable(found.gradient, found.x)
        steepness, _ = numerics.largest_magnitudes(slope, x)
        stuck = (steepness == 0) & (f_hat is None or found.loss > f_hat)
        tries = jnp.where(first & ~stuck, _PROBES, search.tries) + 1
        distance = jnp.where(first | lower, search.distance, search.distance / 2)
        return _Probing(tries, distance, origin, found, best)

    one = jnp.ones((), x.dtype)
    blank = Evaluated(x, one, jnp.zeros_like(x))
    search = _Probing(jnp.int32(0), one, blank, blank, blank)
    return lax.while_loop(lambda search: search.tries <= _PROBES, probe, search).best


def _next_probe(search: _Probing) -> Array:
    origin, last = search.origin, search.last
    offset, pull = (
        jnp.where(jnp.isfinite(v), v, 0) for v in (last.x - origin.x, last.gradient)
    )
    reach, steepest, extent = numerics.largest_magnitudes(offset, pull, origin.x)
    turned = _MEMORY * numerics.divide(offset, reach) - numerics.divide(pull, steepest)
    noise = 2 * draws.uniform(0, search.tries, pull.size).astype(pull.dtype) - 1
    direction = turned + noise / search.tries.astype(pull.dtype)
    return origin.x + search.distance * jnp.maximum(extent, 1) * direction


def _is_lower(found: Evaluated, origin: Evaluated, farthest: Array) -> Array:
    """Whether a probe is lower. The slope decides a tie at the farthest probe."""
    slack = numerics.ROUNDINGS * numerics.rounding(origin.loss)
    slope = numerics.matmul(found.gradient, found.x - origin.x)
    bound = origin.loss + jnp.where(farthest & (slope < 0), slack, -slack)
    return (found.loss < bound) & jnp.isfinite(found.loss + slope)
