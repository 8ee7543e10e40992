"""The Hessian as the search reads it: once for all outputs, if they share it."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax

from jsp._objectives.protocol import Objective, Restriction, Roots
from jsp._search.compiled import tuning
from jsp._search.compiled.slots import Slots
from jsp._utils import lanes
from jsp._utils.trees import take

_ROWS_PER_PASS = 32  # With fewer rows, a product is limited by memory, not arithmetic.


@dataclasses.dataclass(frozen=True)
class Curvature:
    """The objective's Hessian, over parameters that have one entry for each output.

    A parameter is a row of `table(x)`, and `width`, `free` and `held` count parameters.
    Indices that are passed in still count the entries of the flat vector.
    """

    objective: Objective
    slots: Slots

    @functools.cached_property
    def _shared(self) -> Objective | None:
        """The objective of one output, if every output has its Hessian."""
        shared = self.objective.single_output()
        return None if self.slots.run % self.objective.outputs else shared

    @property
    def source(self) -> Objective:
        return self.objective if self._shared is None else self._shared

    @property
    def outputs(self) -> int:
        return 1 if self._shared is None else self.objective.outputs

    @property
    def width(self) -> int:
        return self.slots.units.width // self.outputs

    @property
    def free(self) -> int:
        return self.slots.free.size // self.outputs

    @property
    def held(self) -> int:
        return self.slots.parameters // self.outputs

    @property
    def samples(self) -> float:
        """The rows of X, or for any other loss the work of a gradient per parameter."""
        return max(self.source.work * self.outputs / self.slots.size, 1)

    @property
    def has_root(self) -> bool:
        return self.source.has_root

    @property
    def mixes(self) -> bool:
        """Whether a unit's parameters may be replaced by combinations of them."""
        return self.has_root and self.width > 1 and self.slots.layout.box is None

    @property
    def affords_columns(self) -> bool:
        """Whether to project all units from their columns, however sparse they are."""
        work = self.source.work * self.held / tuning.MATMUL_SPEED
        return work <= tuning.RESTARTS[1] * tuning.SMALL_WORK

    def table(self, vector: Array) -> Array:
        return vector.reshape(-1, self.outputs)

    def parameters(self, indices: Array) -> Array:
        return indices[..., :: self.outputs] // self.outputs

    def diagonal(self, x: Array) -> Array:
        """The Hessian's diagonal, or all ones if the loss cannot give it."""
        diagonal = self.source.hessian_diagonal(self.table(x)[:, 0])
        return jnp.ones_like(x) if diagonal is None else diagonal.repeat(self.outputs)

    def blocks(self, x: Array, diagonal: Array, members: Array) -> Array | None:
        """The Hessian within each unit, (units, w, w), or None if it costs too much.

        `diagonal` is the Hessian's diagonal at an earlier point.
        """
        source, first = self.source, self.table(x)[:, 0]
        if not source.cheap_diagonal:
            return None
        if self.width > 1:
            return source.hessian_blocks(first, members)
        fresh = diagonal if source.quadratic else self.diagonal(x)
        return take(self.table(fresh)[:, 0], members)[..., None]

    def among(
        self, loss: Restriction, indices: Array, x: Array
    ) -> tuple[Array, Roots | None]:
        """The Hessian among the `indices`, to which `loss` is restricted, and its root.

        Here and in `rows`, the indices hold all the non-zeros of `x`.
        """
        if self._shared is not None:
            loss = self._shared.restrict(self.parameters(indices))
        z = self.table(take(x, indices))[:, 0]
        return loss.hessian(z), loss.roots(z)

    def rows(self, indices: Array, x: Array) -> tuple[Array, Roots | None]:
        """The whole Hessian's rows at the `indices`, and its root."""
        at, z = self.parameters(indices), self.table(take(x, indices))[:, 0]
        loss = self.source.restrict(at, self.slots.tail // self.outputs)
        if not self.source.quadratic or 2 * at.size <= 3 * _ROWS_PER_PASS:
            return loss.full_hessian_rows(z), loss.roots(z)
        # A constant Hessian can be read in parts, and not at all for empty slots.
        size = self.slots.size // self.outputs
        needed = jnp.max(jnp.where(at < size, jnp.arange(1, at.size + 1), 0))
        parts = -(-lanes.highest(needed.astype(jnp.int32)) // _ROWS_PER_PASS)

        def read(part: Array, rows: Array) -> Array:
            first = part * _ROWS_PER_PASS
            some = lax.dynamic_slice_in_dim(at, first, _ROWS_PER_PASS)
            some = self.source.restrict(some).full_hessian_rows(z[:_ROWS_PER_PASS])
            return lax.dynamic_update_slice_in_dim(rows, some, first, 0)

        blank = jnp.zeros((at.size, size), z.dtype)
        return lax.fori_loop(jnp.int32(0), parts, read, blank), loss.roots(z)
