"""The sum of two objectives: a fit to the data, and a penalty."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsp._objectives.differentiated import Differentiated
from jsp._objectives.protocol import OnColumns, Restriction, Root, Roots
from jsp._utils.trees import PyTree, embedded, take


def _added(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, first, second)


@dataclasses.dataclass(frozen=True)
class Penalised:
    """A linear model's objective `fit`, in the user's coordinates, plus a penalty."""

    fit: Any
    penalty: Differentiated

    well_behaved = False
    outputs = 1

    @property
    def work(self) -> int:
        return self.fit.work + self.penalty.work

    @property
    def quadratic(self) -> bool:
        return self.fit.quadratic and self.penalty.quadratic

    @property
    def cheap_diagonal(self) -> bool:
        return self.penalty.form.by_entry or self.penalty.cheap_diagonal

    @property
    def has_root(self) -> bool:
        return self.fit.has_root and self.penalty.form.by_entry

    @property
    def design(self) -> Any:
        return self.fit.design

    @property
    def predictors(self) -> int:
        return self.fit.predictors

    def enter(self, x: Array) -> Array:
        return x

    def leave(self, x: Array) -> Array:
        return x

    def single_output(self) -> None:
        return None

    def affords_rows(self, count: int) -> bool:
        return self.fit.affords_rows(count)

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        return _added(self.fit.value_and_grad(x), self.penalty.value_and_grad(x))

    def hessian_diagonal(self, x: Array) -> Array:
        return self.fit.hessian_diagonal(x) + self.penalty.hessian_diagonal(x)

    def hessian_blocks(self, x: Array, members: Array) -> Array:
        fit, penalty = self.fit, self.penalty
        return fit.hessian_blocks(x, members) + penalty.hessian_blocks(x, members)

    def restrict(self, indices: Array, tail: int = 0) -> Restriction:
        return _Both(
            self, indices, self.fit.restrict(indices), self.penalty.restrict(indices)
        )

    def on_columns(self, indices: Array) -> OnColumns:
        return _BothOnColumns(self.fit.on_columns(indices), self.penalty, indices)


@dataclasses.dataclass(frozen=True)
class _BothOnColumns:
    """A penalty may couple the entries, so the residual holds its whole gradient."""

    fit: OnColumns
    penalty: Differentiated
    indices: Array

    def evaluate(self, z: Array) -> tuple[Array, Array, Any]:
        value, grad, residual = self.fit.evaluate(z)
        x = embedded(z, self.indices, self.penalty.like.size)
        extra, slope = self.penalty.value_and_grad(x)
        return value + extra, grad + take(slope, self.indices), (residual, slope)

    def gradient(self, residual: Any) -> Array:
        return self.fit.gradient(residual[0]) + residual[1]


@dataclasses.dataclass(frozen=True)
class _Both:
    whole: Penalised
    indices: Array
    fit: Restriction
    penalty: Restriction

    def value_and_grad(self, z: Array) -> tuple[Array, Array]:
        return _added(self.fit.value_and_grad(z), self.penalty.value_and_grad(z))

    def hessian(self, z: Array) -> Array:
        return self.fit.hessian(z) + self.penalty.hessian(z)

    def roots(self, z: Array) -> Roots | None:
        penalty, roots = self.whole.penalty, self.fit.roots(z)
        if roots is None or not self.whole.has_root:
            return None
        x = embedded(z, self.indices, penalty.like.size)
        diagonal = penalty.hessian_diagonal(x)

        def at(indices: Array) -> Root:
            root = roots.at(indices)
            return root._replace(ridge=root.ridge + take(diagonal, indices))

        return Roots(roots.exists & (diagonal >= 0).all(), at)

    def full_grad(self, z: Array) -> Array:
        return self.fit.full_grad(z) + self.penalty.full_grad(z)

    def full_hessian_rows(self, z: Array) -> Array:
        return self.fit.full_hessian_rows(z) + self.penalty.full_hessian_rows(z)
