"""Calls on a device, in their own few bits, which are decoded inside each product."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._matrices.products import part
from jsp._matrices.protocol import Matrix
from jsp._polyak import selection
from jsp._utils import lanes
from jsp._utils.numerics import matmul
from jsp._utils.trees import embedded, take

PER_WORD = 16  # The two-bit calls in a uint32.
# The entries decoded at a time: on a CPU they stay in cache, and elsewhere they fill
# the device. A block has at least `_NARROWEST` columns.
_ON_CPU, _ELSEWHERE, _NARROWEST = 2**21, 2**27, 16
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coded(Matrix):
    """X less `shift`, as small integers beside a few columns of floats. In JAX only.

    Attributes:
        codes: A row for each column of X: integers, or if `packed` the bits of a .bed
            file as uint32. The rows of the columns in `floats` mean nothing.
        fill: What each column's missing entries stand for.
        floats: Further columns as rows, less their shifts.
        places: Their positions in X. Any that is out of range is ignored.
        missing: The integer that marks a missing entry, or None.
    """

    codes: Array
    fill: Array
    shift: Array
    floats: Array
    places: Array
    packed: bool = dataclasses.field(metadata=_STATIC)
    missing: int | None = dataclasses.field(metadata=_STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        return self.floats.shape[-1], self.fill.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.fill.dtype

    def times(self, coef: Array) -> Array:
        return self._with_floats(_times, coef)

    def times_sparse(self, coef: Array) -> Array:
        return self._with_floats(_times_sparse, coef)

    def correlate(self, rows: Array) -> Array:
        return self._in_places(_correlate(self, rows), matmul(rows, self.floats.T))

    def correlate_squares(self, rows: Array) -> Array:
        of_floats = matmul(rows, jnp.square(self.floats).T)
        return self._in_places(_correlate_squares(self, rows), of_floats)

    def columns(self, indices: Array, dtype: object = float) -> Array:
        block = self._by_sample(self.gathered(indices))
        if self.places.size:
            matches = indices[:, None] == self.places[None]
            own = self.floats[matches.argmax(axis=1)]
            block = jnp.where(matches.any(axis=1, keepdims=True), own, block)
        return jnp.where((indices < self.shape[1])[:, None], block, 0)

    def less(self, shift: Array) -> "Coded":
        floats = self.floats - take(shift, self.places)[:, None]
        return dataclasses.replace(self, shift=self.shift + shift, floats=floats)

    def from_column(self, first: Array | int) -> "Coded":
        """A device's block, with `places` counted from its own first column."""
        places = jnp.where(self.places < first, self.shape[1], self.places - first)
        return dataclasses.replace(self, places=places)

    def on_device(self, dtype: np.dtype) -> "Coded":
        return self

    @property
    def length(self) -> int:
        """The entries in a decoded column, some of which may be spare.

        Packed calls come out as the first of every word, then the second, and so on.
        All the words are then shifted alike, which vector units do in one step.
        """
        return self.codes.shape[-1] * (PER_WORD if self.packed else 1)

    def as_decoded(self, rows: Array) -> Array:
        """Rows over the samples, in the order of a decoded column."""
        if not self.packed:
            return rows
        padded = jnp.pad(rows, ((0, 0), (0, self.length - rows.shape[1])))
        words = padded.reshape(len(rows), self.codes.shape[1], PER_WORD)
        return words.swapaxes(1, 2).reshape(padded.shape)

    def _by_sample(self, rows: Array) -> Array:
        """The inverse of `as_decoded`."""
        if not self.packed:
            return rows
        planes = rows.reshape(len(rows), PER_WORD, self.codes.shape[1])
        return planes.swapaxes(1, 2).reshape(rows.shape)[:, : self.shape[0]]

    def gathered(self, indices: Array) -> Array:
        """The decoded columns at `indices`, which are clipped, as rows."""
        return self._decoded(lambda each: each.at[indices].get(mode="clip"))

    def sliced(self, start: Array, count: int) -> Array:
        """`count` decoded columns, moved back if they would pass the end."""
        return self._decoded(lambda each: part(each, start, count))

    def _decoded(self, pick: Callable[[Array], Array]) -> Array:
        codes, fill, shift = map(pick, (self.codes, self.fill, self.shift))
        if self.packed:
            shifts = np.arange(0, 2 * PER_WORD, 2, dtype=np.uint32)[None, :, None]
            bits = (codes[:, None] >> shifts & 3).reshape(len(codes), self.length)
            # The codes 0, 2 and 3 are for two copies, one and none.
            codes, absent = (2 - (bits >> 1) - (bits & 1)).astype(jnp.int32), bits == 1
        else:
            absent = jnp.bool(False) if self.missing is None else codes == self.missing
        return (
            jnp.where(absent, fill[:, None], codes.astype(self.dtype)) - shift[:, None]
        )

    def _with_floats(self, product: lanes.Product, coef: Array) -> Array:
        # XLA miscompiles a dropped scatter into a device's slice of `coef`.
        is_float = embedded(jnp.ones_like(self.places), self.places, self.shape[1]) > 0
        coded = jnp.where(is_float[None], 0, coef)
        eta = self._by_sample(product(self, coded))
        return eta + matmul(take(coef.T, self.places).T, self.floats)

    def _in_places(self, sums: Array, of_floats: Array) -> Array:
        return sums.at[:, self.places].set(of_floats, mode="drop")


def _by_platform(product: Callable[..., Array], X: Coded, operand: Array) -> Array:
    """`product(X, operand, width)`, with blocks of a width that suits the device."""

    def with_entries(entries: int) -> lanes.Product:
        width = min(max(entries // X.length, _NARROWEST), X.shape[1])
        return lambda X, operand: product(X, operand, width)

    on_cpu, elsewhere = map(with_entries, (_ON_CPU, _ELSEWHERE))
    return lax.platform_dependent(X, operand, cpu=on_cpu, default=elsewhere)


def _starts(X: Coded, width: int) -> np.ndarray:
    return np.arange(0, X.shape[1], width, dtype=np.int32)


def _times(X: Coded, coef: Array) -> Array:
    def by_blocks(X: Coded, coef: Array, width: int) -> Array:
        @jax.checkpoint  # A derivative must not keep the decoded blocks.
        def add(total: Array, start: Array) -> tuple[Array, None]:
            # The last block is moved back, onto columns that were added already.
            is_new = jnp.arange(width, dtype=jnp.int32) >= start + width - X.shape[1]
            own = jnp.where(is_new[None], part(coef, start, width, axis=1), 0)
            return total + matmul(own, X.sliced(start, width)), None

        zero = jnp.zeros((len(coef), X.length), jnp.result_type(coef, X.dtype))
        return lax.scan(add, zero, _starts(X, width))[0]

    return _by_platform(by_blocks, X, coef)


@lanes.share_matrix
def _times_sparse(X: Coded, coef: Array) -> Array:
    """A pass is so long that even an accelerator may wait for a loop's length."""
    count, position = selection.enumerate_true(jnp.any(coef != 0, axis=0))

    def by_chunks(X: Coded, coef: Array, width: int) -> Array:
        width = max(min(width // 8, 1024), 1)

        def add(chunk: Array, total: Array) -> Array:
            indices = position(chunk * width + jnp.arange(width, dtype=jnp.int32))
            return total + matmul(take(coef.T, indices).T, X.gathered(indices))

        zero = jnp.zeros((len(coef), X.length), jnp.result_type(coef, X.dtype))
        return lax.fori_loop(jnp.int32(0), -(-count // width), add, zero)

    return _by_platform(by_chunks, X, coef)


def _correlation(change: Callable[[Array], Array]) -> lanes.Product:
    """Xᵀ times each row, after `change` has been applied to X's entries."""

    def by_blocks(X: Coded, rows: Array, width: int) -> Array:
        def put(sums: Array, start: Array) -> tuple[Array, None]:
            block = change(X.sliced(start, width))
            # As a sum, one product is fused with the decoding, and stores no block.
            own = (
                (block * rows).sum(axis=1)[None]
                if len(rows) == 1
                else matmul(block, rows.T).T
            )
            return lax.dynamic_update_slice_in_dim(sums, own, start, 1), None

        zero = jnp.zeros((len(rows), X.shape[1]), jnp.result_type(rows, X.dtype))
        return lax.scan(jax.checkpoint(put), zero, _starts(X, width))[0]

    @lanes.share_matrix
    def product(X: Coded, rows: Array) -> Array:
        return _by_platform(by_blocks, X, X.as_decoded(rows))

    return product


_correlate, _correlate_squares = map(_correlation, (lambda x: x, jnp.square))
