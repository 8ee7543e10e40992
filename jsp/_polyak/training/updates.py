"""A thresholded point as optax's updates: what to add to each of the parameters."""

import jax
import jax.numpy as jnp
from jax import Array

from jsp._polyak.method import Method
from jsp._tracing import program
from jsp._utils import numerics
from jsp._utils.trees import Packing, PyTree
from jsp.structures._layout import Layout
from jsp.structures._spectrum import Spectrum


@program
def project(
    method: Method, params: PyTree, updates: PyTree, s: Array, nu: PyTree
) -> PyTree:
    """The updates that lead to the thresholded sum, in Adam's norm if `nu` is given."""
    packing, layout = Packing.of(params), method.layout
    moved = packing.pack(params) + packing.pack(updates, "updates")
    if nu is None:
        return updates_to(layout, params, layout.threshold(method.threshold, moved, s))
    if layout.box is not None or isinstance(layout.units, Spectrum):
        raise ValueError(
            "nu ranks entries or groups, and fits neither rank() nor bounds"
        )
    # Before the first step all the moments are 0, and the floor ranks by magnitude.
    scaled = (
        moved * jnp.maximum(packing.pack(nu, "nu"), jnp.finfo(moved.dtype).tiny) ** 0.25
    )
    kept = layout.threshold(method.threshold, scaled, s)
    shares = jnp.where((kept == scaled) & (kept != 0), 1, numerics.divide(kept, scaled))
    return updates_to(layout, params, moved * shares)


def updates_to(layout: Layout, params: PyTree, moved: Array) -> PyTree:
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
