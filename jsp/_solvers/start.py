"""Leaving a start at which the gradient vanishes, unless it is a minimum.

Zero is a maximum or a saddle of many losses, as in phase retrieval or a factorisation,
and no gradient step moves from there. So points around it are tried, closer after each
that is no lower. Each direction is the last one turned against the gradient found
there: a power iteration, which brings out negative curvature from gradients alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._base import numerics
from jsp._base.trees import select
from jsp._objectives.protocol import Objective
from jsp.structures._layout import Layout

_PROBES = 24  # After as many halvings, the distance nears float32's precision.
_MEMORY = 0.5  # Of the last direction. The fading noise keeps the sum from cancelling.
_GOLDEN = np.uint32(0x9E3779B9)  # 2³² over the golden ratio: it scatters integers.


class Point(NamedTuple):
    x: Array
    loss: Array
    gradient: Array


class _Search(NamedTuple):
    tries: Array
    distance: Array  # Of the next probe, as a share of the start's size.
    origin: Point
    last: Point
    best: Point


def first_point(
    objective: Objective,
    layout: Layout,
    admit: Callable[[Array], Array],
    x: Array,
    f_hat: Array | None,
) -> Point:
    """`admit(x)` with its loss and gradient, or a lower point if that is stationary.

    The start and the probes share one loop, so the loss is compiled only once.
    """

    def evaluate(x: Array) -> Point:
        x = admit(x)
        return Point(x, *objective.value_and_grad(x))

    if objective.well_behaved:
        return evaluate(x)

    def probe(search: _Search) -> _Search:
        first = search.tries == 0
        found = evaluate(jnp.where(first, x, _next_probe(search)))
        origin = select(first, found, search.origin)
        lower = _is_lower(found, origin, search.distance == 1)
        best = select(
            first | (lower & (found.loss <= search.best.loss)), found, search.best
        )
        steepness, _ = numerics.largest_magnitudes(
            layout.movable(found.gradient, found.x), x
        )
        stuck = (steepness == 0) & (f_hat is None or found.loss > f_hat)
        tries = jnp.where(first & ~stuck, _PROBES, search.tries) + 1
        distance = jnp.where(first | lower, search.distance, search.distance / 2)
        return _Search(tries, distance, origin, found, best)

    one = jnp.ones((), x.dtype)
    blank = Point(x, one, jnp.zeros_like(x))
    search = _Search(jnp.int32(0), one, blank, blank, blank)
    return lax.while_loop(lambda search: search.tries <= _PROBES, probe, search).best


def _next_probe(search: _Search) -> Array:
    origin, last = search.origin, search.last
    offset, pull = (
        jnp.where(jnp.isfinite(v), v, 0) for v in (last.x - origin.x, last.gradient)
    )
    reach, steepest, extent = numerics.largest_magnitudes(offset, pull, origin.x)
    turned = _MEMORY * numerics.divide(offset, reach) - numerics.divide(pull, steepest)
    direction = turned + _noise(offset, search.tries) / search.tries.astype(pull.dtype)
    return origin.x + search.distance * jnp.maximum(extent, 1) * direction


def _noise(like: Array, seed: Array) -> Array:
    """Numbers spread over [−1, 1]. `jax.random` would take longer to compile."""
    bits = lax.iota(jnp.uint32, like.size) + seed.astype(jnp.uint32) * _GOLDEN
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * _GOLDEN
    return lax.bitcast_convert_type(bits, jnp.int32).astype(like.dtype) / 2.0**31


def _is_lower(found: Point, origin: Point, farthest: Array) -> Array:
    """Where even the farthest probe is lost in rounding, slopes decide."""
    slack = numerics.ROUNDINGS * numerics.rounding(origin.loss)
    slope = numerics.matmul(found.gradient, found.x - origin.x)
    bound = origin.loss + jnp.where(farthest & (slope < 0), slack, -slack)
    return (found.loss < bound) & jnp.isfinite(found.loss + slope)
