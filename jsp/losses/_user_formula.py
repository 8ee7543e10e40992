"""A formula that the user wrote, held as it is until a solve traces it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._families.datafit import Datafit
from jsp._tracing import trace
from jsp._utils.trees import Packing, PyTree
from jsp.losses._autodiff import Autodiff

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserFormula(Datafit):
    """A user's datafit. It has only a value: `traced` adds the derivatives."""

    data: tuple[Any, ...]
    shares: Array | None  # None if no weights were given.
    free: PyTree  # The free parameters' start, or None.
    formula: Callable[..., Any] = dataclasses.field(metadata=_STATIC)
    as_table: bool = dataclasses.field(metadata=_STATIC)  # η is (n, k), not (n,).
    guessed: bool = dataclasses.field(metadata=_STATIC)  # Whether k was only a guess.

    def template(self) -> PyTree:
        return self.free

    def promoted(self, dtype: Any) -> "UserFormula":
        return self

    def value(self, eta: Array, free: Array) -> Array:
        # Products get full precision, unless the user has chosen a precision.
        chosen = getattr(jax.config, "jax_default_matmul_precision", None)
        with jax.default_matmul_precision(chosen or "highest"):
            return self._function()(eta, free)

    def _function(self) -> Callable[[Array, Array], Array]:
        # `trace` searches a function's closure, so only the user's objects go in.
        formula, data, shares, start = self.formula, self.data, self.shares, self.free
        as_table = self.as_table

        def function(eta: Array, free: Array) -> Array:
            predictors, named = eta.T if as_table else eta.reshape(-1), {}
            if start is not None:
                like = jax.tree.map(lambda leaf: leaf.astype(eta.dtype), start)
                named = {"free": Packing.of(like).unpack(free)}
            losses = formula(predictors, *data, **named)
            _check(losses, predictors.shape, weighted=shares is not None)
            return _mean(jnp.asarray(losses, eta.dtype), shares)

        return function

    def check(self, predictors: jax.ShapeDtypeStruct) -> None:
        """Raise what a solve would, for predictors shaped as the formula gets them."""
        named = {} if self.free is None else {"free": self.free}
        if any(type(leaf) is int for leaf in jax.tree.leaves(self.data)):
            # Closing over Python integers keeps them from being traced.
            call = lambda eta: self.formula(eta, *self.data, **named)  # noqa: E731
            losses = jax.eval_shape(call, predictors)
        else:  # JAX caches the shapes of a formula that it has seen.
            losses = jax.eval_shape(self.formula, predictors, *self.data, **named)
        _check(losses, predictors.shape, weighted=self.shares is not None)

    def traced(self, eta: jax.ShapeDtypeStruct) -> Autodiff:
        size = sum(leaf.size for leaf in jax.tree.leaves(self.free))
        function = trace(
            self._function(), eta, jax.ShapeDtypeStruct((size,), eta.dtype)
        )
        return Autodiff(function, self.free, eta.shape, size, eta.dtype)


def _mean(losses: Array, shares: Array | None) -> Array:
    if losses.ndim == 0:
        return losses
    losses = losses.sum(axis=1) if losses.ndim == 2 else losses
    if shares is None:
        return losses.mean()
    return jnp.sum(shares.astype(losses.dtype) * losses)


def _check(losses: Any, shape: tuple[int, ...], weighted: bool) -> None:
    is_array = isinstance(losses, jax.Array | jax.ShapeDtypeStruct) or jnp.isscalar(
        losses
    )
    if not (is_array and jnp.issubdtype(jnp.result_type(losses), jnp.floating)):
        got = getattr(losses, "dtype", type(losses).__name__)
        raise TypeError(f"formula must return a JAX array of real numbers, got {got}")
    if np.shape(losses) not in [(), shape[:1], shape]:
        raise ValueError(
            f"formula must return one loss for each row, or one number: for eta of "
            f"shape {shape} it returned shape {np.shape(losses)}"
        )
    if weighted and np.ndim(losses) == 0:
        raise ValueError(
            "weights need a formula that returns one loss for each row. Where rows are "
            "coupled, pass the weights as data and use them in the formula"
        )
