"""Control flow and products that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jsp._utils.trees import PyTree, select

Product = Callable[[Any, Array], Array]


@custom_vmap
def highest(x: Array) -> Array:
    """The identity, except under `vmap`: there, one maximum shared by all lanes."""
    return x


@highest.def_vmap
def _highest_lane(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return highest(jnp.max(x, axis=0, initial=x.dtype.type(0))), False


@custom_vmap
def _in_each_lane(condition: Array) -> Array:
    """Each lane's own `condition`. Outside `vmap` it is known to hold, so True."""
    return jnp.ones_like(condition)


@_in_each_lane.def_vmap
def _own_condition(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return x, batched[0]


def where_due(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`select`, where some lane meets the condition. Outside `vmap` it is free."""
    return select(_in_each_lane(condition), chosen, otherwise)


def sharing(data: PyTree, own: Array) -> Array:
    """The number of lanes that have the same `data`, and each an `own` array."""
    return _sharing(*lax.stop_gradient((data, own)), jnp.int32(1))


@custom_vmap
def _sharing(data: PyTree, own: Array, count: Array) -> Array:
    return count


@_sharing.def_vmap
def _sharing_lanes(
    size: int, batched: list[Any], data: PyTree, own: Array, count: Array
) -> tuple[Array, bool]:
    is_shared = not any(jax.tree.leaves(batched[0]))
    return _sharing(data, own, count * size if is_shared else count), False


def when(condition: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()` if `condition` holds, skipped whenever no lane needs it.

    A plain `lax.cond` on a batched condition always runs both branches, and copies
    what they close over, X included, once per lane.
    """
    return lax.cond(
        highest(condition),
        lambda: where_due(condition, compute(), otherwise),
        lambda: otherwise,
    )


def share_matrix(product: Product, apart: Product | None = None) -> Product:
    """Make `product(matrix, rows)` serve all `vmap` lanes in one call, as more rows.

    Lanes that have matrices of their own use `apart`, if that is given.
    """
    shared = custom_vmap(product)

    @shared.def_vmap
    def stack(
        size: int, batched: list[Any], matrix: Any, rows: Array
    ) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
            return jax.vmap(apart or product, axes)(matrix, rows), True
        result = shared(matrix, rows.reshape(-1, rows.shape[-1]))
        return result.reshape(*rows.shape[:-1], result.shape[-1]), True

    return shared
