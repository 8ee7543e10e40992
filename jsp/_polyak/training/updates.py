"""One training step as optax's updates: what to add to each of the parameters."""

import jax
import jax.numpy as jnp
from jax import Array

from jsp._polyak.method import Method
from jsp._polyak.state import PolyakState
from jsp._polyak.training import directions, rule
from jsp._tracing import program
from jsp._utils.trees import Packing, PyTree
from jsp.structures._layout import Layout


@program
def take_step(
    method: Method,
    params: PyTree,
    value: Array,
    grads: PyTree,
    s: Array,
    f_hat: Array | None,
    state: PolyakState,
    orientation: Array | None = None,
    scaled: PyTree = None,
) -> tuple[PyTree, PolyakState, Array | None]:
    """With an `orientation`, the step follows the preconditioner's `scaled` grads."""
    packing, layout = Packing.of(params), method.layout
    x, value = packing.pack(params), jnp.asarray(value, packing.dtype)
    grad = packing.pack(grads, "grads")
    if orientation is None:
        heading = directions.gradient(layout, x, grad)
    else:
        scaled = packing.pack(scaled, "the result of precondition")
        orientation = directions.orientation(orientation, grad, scaled)
        noisy = rule.is_noisy(state, x, f_hat)
        scaled = orientation * scaled
        heading = directions.preconditioned(layout, x, grad, scaled, noisy)
    moved, state = rule.step(method, state, x, value, heading, s, f_hat)
    return _updates(layout, params, moved), state, orientation


@program
def project(method: Method, params: PyTree, updates: PyTree, s: Array) -> PyTree:
    """The updates that lead to the thresholded sum of these two."""
    packing, layout = Packing.of(params), method.layout
    moved = packing.pack(params) + packing.pack(updates, "updates")
    return _updates(layout, params, layout.threshold(method.threshold, moved, s))


def _updates(layout: Layout, params: PyTree, moved: Array) -> PyTree:
    packing = Packing.of(params)
    updates = packing.unpack(moved - packing.pack(params))
    if (bounds := layout.bounds(moved)) is None:
        return updates

    def within(param: Array, update: Array, lower: Array, upper: Array) -> Array:
        """Move `update` by one float if rounding takes the sum past a bound."""
        landed = param + update
        inward = jnp.select(
            [landed > upper, landed < lower], [-jnp.inf, jnp.inf], update
        )
        return jnp.nextafter(update, inward.astype(update.dtype))

    return jax.tree.map(within, params, updates, *map(packing.unpack, bounds))
