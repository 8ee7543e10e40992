"""Choosing how the solver evaluates a loss."""

import jax
from jax import Array

from jsp._families.datafit import Rowwise
from jsp._objectives.differentiated import Differentiated
from jsp._objectives.protocol import Objective
from jsp._tracing import Traced
from jsp._utils.trees import Packing
from jsp.losses._callable import Loss, prepared
from jsp.losses._linear import LinearObjective
from jsp.losses._recognition import recognised

__all__ = ["has_kinks", "objective_for", "prepared", "route"]


def objective_for(loss: Loss | Traced, packing: Packing) -> Objective:
    """The objective of a prepared `Loss`, or of a function traced on θ's leaves."""
    if isinstance(loss, Loss):
        return LinearObjective(loss.model.promoted(packing.dtype), packing)
    return recognised(loss, packing) or differentiated(loss, packing)


def differentiated(loss: Traced, packing: Packing) -> Differentiated:
    @jax.jit  # jit traces the derivatives once, however often they are used.
    def of_vector(x: Array) -> Array:
        return loss(jax.tree.leaves(packing.unpack(x))).astype(x.dtype)

    return Differentiated(
        of_vector, jax.ShapeDtypeStruct((packing.size,), packing.dtype)
    )


def route(loss: Loss | Traced, objective: Objective) -> str:
    """The name that a `Solution` gives to `objective_for`'s choice."""
    if isinstance(loss, Loss):
        return "built-in"
    return "differentiated" if isinstance(objective, Differentiated) else "recognised"


def has_kinks(loss: Loss | Traced) -> bool:
    """Whether the slope is known to jump. Of a user's function nothing is known."""
    datafit = loss.model.datafit if isinstance(loss, Loss) else None
    return isinstance(datafit, Rowwise) and not datafit.formula.smooth
