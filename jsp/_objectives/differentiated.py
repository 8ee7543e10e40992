"""Any JAX function as an objective, by automatic differentiation."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jsp._base.trees import Packing, take
from jsp._objectives.protocol import Objective, OffersObjective, Restriction

_EXACT_DIAGONAL_WORK = 2**31
_PRODUCT_BATCH_ENTRIES = 2**24


def at_full_precision() -> Any:
    """Full precision in products, unless the user has chosen one."""
    chosen = getattr(jax.config, "jax_default_matmul_precision", None)
    return jax.default_matmul_precision(chosen or "highest")


def objective_of(
    loss_fn: Callable[..., Any], args: tuple[Any, ...], packing: Packing
) -> Objective:
    if isinstance(loss_fn, OffersObjective) and not args:
        return loss_fn.objective(packing)

    def loss(x: Array) -> Array:
        with at_full_precision():
            value = loss_fn(packing.unpack(x), *args)
        if not (
            jnp.isscalar(value) and jnp.issubdtype(jnp.result_type(value), jnp.floating)
        ):
            shapes = jax.tree.map(jnp.shape, value)
            raise ValueError(f"loss_fn must return a real scalar, got shape {shapes}")
        return jnp.asarray(value, x.dtype)

    return _Differentiated(jax.jit(loss), packing.zeros())


@dataclasses.dataclass(frozen=True)
class _Differentiated:
    """Every operation by automatic differentiation."""

    loss: Callable[[Array], Array]
    origin: Array
    quadratic = False
    well_behaved = False
    outputs = 1

    @property
    def cheap_diagonal(self) -> bool:
        return self.origin.size <= 128 or self.origin.size * self.work <= 2**24

    def enter(self, x: Array) -> Array:
        return x

    def leave(self, x: Array) -> Array:
        return x

    def single_output(self) -> None:
        return None

    def affords_rows(self, count: int) -> bool:
        return True

    @functools.cached_property
    def work(self) -> int:
        # The largest array that the loss touches is usually its data.
        return max(_sizes(jax.make_jaxpr(self.loss)(self.origin).jaxpr))

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.loss)(x)

    def hessian_rows(
        self, x: Array, indices: Array, keep: Callable[[Array, Array], Array]
    ) -> Array:
        """`keep(row, index)` for each row, a batch of Hessian products at a time."""
        _, product = jax.linearize(jax.grad(self.loss), x)
        return lax.map(
            lambda i: keep(product(self.origin.at[i].set(1, mode="drop")), i),
            indices,
            batch_size=min(indices.size, max(1, _PRODUCT_BATCH_ENTRIES // x.size), 512),
        )

    def hessian_diagonal(self, x: Array) -> Array | None:
        if x.size * self.work > _EXACT_DIAGONAL_WORK:
            return None
        # The barrier keeps XLA from working out all the products while it compiles.
        indices = lax.optimization_barrier(jnp.arange(x.size, dtype=jnp.int32))
        return self.hessian_rows(x, indices, lambda row, i: row[i])

    def hessian_blocks(self, x: Array, members: Array) -> Array | None:
        if x.size * self.work > _EXACT_DIAGONAL_WORK:
            return None
        width, indices = members.shape[1], lax.optimization_barrier(members.ravel())
        unit_of = jnp.zeros(x.size, jnp.int32)
        unit_of = unit_of.at[indices].set(
            jnp.arange(indices.size) // width, mode="drop"
        )
        rows = self.hessian_rows(
            x, indices, lambda row, i: take(row, members[unit_of[i]])
        )
        return rows.reshape(-1, width, width)

    def restrict(self, indices: Array) -> Restriction:
        return _Embedded(self, indices)


@dataclasses.dataclass(frozen=True)
class _Embedded:
    whole: _Differentiated
    indices: Array

    def _embed(self, z: Array) -> Array:
        return self.whole.origin.at[self.indices].set(z, mode="drop")

    def value_and_grad(self, z: Array) -> tuple[Array, Array]:
        value, grad = self.whole.value_and_grad(self._embed(z))
        return value, take(grad, self.indices)

    def hessian(self, z: Array) -> Array:
        x = self._embed(z)
        return self.whole.hessian_rows(
            x, self.indices, lambda row, _: take(row, self.indices)
        )

    def full_grad(self, z: Array) -> Array:
        return self.whole.value_and_grad(self._embed(z))[1]

    def full_hessian_rows(self, z: Array) -> Array:
        return self.whole.hessian_rows(self._embed(z), self.indices, lambda row, _: row)


def _sizes(jaxpr: core.Jaxpr) -> Iterator[int]:
    """The size of every array in a program, and in the programs that it calls."""
    for equation in jaxpr.eqns:
        for variable in equation.invars:
            yield getattr(variable.aval, "size", 1)
        for parameter in equation.params.values():
            inner = getattr(parameter, "jaxpr", parameter)
            if isinstance(inner, core.Jaxpr):
                yield from _sizes(inner)
