"""From the user's data to a `Loss`, which keeps a copy in the precision given."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsp._families import Formula
from jsp._families.arrays import Values
from jsp._families.datafit import Datafit, Rowwise
from jsp._families.samples import checked_weights, finite, per_sample, shares_of
from jsp._matrices import as_matrix, dtype_for
from jsp._utils import checks
from jsp.losses._callable import Loss
from jsp.losses._predictor import Model, Placement
from jsp.losses._user_formula import UserFormula


def rowwise_loss(
    formula: Formula,
    X: Any,
    y: Values,
    weights: Any,
    ridge: Any,
    intercept: bool,
    offset: Any = None,
) -> Loss:
    """The weighted mean of `formula`, on an X and a y that have been checked."""
    y = per_sample("y", y, X.shape).T
    shares = shares_of(checked_weights(weights, X.shape))[None]
    return linear_loss(X, Rowwise(formula, y, shares), len(y), ridge, intercept, offset)


def linear_loss(
    X: Any,
    datafit: Datafit,
    outputs: int,
    ridge: Any,
    intercept: bool = False,
    offset: Any = None,
) -> Loss:
    """The loss of any datafit, on an `X` that has passed `checked_matrix`."""
    if offset is not None:
        offset = per_sample("offset", finite("offset", offset), X.shape, outputs).T
    ridge, offset = jax.tree.map(_copy, (checks.nonnegative("ridge", ridge), offset))
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False, got {intercept!r}")
    if not isinstance(datafit, UserFormula):
        datafit = jax.tree.map(_copy, datafit)
    placement = Placement(X.shape[1], outputs, bool(intercept))
    return Loss(Model(as_matrix(X), datafit, placement, ridge, offset), dtype_for(X))


def _copy(leaf: Any) -> Any:
    """A JAX array as it is, and any other as a copy with its floats in float64."""
    if isinstance(leaf, jax.Array):
        return leaf
    is_float = jnp.issubdtype(np.asarray(leaf).dtype, jnp.floating)
    return np.array(leaf, float if is_float else None, order="C")
