"""A problem under a caller's `jax.shard_map`, where each device solves its own.

The solver is traced with no record of what varies (see `_utils.varying`), but the
solution's derivative needs that record. So the loss is traced with it and without it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jsp._polyak.calls.parameters import Parameters
from jsp._tracing import Traced
from jsp._utils import varying
from jsp._utils.trees import PyTree
from jsp.losses import Loss


def differing_axes(
    parameters: Parameters, loss: Loss | Traced, settings: PyTree
) -> frozenset[Any]:
    """The mesh axes along which devices have different problems."""
    value: PyTree = loss
    if isinstance(loss, Traced):  # It may sum its data over some axes.
        value = jax.make_jaxpr(loss)(parameters.leaves).out_avals
    axes = varying.axes_of((parameters.floats, value, settings))
    if axes and (summed := varying.axes_of(loss) - axes):
        raise ValueError(
            f"under jax.shard_map, loss_fn cannot sum over the axes {set(summed)} "
            f"while the problems differ along {set(axes)}: use jax.vmap for the "
            "problems, or jsp.sharding.place for the data"
        )
    return axes


def traced(
    trace: Callable[[Parameters], tuple[Loss | Traced, Traced | None]],
    parameters: Parameters,
    axes: frozenset[Any],
) -> tuple[Parameters, Loss | Traced, Traced | None, Loss | Traced]:
    """The parameters, the loss and its aux with the checks on, and the loss without."""
    # Were θ the same on all devices, JAX would sum its gradient over them.
    own = dataclasses.replace(parameters, floats=varying.along(axes, parameters.floats))
    loss, aux = trace(own)
    if isinstance(loss, Loss):
        return own, loss, aux, loss

    shapes = dataclasses.replace(own, floats=varying.unmarked(own.floats))
    return own, loss, aux, varying.without_checks(lambda: trace(shapes)[0])
