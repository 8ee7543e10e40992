"""The solver's operations for a linear model: one pass, and gathered columns."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jsp._families.datafit import Rowwise
from jsp._matrices import Matrix
from jsp._objectives.derivatives import in_batches
from jsp._utils.trees import Packing
from jsp.losses._predictor import Model
from jsp.losses._restricted import FEW_FREE, Columns, ManyFree

_TRIVIAL_WORK = 2**27  # A few milliseconds of multiplications.
_GATHERED_ENTRIES = 2**20  # Columns gathered at a time, so that they stay in cache.


@dataclasses.dataclass(frozen=True)
class LinearObjective:
    model: Model
    packing: Packing

    cheap_diagonal = True

    @property
    def outputs(self) -> int:
        return self.model.placement.outputs

    @property
    def work(self) -> int:
        return math.prod(self.model.design.shape) * self.outputs

    @property
    def quadratic(self) -> bool:
        return self.model.datafit.quadratic

    @property
    def well_behaved(self) -> bool:
        return self.model.datafit.well_behaved

    @property
    def has_root(self) -> bool:
        return self.model.datafit.separable

    @property
    def design(self) -> Matrix | None:
        # A restriction does not round the parameters to a narrower dtype.
        is_wide = all(dtype == self.packing.dtype for dtype in self.packing.dtypes)
        return self.model.design if is_wide else None

    @property
    def predictors(self) -> int:
        return self.outputs

    def enter(self, x: Array) -> Array:
        return self.model.recentred(x, 1)

    def leave(self, x: Array) -> Array:
        return self.model.recentred(x, -1)

    def single_output(self) -> "LinearObjective | None":
        model, datafit = self.model, self.model.datafit
        if self.outputs == 1 or not (isinstance(datafit, Rowwise) and self.quadratic):
            return None
        placement = dataclasses.replace(model.placement, outputs=1)
        first = dataclasses.replace(datafit, y=datafit.y[:1])
        one = Model(model.design, first, placement, model.ridge)
        size = placement.size + placement.intercepts
        return LinearObjective(one, Packing.of(jnp.zeros(size, self.packing.dtype)))

    def affords_rows(self, count: int) -> bool:
        design, outputs = self.model.design, self.outputs
        trivial = count * design.stored * outputs <= _TRIVIAL_WORK
        return trivial or (outputs == 1 and not design.is_sparse)

    def _predict(self, x: Array) -> tuple[Array, Array, Array]:
        """The predictors, the coefficients and the free parameters."""
        model = self.model
        coef, intercepts, free = model.placement.split(x.astype(model.dtype))
        return model.predictors(model.design.times_sparse(coef), intercepts), coef, free

    def _rounded(self, x: Array) -> Array:
        """The parameters that the user gets back, where their dtype is narrower."""
        packing = self.packing
        if all(dtype == x.dtype for dtype in packing.dtypes):
            return x
        return self.enter(packing.pack(packing.unpack(self.leave(x))))

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        model = self.model
        eta, coef, free = self._predict(self._rounded(x))
        slope, free_grad = model.datafit.gradient(eta, free)
        grad = model.design.correlate(slope) + model.ridge * coef
        grad = model.flatten(grad, slope, free_grad)
        value = model.value(eta, coef, free)
        return value.astype(x.dtype), grad.astype(x.dtype)

    def hessian_diagonal(self, x: Array) -> Array:
        model, column_work = self.model, self.model.datafit.column_work
        if column_work is not None and x.size * column_work <= _TRIVIAL_WORK:
            each = jnp.arange(x.size, dtype=jnp.int32)
            return self.hessian_blocks(x, each[:, None])[:, 0, 0]
        eta, _, free = self._predict(x)
        curvature, free_curvature = model.datafit.diagonal(eta, free)
        squares = model.design.correlate_squares(curvature) + model.ridge
        return model.flatten(squares, curvature, free_curvature).astype(x.dtype)

    def hessian_blocks(self, x: Array, members: Array) -> Array:
        eta, _, free = self._predict(x)
        return in_batches(
            lambda indices: self._gathered(indices).hessian_at(eta, free),
            members,
            _GATHERED_ENTRIES // (members.shape[1] * eta.shape[1]),
        ).astype(x.dtype)

    def restrict(self, indices: Array, tail: int = 0) -> Columns | ManyFree:
        placement = self.model.placement
        is_rest = placement.start == 0 and placement.size + tail == self.packing.size
        all_free = is_rest and not placement.intercept and self.outputs == 1
        if all_free and tail > FEW_FREE and not self.has_root:
            return ManyFree(self._gathered(indices[tail:]))
        return self._gathered(indices)

    def on_columns(self, indices: Array) -> Columns:
        return dataclasses.replace(self._gathered(indices), mostly_zero=True)

    def _gathered(self, indices: Array) -> Columns:
        return Columns.of(self.model, self.packing.size, indices)
