"""The solver's operations for a linear model: one pass, and gathered columns."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jsp._base.numerics import matmul
from jsp._base.trees import Packing, PyTree
from jsp._families.arrays import one_hot
from jsp._families.datafit import Rowwise
from jsp._objectives.derivatives import in_batches
from jsp._objectives.protocol import Root, Roots
from jsp.losses._predictor import Model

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
        return trivial or (design.cheap_rows and outputs == 1)

    def _predict(
        self, x: Array, scratch: PyTree = None
    ) -> tuple[Array, Array, Array, PyTree]:
        """The predictors, the coefficients, the free parameters and the new scratch."""
        model = self.model
        coef, intercepts, free = model.placement.split(x.astype(model.dtype))
        if scratch is None:
            product = model.design.times_sparse(coef)
        else:
            product, scratch = model.design.times_kept(coef, scratch)
        return model.predictors(product, intercepts), coef, free, scratch

    def _rounded(self, x: Array) -> Array:
        """The parameters that the user gets back, where their dtype is narrower."""
        packing = self.packing
        if all(dtype == x.dtype for dtype in packing.dtypes):
            return x
        return self.enter(packing.pack(packing.unpack(self.leave(x))))

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        return self.value_and_grad_with(x, None)[:2]

    def scratch(self) -> PyTree:
        return self.model.design.scratch()

    def value_and_grad_with(
        self, x: Array, scratch: PyTree
    ) -> tuple[Array, Array, PyTree]:
        """With the columns that `scratch` keeps from one iteration to the next."""
        model = self.model
        eta, coef, free, scratch = self._predict(self._rounded(x), scratch)
        slope, free_grad = model.datafit.gradient(eta, free)
        grad = model.design.correlate(slope) + model.ridge * coef
        grad = model.flatten(grad, slope, free_grad)
        value = model.value(eta, coef, free)
        return value.astype(x.dtype), grad.astype(x.dtype), scratch

    def hessian_diagonal(self, x: Array) -> Array:
        model, column_work = self.model, self.model.datafit.column_work
        if column_work is not None and x.size * column_work <= _TRIVIAL_WORK:
            each = jnp.arange(x.size, dtype=jnp.int32)
            return self.hessian_blocks(x, each[:, None])[:, 0, 0]
        eta, _, free, _ = self._predict(x)
        curvature, free_curvature = model.datafit.diagonal(eta, free)
        squares = model.design.correlate_squares(curvature) + model.ridge
        return model.flatten(squares, curvature, free_curvature).astype(x.dtype)

    def hessian_blocks(self, x: Array, members: Array) -> Array:
        eta, _, free, _ = self._predict(x)
        return in_batches(
            lambda indices: self.restrict(indices).hessian_at(eta, free),
            members,
            _GATHERED_ENTRIES // (members.shape[1] * eta.shape[1]),
        ).astype(x.dtype)

    def restrict(self, indices: Array) -> "_Columns":
        model, placement = self.model, self.model.placement
        feature, output, place = placement.locate(indices)
        columns = model.design.columns(feature)
        if placement.intercept:
            columns = jnp.where((place < placement.outputs)[:, None], 1, columns)
        spare = self.packing.size - placement.size - placement.intercepts
        picks = one_hot(place - placement.intercepts, spare, model.dtype)
        penalised = feature < placement.features
        return _Columns(self, indices, columns, output, picks, penalised)


@dataclasses.dataclass(frozen=True)
class _Columns:
    """Parameter p multiplies `columns[p]` in the predictor of `output[p]`.

    Or, where `picks[p]` is not all zero, it is the free parameter that this marks.
    """

    whole: LinearObjective
    indices: Array
    columns: Array
    output: Array
    picks: Array
    penalised: Array

    @property
    def model(self) -> Model:
        return self.whole.model

    def _selector(self) -> Array:
        return one_hot(self.output, self.model.placement.outputs, self.model.dtype)

    def _moves(self) -> Array:
        """How each parameter moves each predictor: (parameters, outputs, n)."""
        return self._selector()[:, :, None] * self.columns[:, None]

    def _predict(self, z: Array) -> tuple[Array, Array]:
        """The predictors and the free parameters."""
        z = z.astype(self.model.dtype)
        product = matmul(self._selector().T * z[None], self.columns)
        free = jnp.sum(z[:, None] * self.picks, axis=0)
        return self.model.predictors(product, z[:0]), free

    def _penalised(self, z: Array) -> Array:
        return jnp.where(self.penalised, z, 0).astype(self.model.dtype)

    def value_and_grad(self, z: Array) -> tuple[Array, Array]:
        model, (eta, free), coef = self.model, self._predict(z), self._penalised(z)
        slope, free_grad = model.datafit.gradient(eta, free)
        grad = jnp.sum(matmul(self.columns, slope.T) * self._selector(), axis=1)
        grad += model.ridge * coef + jnp.sum(self.picks * free_grad[None], axis=1)
        return model.value(eta, coef, free).astype(z.dtype), grad.astype(z.dtype)

    def hessian(self, z: Array) -> Array:
        return self.hessian_at(*self._predict(z)).astype(z.dtype)

    def hessian_at(self, eta: Array, free: Array) -> Array:
        among = self.columns, self.output, self.picks
        hessian = self.model.datafit.hessian_among(eta, free, *among)
        return hessian + jnp.diag(jnp.where(self.penalised, self.model.ridge, 0))

    def roots(self, z: Array) -> Roots | None:
        if not self.whole.has_root:
            return None
        curvature, _ = self.model.datafit.diagonal(*self._predict(z))

        def at(indices: Array) -> Root:
            some = self.whole.restrict(indices)
            vectors = some._moves() * jnp.sqrt(jnp.abs(curvature))[None]
            ridge = jnp.where(some.penalised, self.model.ridge, 0).astype(z.dtype)
            return Root(vectors.reshape(len(indices), -1).astype(z.dtype), ridge)

        return Roots(self.whole.well_behaved or (curvature >= 0).all(), at)

    def full_grad(self, z: Array) -> Array:
        model = self.model
        slope, free_grad = model.datafit.gradient(*self._predict(z))
        grad = model.flatten(model.design.correlate(slope), slope, free_grad)
        ridge = model.ridge * self._penalised(z)
        return grad.at[self.indices].add(ridge, mode="drop").astype(z.dtype)

    def full_hessian_rows(self, z: Array) -> Array:
        model = self.model
        changes, free_changes = model.datafit.hessian_times(
            *self._predict(z), (self._moves(), self.picks)
        )
        products = model.design.correlate(changes.reshape(-1, changes.shape[-1]))
        products = products.reshape(*changes.shape[:2], -1)
        rows = model.flatten(products, changes, free_changes)
        own = jnp.arange(rows.shape[1], dtype=jnp.int32)[None] == self.indices[:, None]
        ridge = jnp.where(own & self.penalised[:, None], model.ridge, 0)
        return (rows + ridge).astype(z.dtype)
