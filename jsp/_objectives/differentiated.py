"""Any JAX function as an objective, by automatic differentiation."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsp._objectives import dependence, probes
from jsp._objectives.derivatives import hessian_product, in_batches
from jsp._objectives.protocol import Restriction
from jsp._objectives.work import work_of
from jsp._utils.trees import embedded, take

# The exact diagonal takes one Hessian product for each parameter. The diagonal is
# estimated instead when the products exceed both of these limits.
_FEW_PRODUCTS = 128  # A round of the search takes about this many products.
_EXACT_DIAGONAL_WORK = 2**28  # This much work takes a few tens of milliseconds.
_RENEWED_DIAGONAL_WORK = 2**22  # A round has a fixed cost of about this much work.
# A batch of Hessian products holds at most this many entries, and this many products.
_BATCH_ENTRIES = 2**22
_LARGEST_BATCH = 512


@dataclasses.dataclass(frozen=True)
class Differentiated:
    """The objective of `loss`, which takes a flat vector shaped like `like`."""

    loss: Callable[[Array], Array]
    like: jax.ShapeDtypeStruct

    well_behaved = False
    has_root = False
    outputs = 1

    @functools.cached_property
    def work(self) -> int:
        return work_of(self.loss, self.like)

    @functools.cached_property
    def form(self) -> dependence.Form:
        return dependence.form_of(jax.grad(self.loss), self.like)

    @property
    def quadratic(self) -> bool:
        return self.form.affine

    @functools.cached_property
    def _diagonal_work(self) -> int:
        if self.like.size <= _FEW_PRODUCTS:
            return 0
        return self.like.size * work_of(self.loss, self.like, batched=True)

    @property
    def cheap_diagonal(self) -> bool:
        # A constant diagonal is computed only once.
        limit = _EXACT_DIAGONAL_WORK if self.quadratic else _RENEWED_DIAGONAL_WORK
        return self._diagonal_work <= limit

    def enter(self, x: Array) -> Array:
        return x

    def leave(self, x: Array) -> Array:
        return x

    def single_output(self) -> None:
        return None

    def affords_rows(self, count: int) -> bool:
        return True

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.loss)(x)

    def product_at(self, x: Array) -> Callable[[Array], Array]:
        return hessian_product(jax.grad(self.loss), x)

    def hessian_rows(
        self, x: Array, indices: Array, keep: Callable[[Array, Array], Array]
    ) -> Array:
        """`keep(row, index)` for each row, a batch of Hessian products at a time."""
        product, positions = self.product_at(x), jnp.arange(x.size, dtype=jnp.int32)
        return in_batches(
            lambda i: keep(product((positions == i).astype(x.dtype)), i),
            indices,
            min(_BATCH_ENTRIES // x.size, _LARGEST_BATCH),
        )

    def hessian_diagonal(self, x: Array) -> Array:
        if self.form.by_entry:
            return self.product_at(x)(jnp.ones_like(x))
        if self._diagonal_work > _EXACT_DIAGONAL_WORK:
            return probes.scales(self.product_at(x), x)
        # The barrier keeps XLA from working out all the products while it compiles.
        indices = lax.optimization_barrier(jnp.arange(x.size, dtype=jnp.int32))
        return self.hessian_rows(x, indices, lambda row, i: row[i])

    def hessian_blocks(self, x: Array, members: Array) -> Array:
        width = members.shape[1]
        if self.form.by_entry or self._diagonal_work > _EXACT_DIAGONAL_WORK:
            return diagonal_blocks(self.hessian_diagonal(x), members)
        indices = lax.optimization_barrier(members.ravel())
        owners = jnp.arange(indices.size, dtype=jnp.int32) // width
        unit_of = jnp.zeros(x.size, jnp.int32).at[indices].set(owners, mode="drop")
        rows = self.hessian_rows(
            x, indices, lambda row, i: take(row, members[unit_of[i]])
        )
        return rows.reshape(-1, width, width)

    def restrict(self, indices: Array, tail: int = 0) -> Restriction:
        return _Embedded(self, indices)


def diagonal_blocks(diagonal: Array, members: Array) -> Array:
    identity = jnp.eye(members.shape[1], dtype=diagonal.dtype)
    return take(diagonal, members)[:, :, None] * identity[None]


@dataclasses.dataclass(frozen=True)
class _Embedded:
    whole: Differentiated
    indices: Array

    def _embed(self, z: Array) -> Array:
        return embedded(z, self.indices, self.whole.like.size)

    def value_and_grad(self, z: Array) -> tuple[Array, Array]:
        value, grad = self.whole.value_and_grad(self._embed(z))
        return value, take(grad, self.indices)

    def hessian(self, z: Array) -> Array:
        whole, x = self.whole, self._embed(z)
        if whole.form.by_entry:
            return jnp.diag(take(whole.hessian_diagonal(x), self.indices))
        return whole.hessian_rows(x, self.indices, lambda r, _: take(r, self.indices))

    def roots(self, z: Array) -> None:
        return None

    def full_grad(self, z: Array) -> Array:
        return self.whole.value_and_grad(self._embed(z))[1]

    def full_hessian_rows(self, z: Array) -> Array:
        whole, x = self.whole, self._embed(z)
        if whole.form.by_entry:
            own = self.indices[:, None] == jnp.arange(x.size, dtype=jnp.int32)[None]
            return jnp.where(own, whole.hessian_diagonal(x)[None], 0)
        return whole.hessian_rows(x, self.indices, lambda row, _: row)
