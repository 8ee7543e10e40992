"""A linear model's loss as a function of a few parameters, from their columns."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jsp._families.arrays import one_hot
from jsp._families.datafit import Pair
from jsp._matrices import Dense
from jsp._objectives.derivatives import in_batches
from jsp._objectives.protocol import Root, Roots
from jsp._utils.numerics import matmul
from jsp.losses._predictor import Model

FEW_FREE = 16  # So many free parameters may each take memory for every row at once.
_UNCACHED = 2**22  # Columns with more entries are too slow to read in vain.


@dataclasses.dataclass(frozen=True)
class Columns:
    """The loss on a few parameters, with their columns of X gathered.

    Parameter p multiplies `columns[p]` in the predictor of `output[p]`. Where
    `picks[p]` is not all zero, p is instead the free parameter that it marks. The free
    parameters are measured from `base`, if that is given. `mostly_zero` says that most
    parameters are zero, so that predicting need not read their columns.
    """

    model: Model
    size: int  # The length of the flat vector.
    indices: Array
    columns: Array
    output: Array
    picks: Array
    penalised: Array
    base: Array | None = None
    mostly_zero: bool = False

    @classmethod
    def of(cls, model: Model, size: int, indices: Array) -> "Columns":
        placement = model.placement
        feature, output, place = placement.locate(indices)
        columns = model.design.columns(feature)
        if placement.intercept:
            columns = jnp.where((place < placement.outputs)[:, None], 1, columns)
        spare = size - placement.size - placement.intercepts
        picks = one_hot(place - placement.intercepts, spare, model.dtype)
        penalised = feature < placement.features
        return cls(model, size, indices, columns, output, picks, penalised)

    def _selector(self) -> Array:
        return one_hot(self.output, self.model.placement.outputs, self.model.dtype)

    def _moves(self) -> Array:
        """How each parameter moves each predictor: (parameters, outputs, n)."""
        return self._selector()[:, :, None] * self.columns[:, None]

    def predict(self, z: Array) -> tuple[Array, Array]:
        """The predictors and the free parameters."""
        z = z.astype(self.model.dtype)
        coef = self._selector().T * z[None]
        if self.mostly_zero and self.columns.size > _UNCACHED:
            product = Dense(self.columns).times_sparse(coef)
        else:
            product = matmul(coef, self.columns)
        free = jnp.sum(z[:, None] * self.picks, axis=0)
        free = free if self.base is None else self.base + free
        return self.model.predictors(product, z[:0]), free

    def _penalised(self, z: Array) -> Array:
        return jnp.where(self.penalised, z, 0).astype(self.model.dtype)

    def value_and_grad(self, z: Array) -> tuple[Array, Array]:
        return self.evaluate(z)[:2]

    def evaluate(self, z: Array) -> tuple[Array, Array, Pair]:
        """The value, the gradient, and the datafit's gradient as the residual."""
        model, (eta, free), coef = self.model, self.predict(z), self._penalised(z)
        slope, free_grad = model.datafit.gradient(eta, free)
        grad = jnp.sum(matmul(self.columns, slope.T) * self._selector(), axis=1)
        grad += model.ridge * coef + jnp.sum(self.picks * free_grad[None], axis=1)
        value = model.value(eta, coef, free)
        return value.astype(z.dtype), grad.astype(z.dtype), (slope, free_grad)

    def gradient(self, residual: Pair) -> Array:
        """The gradient with respect to every parameter, less the ridge's."""
        model, (slope, free_grad) = self.model, residual
        return model.flatten(model.design.correlate(slope), slope, free_grad)

    def hessian(self, z: Array) -> Array:
        return self.hessian_at(*self.predict(z)).astype(z.dtype)

    def hessian_at(self, eta: Array, free: Array) -> Array:
        among = self.columns, self.output, self.picks
        hessian = self.model.datafit.hessian_among(eta, free, *among)
        return hessian + jnp.diag(jnp.where(self.penalised, self.model.ridge, 0))

    def roots(self, z: Array) -> Roots | None:
        if not self.model.datafit.separable:
            return None
        curvature, _ = self.model.datafit.diagonal(*self.predict(z))

        def at(indices: Array) -> Root:
            some = Columns.of(self.model, self.size, indices)
            vectors = some._moves() * jnp.sqrt(jnp.abs(curvature))[None]
            ridge = jnp.where(some.penalised, self.model.ridge, 0).astype(z.dtype)
            return Root(vectors.reshape(len(indices), -1).astype(z.dtype), ridge)

        return Roots(self.model.datafit.well_behaved or (curvature >= 0).all(), at)

    def full_grad(self, z: Array) -> Array:
        model = self.model
        grad = self.gradient(model.datafit.gradient(*self.predict(z)))
        ridge = model.ridge * self._penalised(z)
        return grad.at[self.indices].add(ridge, mode="drop").astype(z.dtype)

    def full_hessian_rows(self, z: Array) -> Array:
        rows = self.products(z, self._moves(), self.picks)
        own = jnp.arange(rows.shape[1], dtype=jnp.int32)[None] == self.indices[:, None]
        ridge = jnp.where(own & self.penalised[:, None], self.model.ridge, 0)
        return (rows + ridge).astype(z.dtype)

    def products(self, z: Array, moves: Array, picks: Array) -> Array:
        """The datafit's Hessian times some directions, as rows like the flat vector."""
        model = self.model
        changes, free_changes = model.datafit.hessian_times(
            *self.predict(z), (moves, picks)
        )
        products = model.design.correlate(changes.reshape(-1, changes.shape[-1]))
        products = products.reshape(*changes.shape[:2], -1)
        return model.flatten(products, changes, free_changes)


@dataclasses.dataclass(frozen=True)
class ManyFree:
    """The loss on z, which holds all free parameters and then `columns`' coefficients.

    Here a free parameter takes no memory for each row, since an ordinal loss can have
    hundreds of them.
    """

    columns: Columns

    def _split(self, z: Array) -> tuple[Columns, Array]:
        free, coef = jnp.split(z, [self.columns.picks.shape[1]])
        base = free.astype(self.columns.model.dtype)
        return dataclasses.replace(self.columns, base=base), coef

    def value_and_grad(self, z: Array) -> tuple[Array, Array]:
        part, coef = self._split(z)
        value, grad = part.value_and_grad(coef)
        _, free_grad = part.model.datafit.gradient(*part.predict(coef))
        return value, jnp.concatenate([free_grad.astype(z.dtype), grad])

    def hessian(self, z: Array) -> Array:
        part, coef = self._split(z)
        count = z.size - coef.size
        hessian = part.model.datafit.hessian(*part.predict(coef), part.columns)
        ridge = jnp.pad(jnp.where(part.penalised, part.model.ridge, 0), (count, 0))
        return (jnp.roll(hessian, count, (0, 1)) + jnp.diag(ridge)).astype(z.dtype)

    def roots(self, z: Array) -> None:
        return None

    def full_grad(self, z: Array) -> Array:
        part, coef = self._split(z)
        return part.full_grad(coef)

    def full_hessian_rows(self, z: Array) -> Array:
        part, coef = self._split(z)
        still = jnp.zeros_like(part.columns[None, :1])
        each = jnp.eye(z.size - coef.size, dtype=still.dtype)
        rows = in_batches(
            lambda pick: part.products(coef, still, pick[None])[0], each, FEW_FREE
        )
        return jnp.concatenate([rows.astype(z.dtype), part.full_hessian_rows(coef)])
