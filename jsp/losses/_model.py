"""The arithmetic of a loss on a linear predictor, over the flat parameter vector."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._matrices import Design
from jsp.losses._families import Family


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """The flat vector is the (features, outputs) table, then a row of intercepts."""

    design: Design
    family: Family
    y: Array  # (outputs, samples)
    weights: Array  # (1, samples), summing to 1.
    offset: Array | None
    ridge: Array
    intercept: bool = dataclasses.field(metadata={"static": True})

    @property
    def outputs(self) -> int:
        return self.y.shape[-2]

    def promoted(self, dtype: np.dtype) -> "Model":
        """The same model in at least the precision of `dtype`."""
        dtype = np.promote_types(dtype, self.y.dtype)

        def promote(leaf: Any) -> Array:
            leaf = jnp.asarray(leaf)
            is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
            return leaf.astype(dtype) if is_float else leaf

        return jax.tree.map(promote, self)

    def predict(self, x: Array, *, sparse: bool) -> tuple[Array, Array]:
        """The predictors (outputs, n) and the penalised coefficients (outputs, d)."""
        table, d = (
            x.astype(self.y.dtype).reshape(-1, self.outputs).T,
            self.design.shape[1],
        )
        coef = table[:, :d]
        eta = self.design.times_sparse(coef) if sparse else self.design.times(coef)
        return self.with_offset(eta + table[:, d:] if self.intercept else eta), coef

    def with_offset(self, eta: Array) -> Array:
        return eta if self.offset is None else eta + self.offset

    def flatten(self, per_feature: Array, per_sample: Array) -> Array:
        """Lay out a result like the flat vector. An intercept's feature is all ones."""
        if self.intercept:
            sums = per_sample.sum(axis=-1, keepdims=True)
            per_feature = jnp.concatenate([per_feature, sums], axis=-1)
        return jnp.swapaxes(per_feature, -1, -2).reshape(*per_feature.shape[:-2], -1)

    def value(self, eta: Array, coef: Array) -> Array:
        fit = jnp.sum(self.weights * self.family.value(eta, self.y))
        # Grouped so that a ridge of 0 stays 0 however large the coefficients are.
        return fit + jnp.sum((self.ridge * coef) * coef) / 2

    def slope(self, eta: Array) -> Array:
        return self.weights * self.family.slope(eta, self.y)

    def curvature(self, eta: Array) -> Array:
        return self.weights * self.family.curvature(eta, self.y)
