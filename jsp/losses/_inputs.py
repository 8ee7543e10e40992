"""From the user's data to a `Loss`. Concrete data is laid out in NumPy, and copied."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._families import Formula
from jsp._families.arrays import Values
from jsp._families.datafit import Datafit, Rowwise
from jsp._families.samples import checked_weights, finite, per_sample, shares_of
from jsp._matrices import Sharded, as_design, centred_design, checked_matrix, dtype_for
from jsp._tracing import program
from jsp._utils import checks, snapshots
from jsp.losses._callable import Loss
from jsp.losses._in_order import in_order
from jsp.losses._predictor import Model, Placement


def rowwise_loss(
    formula: Formula,
    X: Any,
    y: Values,
    weights: Any,
    ridge: Any,
    intercept: bool,
    offset: Any = None,
) -> Loss:
    """The weighted mean of `formula`. `y` has passed its family's own check."""
    X = checked_matrix(X)
    y = per_sample("y", y, X.shape).T
    shares = shares_of(checked_weights(weights, X.shape))[None]
    datafit = stored(Rowwise(formula, y, shares), dtype_for(X))
    return linear_loss(X, datafit, len(y), ridge, intercept, offset)


def linear_loss(
    X: Any,
    datafit: Datafit,
    outputs: int,
    ridge: Any,
    intercept: bool = False,
    offset: Any = None,
) -> Loss:
    """`X` has been through `checked_matrix`, and `datafit` through `stored`."""
    dtype = dtype_for(X)
    if offset is not None:
        offset = per_sample("offset", finite("offset", offset), X.shape, outputs).T
    ridge, offset = stored((checks.nonnegative("ridge", ridge), offset), dtype)
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False, got {intercept!r}")
    if intercept or datafit.absorbs_shifts:
        design, means = centred_design(X, dtype)
        # With no parameter to move, the two sets of coordinates are the same.
        means = stored(means, dtype) if intercept or datafit.start.size else None
    else:
        design, means = as_design(X, dtype), None
    if isinstance(design, Sharded) and isinstance(datafit, Rowwise):
        datafit, offset = _spread(design, datafit, offset)
    elif isinstance(design, Sharded):
        design = in_order(design)
    placement = Placement(X.shape[1], outputs, bool(intercept))
    return Loss(Model(design, datafit, placement, ridge, offset, means))


def stored(tree: Any, dtype: np.dtype) -> Any:
    """Arrays that no later write can change, with the floats in `dtype`."""

    def store(leaf: Any) -> Array:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return snapshots.snapshot(leaf, dtype if is_float else None)

    return jax.tree.map(store, tree)


@program
def _spread(
    design: Sharded, datafit: Rowwise, offset: Array | None
) -> tuple[Rowwise, Array | None]:
    """Put each sample's data beside its row of X. Padding gets no weight."""
    shares, real = design.spread(datafit.shares)
    y, shares = design.spread(datafit.y)[0], jnp.where(real, shares, 0)
    offset = None if offset is None else design.spread(offset)[0]
    return dataclasses.replace(datafit, y=y, shares=shares), offset
