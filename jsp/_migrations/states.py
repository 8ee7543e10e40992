"""Solver states of earlier versions, as today's."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jsp._polyak.method import Method
from jsp._polyak.state import DescentState, PolyakState
from jsp._polyak.stored import VERSION
from jsp._polyak.streaks import FREEZE_AFTER
from jsp._search.compiled import phases
from jsp._search.compiled.state import SearchState
from jsp._utils import numerics

_DONE_IN_VERSION_1 = 4


def state_from_version_1(tree: Mapping[str, Any]) -> DescentState | SearchState:
    """Version 2's state from version 1's fields, as nested dictionaries.

    It has no gradient, which tells `resume` that its points are in the user's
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


def state_from_version_2(state: Any, method: Method, s: Any) -> Any:
    """A state of version 2 or later as today's, in which `x` and `gradient` are known.

    Version 2 measured the radius of the solver's own target in multiples of ‖g‖. It is
    rescaled to `Method.steepness`, so that the target stays where it was.
    """
    is_old = state.version < VERSION
    if isinstance(state, DescentState) and method.reach is not None:
        frozen = state.streaks.same_support == FREEZE_AFTER
        heading = jnp.where(frozen & (state.x == 0), 0, state.gradient)
        slope = method.layout.movable(heading, state.x)
        ratio = numerics.divide(numerics.norm(slope), method.steepness(slope, s))
        radius = jnp.where(is_old, ratio, 1) * state.polyak.radius
        state = state._replace(polyak=state.polyak._replace(radius=radius))
    return state._replace(version=jnp.where(is_old, VERSION, state.version))
