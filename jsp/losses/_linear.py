"""The solver's operations for a linear model: one pass, and gathered columns."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from jsp._base.numerics import matmul
from jsp._base.trees import Packing
from jsp.losses._model import Model

_TRIVIAL_WORK = 2**27
_GATHERED_ENTRIES = 2**20


@dataclasses.dataclass(frozen=True)
class LinearObjective:
    model: Model
    packing: Packing

    cheap_diagonal = True

    @property
    def outputs(self) -> int:
        return self.model.outputs

    @property
    def work(self) -> int:
        return math.prod(self.model.design.shape) * self.model.outputs

    @property
    def quadratic(self) -> bool:
        return self.model.family.quadratic

    @property
    def well_behaved(self) -> bool:
        return True

    def single_output(self) -> "LinearObjective | None":
        model = self.model
        if model.outputs == 1 or not self.quadratic:
            return None
        one = dataclasses.replace(model, y=model.y[:1], offset=None)
        size = model.design.shape[1] + model.intercept
        return LinearObjective(one, Packing.of(jnp.zeros(size, self.packing.dtype)))

    def affords_rows(self, count: int) -> bool:
        design, outputs = self.model.design, self.model.outputs
        trivial = count * design.stored * outputs <= _TRIVIAL_WORK
        return trivial or (design.cheap_rows and outputs == 1)

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        model = self.model
        # Evaluate at the parameters that the user gets back, rounded to their dtype.
        eta, coef = model.predict(
            self.packing.pack(self.packing.unpack(x)), sparse=True
        )
        slope = model.slope(eta)
        grad = model.flatten(model.design.correlate(slope) + model.ridge * coef, slope)
        return model.value(eta, coef).astype(x.dtype), grad.astype(x.dtype)

    def hessian_diagonal(self, x: Array) -> Array:
        model = self.model
        eta = model.y if self.quadratic else model.predict(x, sparse=True)[0]
        curvature, coupling = model.curvature(eta), model.family.coupling(eta)
        if coupling is not None:
            curvature = curvature - model.weights * coupling**2
        squares = model.design.correlate_squares(curvature) + model.ridge
        return model.flatten(squares, curvature).astype(x.dtype)

    def hessian_blocks(self, x: Array, members: Array) -> Array:
        eta = self.model.predict(x, sparse=True)[0]
        batch = max(1, _GATHERED_ENTRIES // (members.shape[1] * eta.shape[1]))
        return jax.lax.map(
            lambda indices: self.restrict(indices).hessian_at(eta),
            members,
            batch_size=min(batch, len(members)),
        ).astype(x.dtype)

    def restrict(self, indices: Array) -> "_Columns":
        model = self.model
        feature, output = jnp.divmod(indices, model.outputs)
        d = model.design.shape[1]
        columns = model.design.columns(feature)
        if model.intercept:
            columns = jnp.where((feature == d)[:, None], 1, columns)
        return _Columns(model, indices, columns, output, feature < d)


@dataclasses.dataclass(frozen=True)
class _Columns:
    """Parameter p multiplies `columns[p]` in the predictor of `output[p]`."""

    model: Model
    indices: Array
    columns: Array
    output: Array
    penalised: Array

    def _own(self, per_output: Array) -> Array:
        """For each parameter, the row that belongs to its output."""
        return per_output if self.model.outputs == 1 else per_output[self.output]

    def _selector(self) -> Array:
        return jax.nn.one_hot(self.output, self.model.outputs, dtype=self.columns.dtype)

    def _predict(self, z: Array) -> Array:
        z = z.astype(self.columns.dtype)
        return self.model.with_offset(
            matmul(self._selector().T * z[None], self.columns)
        )

    def _penalised(self, z: Array) -> Array:
        return jnp.where(self.penalised, z, 0).astype(self.columns.dtype)

    def value_and_grad(self, z: Array) -> tuple[Array, Array]:
        model, eta, coef = self.model, self._predict(z), self._penalised(z)
        products = matmul(self.columns, model.slope(eta).T)
        grad = jnp.sum(products * self._selector(), axis=1) + model.ridge * coef
        return model.value(eta, coef).astype(z.dtype), grad.astype(z.dtype)

    def hessian(self, z: Array) -> Array:
        return self.hessian_at(self._predict(z)).astype(z.dtype)

    def hessian_at(self, eta: Array) -> Array:
        model = self.model
        hessian = matmul(self.columns * self._own(model.curvature(eta)), self.columns.T)
        hessian = jnp.where(self.output[:, None] == self.output[None], hessian, 0)
        if (coupling := model.family.coupling(eta)) is not None:
            coupled = self.columns * self._own(coupling)
            hessian = hessian - matmul(coupled * model.weights, coupled.T)
        ridge = model.ridge * self.penalised
        return hessian + jnp.diag(ridge)

    def full_grad(self, z: Array) -> Array:
        model = self.model
        slope = model.slope(self._predict(z))
        grad = model.flatten(model.design.correlate(slope), slope)
        ridge = model.ridge * self._penalised(z)
        return grad.at[self.indices].add(ridge, mode="drop").astype(z.dtype)

    def full_hessian_rows(self, z: Array) -> Array:
        model, eta = self.model, self._predict(z)
        # How each parameter changes each output's slope: (parameters, outputs, n).
        change = self._selector()[:, :, None] * model.curvature(eta)[None]
        if (coupling := model.family.coupling(eta)) is not None:
            own = model.weights * self._own(coupling)
            change = change - own[:, None] * coupling[None]
        change = change * self.columns[:, None]
        products = model.design.correlate(change.reshape(-1, change.shape[-1]))
        rows = model.flatten(products.reshape(*change.shape[:2], -1), change)
        own = jnp.arange(rows.shape[1], dtype=jnp.int32)[None] == self.indices[:, None]
        ridge = jnp.where(own & self.penalised[:, None], model.ridge, 0)
        return (rows + ridge).astype(z.dtype)
