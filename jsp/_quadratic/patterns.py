"""Which weights of a layer may stay: a structure, applied with one output to a row."""

import dataclasses
from typing import Any, Literal

import jax
from jax import Array

from jsp._polyak.thresholds import Threshold
from jsp.structures import Structure, entries, n_of_m
from jsp.structures._binding import bind
from jsp.structures._layout import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pattern:
    """A layout, and the vector that it is laid over.

    `over` is "output" for each output's weights, "pool" for all weights in any order,
    or "matrix" for all weights in the user's order. The first two need no transpose, so
    sharded outputs stay on their devices.
    """

    layout: Layout
    over: Literal["output", "pool", "matrix"] = dataclasses.field(
        metadata={"static": True}
    )

    @classmethod
    def of(cls, structure: Structure | None, weights: Any) -> "Pattern":
        """The pattern for weights (inputs, outputs). None budgets each output apart."""
        column = jax.ShapeDtypeStruct(weights.shape[:1], weights.dtype)
        if structure is None:
            return cls(bind(entries(), column), "output")
        layout = bind(structure, weights)
        if layout.box is not None or structure.kind == "rank":
            raise ValueError(
                "prune chooses which weights are zero, so its structure cannot be "
                "rank(), non-negative or bounded: use jsp.solve for those"
            )
        if structure.kind == "entries" and layout.free is None:
            return cls(layout, "pool")
        if structure.kind == "n_of_m" and layout.free is None:
            m, axis = structure.options
            if axis % 2 == 0:
                return cls(bind(n_of_m(m), column), "output")
        return cls(layout, "matrix")

    def threshold(self, operator: Threshold, rows: Array, s: Array) -> Array:
        """Apply `operator` to weights of shape (outputs, inputs)."""

        def apply(x: Array) -> Array:
            return self.layout.threshold(operator, x.ravel(), s).reshape(x.shape)

        if self.over == "output":
            return jax.vmap(apply)(rows)
        return apply(rows) if self.over == "pool" else apply(rows.T).T
