"""Solver states of earlier versions, as today's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jsp._polyak.algorithm import Descent
from jsp._polyak.state import DescentState, PolyakState
from jsp._polyak.stored import VERSION
from jsp._search.compiled import phases
from jsp._search.compiled.state import SearchState
from jsp._utils import numerics

_DONE_IN_VERSION_1 = 4


class PreconditionedState(NamedTuple):
    """What `sparse_polyak` stored with `precondition`. `jsp.migrate` reads it."""

    polyak: PolyakState
    orientation: Any
    preconditioner: Any

    @property
    def count(self) -> Any:  # type: ignore[override]
        return self.polyak.count

    @property
    def step_size(self) -> Any:
        return self.polyak.step_size

    @property
    def diverged(self) -> Any:
        return self.polyak.diverged


def state_from_version_1(tree: Mapping[str, Any]) -> DescentState | SearchState:
    """Version 2's state from version 1's fields, as nested dictionaries.

    The state has no gradient, which tells `upgraded` that its points are in the user's
    coordinates, and that the gradient is to be rebuilt.
    """
    zero: Any = np.zeros(np.shape(tree["status"]), np.int32)
    shared: dict[str, Any] = {"version": zero + 2, "gradient": None}
    if "polyak" in tree:
        polyak = tree["polyak"]
        polyak = PolyakState(**polyak) if isinstance(polyak, Mapping) else polyak
        return DescentState(**{**tree, **shared, "polyak": polyak})
    # A restart that was under way is dropped: the best point is examined once more.
    best, schedule = tree["best"], tree["schedule"]
    done = np.asarray(schedule["phase"]) == _DONE_IN_VERSION_1
    kept = "diagonal", "first_loss", "steps", "step_size", "status"
    return SearchState(
        **shared,
        **{name: tree[name] for name in kept},
        x=best["x"],
        loss=best["loss"],
        start=best["x"],
        phase=zero + np.where(done, phases.DONE, phases.QUICK).astype(np.int32),
        restart=zero,
        distinct=np.ones_like(best["loss"]),
        irregular=zero != 0,
    )


def upgraded(state: Any, solver: Any, s: Any) -> Any:
    """An opened state of any version as today's, in the solver's coordinates.

    Version 2 measured the radius of the solver's own target in multiples of ‖g‖. The
    radius is rescaled to `Method.steepness`, so that the target stays where it was.
    """
    objective, method = solver.objective, solver.method
    if state.gradient is None:
        for name in sorted({"x", "best_x", "start"} & set(state._fields)):
            state = state._replace(**{name: objective.enter(getattr(state, name))})
        state = state._replace(gradient=objective.value_and_grad(state.x)[1])
    is_old = state.version < VERSION
    if isinstance(solver, Descent) and method.reach is not None:
        slope = method.layout.movable(solver.control.heading(state), state.x)
        ratio = numerics.divide(numerics.norm(slope), method.steepness(slope, s))
        radius = jnp.where(is_old, ratio, 1) * state.polyak.radius
        state = state._replace(polyak=state.polyak._replace(radius=radius))
    return state._replace(version=jnp.where(is_old, VERSION, state.version))
