"""What earlier releases stored: old pickle paths, and migrations.

Version 1 is the release `bb22b82`, version 2 is `9081ba2`, and version 3 is `c481301`,
whose solver states are still marked 2. Their files are kept in `tests/stored`.
"""

import functools
import importlib
import sys
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsp import losses, structures
from jsp._base import numerics
from jsp._polyak.method import Method
from jsp._polyak.state import DescentState, PolyakState
from jsp._polyak.stored import VERSION
from jsp._polyak.streaks import FREEZE_AFTER
from jsp._solvers.subset import phases
from jsp._solvers.subset.state import SearchState
from jsp.losses._old_levels import levels_from_version_2

_DONE_IN_VERSION_1 = 4
_THRESHOLDS = "hard_threshold lq_threshold reciprocal_threshold"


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


def _loss_from_version_1(fields: Mapping[str, Any]) -> Any:
    model = fields["model"]
    design, family = model.design, model.family
    name = type(family).__name__.lower().replace("cumulant", "glm")
    psi = {"psi": family.psi} if name == "glm" else {}

    def build(X: Any, y: Any, weights: Any, offset: Any, settings: Any) -> Any:
        offsets = {} if offset is None else {"offset": offset.T}
        options = {"weights": weights[0], "intercept": model.intercept}
        return getattr(losses, name)(X.T, y.T, **options, **offsets, **settings, **psi)

    for _ in range(np.ndim(model.ridge)):  # The loss came out of a `vmap`.
        build = jax.vmap(build)
    settings = {"ridge": model.ridge} | ({} if psi else vars(family))
    arrays = jax.device_get((model.y, model.weights, model.offset, settings))
    if hasattr(design, "features"):
        return build(np.asarray(design.features), *arrays)
    import scipy.sparse

    entries = jax.device_get((design.data, (design.feature, design.sample)))
    return build(scipy.sparse.coo_array(entries, design.shape[::-1]), *arrays)


def _structure_from_version_1(fields: Mapping[str, Any]) -> Any:
    if fields["kind"] == "rank":
        return structures.rank()
    labels = [fields["labels"]] if fields["kind"] == "groups" else []
    make = getattr(structures, fields["kind"])
    return make(*labels, free=fields["free"], nonnegative=fields["nonnegative"])


def _tuple(names: str, finish: Callable[[Any], Any] = dict) -> type:
    """Stands in for a named tuple. It unpickles as `finish` of its fields."""

    def new(cls: type, *values: Any) -> Any:
        return finish(dict(zip(names.split(), values, strict=True)))

    return type("OldTuple", (), {"__new__": new})


def _object(rebuild: Callable[[Any], Any]) -> type:
    """Stands in for a dataclass. It turns into `rebuild` of its fields."""

    def become(self: Any, fields: Mapping[str, Any]) -> None:
        new = rebuild(fields)
        vars(self).update(vars(new))
        self.__class__ = type(new)

    return type("OldObject", (), {"__setstate__": become})


def _records(names: str) -> dict[str, type]:
    """Stand-ins that only hold their fields."""
    return {name: type(name, (), {}) for name in names.split()}


def _found_in(module: str, names: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), module)


# For each old module and name: a stand-in, or the module that has the name today.
_OLD_PATHS: dict[str, dict[str, Any]] = {
    "_api.optimiser": _found_in(
        "jsp._polyak.training.optimiser", "PreconditionedState sparse_polyak"
    ),
    "_api.path": _found_in("jsp", "path"),
    "_api.solve": _found_in("jsp", "solve"),
    "_core": {"PolyakState": PolyakState},
    "_core.thresholds": _found_in("jsp", _THRESHOLDS),
    "_descent": {
        "DescentState": _tuple(
            "x loss gradient best_x best_loss first_loss idle status polyak",
            state_from_version_1,
        )
    },
    "_optax": _found_in("jsp", "sparse_polyak"),
    "_path": _found_in("jsp", "path"),
    "_refit": {},
    "_refit._exchange": {
        "Model": _tuple("chosen table swept"),
        "Pool": _tuple("units scale model banned"),
    },
    "_refit._schedule": {
        "Schedule": _tuple("phase stale exact kept refusals chain_limit restarts")
    },
    "_refit._search": {
        "Fit": _tuple("held x loss"),
        "SearchState": _tuple(
            "best current gradient diagonal first_loss depth pool schedule steps "
            "step_size status",
            state_from_version_1,
        ),
    },
    "_solution": _found_in("jsp", "History Solution Status"),
    "_solve": _found_in("jsp", "solve"),
    "_solvers.descent": {"DescentState": DescentState},
    "_solvers.iteration": {"PolyakState": PolyakState},
    "_solvers.stored": _found_in("jsp._polyak.stored", "load"),
    "_thresholds": _found_in("jsp", _THRESHOLDS),
    "_trees": _found_in("jsp.losses", "Affine"),
    "losses._datafit": _found_in("jsp._families.datafit", "Rowwise"),
    "losses._formulas": _found_in(
        "jsp._families", "Gamma Huber Logistic Multinomial Poisson Quantile Squared"
    ),
    "losses._levels": {
        "Levels": _tuple(
            "sides shares gaps gap_shares pull targets start", levels_from_version_2
        )
    },
    "losses._risk_sets": _found_in("jsp._families.risk_sets", "RiskSets"),
    "losses._dense": _records("Dense"),
    "losses._families": _records(
        "Cumulant Gamma Huber Logistic Multinomial Poisson Squared"
    ),
    "losses._loss": {"Loss": _object(_loss_from_version_1)},
    "losses._model": _records("Model"),
    "losses._sparse": _records("Sparse"),
    "structures._kinds": {
        "Structure": _object(_structure_from_version_1),
        **_found_in("jsp.structures", "entries groups rank rows"),
    },
}


def _resolve(path: str, name: str) -> Any:
    if name not in _OLD_PATHS[path]:
        raise AttributeError(f"module 'jsp.{path}' has no attribute {name!r}")
    found = _OLD_PATHS[path][name]
    if isinstance(found, str):
        return getattr(importlib.import_module(found), name)
    return found


def restore_old_paths() -> None:
    """Let `pickle` find the private modules that earlier releases named."""
    for path in _OLD_PATHS:
        module = sys.modules.setdefault(f"jsp.{path}", ModuleType(f"jsp.{path}"))
        vars(module)["__getattr__"] = functools.partial(_resolve, path)
