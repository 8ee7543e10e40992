"""From a model on the user's own numbers to the one on which JAX computes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._families.datafit import Rowwise
from jsp._matrices import Sharded
from jsp._matrices.in_order import in_order
from jsp._tracing import program
from jsp._utils import checks, snapshots
from jsp.losses._predictor import Model
from jsp.losses._user_formula import UserFormula


def on_device(given: Model, dtype: np.dtype) -> Model:
    """The model in `dtype`. A column far from zero is centred before it is rounded."""
    design, datafit, means = given.design, given.datafit, None
    has_level = given.placement.intercept or datafit.absorbs_shifts
    if has_level:
        means = design.far_means()
        means = means if checks.is_traced(means) else np.asarray(means)
        design = (
            design.less(means) if checks.is_traced(means) or means.any() else design
        )
    if has_level and not (given.placement.intercept or datafit.start.size):
        means = None  # With no parameter to move, the two coordinates are the same.
    design = design.on_device(jax.dtypes.canonicalize_dtype(dtype))
    ridge, offset, means = stored((given.ridge, given.offset, means), dtype)
    if not isinstance(datafit, UserFormula):  # The user's data keep their own dtypes.
        datafit = stored(datafit, dtype)
    if isinstance(design, Sharded) and isinstance(datafit, Rowwise):
        datafit, offset = _spread(design, datafit, offset)
    elif isinstance(design, Sharded):
        design = in_order(design)
    return Model(design, datafit, given.placement, ridge, offset, means)


def stored(tree: Any, dtype: np.dtype) -> Any:
    """JAX arrays that no later write can change, with the floats in `dtype`."""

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
