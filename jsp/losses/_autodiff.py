"""Any traced function of the predictors as a datafit, by automatic differentiation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._families.datafit import Datafit, Pair, within_outputs
from jsp._objectives import dependence, probes
from jsp._objectives.derivatives import hessian_product
from jsp._objectives.work import work_of
from jsp._utils.trees import PyTree

_STATIC = {"static": True}
_PRODUCT_COST = 8  # A Hessian product costs about this many evaluations.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Autodiff(Datafit):
    function: Callable[[Array, Array], Array]  # A pytree, fixed in shapes and dtype.
    free: PyTree  # Only `template` reads the free parameters.
    shape: tuple[int, ...] = dataclasses.field(metadata=_STATIC)  # The shape of η.
    free_size: int = dataclasses.field(metadata=_STATIC)
    dtype: np.dtype = dataclasses.field(metadata=_STATIC)

    def template(self) -> PyTree:
        return self.free

    def promoted(self, dtype: np.dtype) -> "Autodiff":
        return self

    def value(self, eta: Array, free: Array) -> Array:
        return self.function(eta, free)

    def gradient(self, eta: Array, free: Array) -> Pair:
        return jax.grad(self.value, (0, 1))(eta, free)

    def _examples(self) -> list[jax.ShapeDtypeStruct]:
        shapes = self.shape, (self.free_size,)
        return [jax.ShapeDtypeStruct(shape, self.dtype) for shape in shapes]

    @functools.cached_property
    def form(self) -> dependence.Form:
        return dependence.form_of(self.gradient, *self._examples())

    @property
    def separable(self) -> bool:
        return self.form.by_entry and self.free_size == 0

    @property
    def quadratic(self) -> bool:
        return self.form.affine

    @property
    def column_work(self) -> int | None:
        if self.form.by_column:
            return None
        return _PRODUCT_COST * work_of(self.value, *self._examples())

    def _product(self, eta: Array, free: Array) -> Callable[..., Any]:
        return hessian_product(self.gradient, eta, free)

    def _curvature(self, eta: Array, free: Array) -> Array:
        product, still = self._product(eta, free), jnp.zeros_like(free)
        return probes.diagonal(lambda move: product(move, still)[0], eta, self.form)

    def diagonal(self, eta: Array, free: Array) -> Pair:
        if not free.size:
            return self._curvature(eta, free), free
        product = hessian_product(lambda free: self.gradient(eta, free)[1], free)
        among_free = jax.vmap(product)(jnp.eye(free.size, dtype=free.dtype))
        return self._curvature(eta, free), jnp.diag(among_free)

    def hessian_times(self, eta: Array, free: Array, directions: Pair) -> Pair:
        if self.form.by_entry and not free.size:
            return self._curvature(eta, free)[None] * directions[0], directions[1]
        return jax.vmap(self._product(eta, free))(*directions)

    def hessian_among(
        self, eta: Array, free: Array, columns: Array, output: Array, picks: Array
    ) -> Array:
        if self.form.by_entry and not free.size:
            return within_outputs(self._curvature(eta, free), columns, output)
        return super().hessian_among(eta, free, columns, output, picks)
