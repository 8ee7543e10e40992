"""A formula that the user wrote, held as it is until a solve traces it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsp._base.trees import Packing, PyTree
from jsp._compile import trace
from jsp.losses._autodiff import Autodiff
from jsp.losses._datafit import Datafit

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserFormula(Datafit):
    """It has a value alone: `traced` gives the derivatives."""

    data: tuple[Any, ...]
    shares: Array | None  # None if no weights were given.
    free: PyTree  # The free parameters' start, or None.
    formula: Callable[..., Any] = dataclasses.field(metadata=_STATIC)
    as_table: bool = dataclasses.field(metadata=_STATIC)  # η is (n, k), not (n,).
    guessed: bool = dataclasses.field(metadata=_STATIC)  # The number of outputs was.

    def template(self) -> PyTree:
        return self.free

    def promoted(self, dtype: Any) -> "UserFormula":
        return self

    def value(self, eta: Array, free: Array) -> Array:
        predictors = eta.T if self.as_table else eta[0]
        named = {}
        if self.free is not None:
            like = jax.tree.map(lambda leaf: leaf.astype(eta.dtype), self.free)
            named = {"free": Packing.of(like).unpack(free)}
        # Full precision in products, unless the user has chosen one.
        chosen = getattr(jax.config, "jax_default_matmul_precision", None)
        with jax.default_matmul_precision(chosen or "highest"):
            losses = self.formula(predictors, *self.data, **named)
        _check(losses, predictors.shape, weighted=self.shares is not None)
        losses = jnp.asarray(losses, eta.dtype)
        if losses.ndim == 0:
            return losses
        losses = losses.sum(axis=1) if losses.ndim == 2 else losses
        if self.shares is None:
            return losses.mean()
        return jnp.sum(self.shares.astype(eta.dtype) * losses)

    def free_like(self, eta: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        size = sum(leaf.size for leaf in jax.tree.leaves(self.free))
        return jax.ShapeDtypeStruct((size,), eta.dtype)

    def traced(self, eta: jax.ShapeDtypeStruct) -> Autodiff:
        free = self.free_like(eta)
        function = trace(self.value, eta, free)
        return Autodiff(function, self.free, eta.shape, free.size, eta.dtype)


def _check(losses: Any, shape: tuple[int, ...], weighted: bool) -> None:
    is_array = isinstance(losses, jax.Array) or jnp.isscalar(losses)
    if not (is_array and jnp.issubdtype(jnp.result_type(losses), jnp.floating)):
        got = getattr(losses, "dtype", type(losses).__name__)
        raise TypeError(f"formula must return a JAX array of real numbers, got {got}")
    if jnp.shape(losses) not in [(), shape[:1], shape]:
        raise ValueError(
            f"formula must return one loss for each row, or one number: for eta of "
            f"shape {shape} it returned shape {jnp.shape(losses)}"
        )
    if weighted and jnp.ndim(losses) == 0:
        raise ValueError(
            "weights need a formula that returns one loss for each row. Where rows are "
            "coupled, pass the weights as data and use them in the formula"
        )
