"""The private modules that old pickles name, and what stands for them today."""

import functools
import importlib
import sys
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

from jsp._migrations.losses import (
    levels_from_version_2,
    loss_from_version_1,
    risk_sets_from_version_3,
    structure_from_version_1,
)
from jsp._migrations.states import PreconditionedState, state_from_version_1
from jsp._polyak.state import DescentState, PolyakState
from jsp._search.compiled.state import SearchState

_THRESHOLDS = "hard_threshold lq_threshold reciprocal_threshold"
_RISK_SETS = (
    "order rank same_stratum same_tie first last weights events mean_events fraction"
)


def _tuple(names: str, finish: Callable[[Any], Any] = dict) -> type:
    """A stand-in for a named tuple, which unpickles as `finish(fields)`."""

    def new(cls: type, *values: Any) -> Any:
        return finish(dict(zip(names.split(), values, strict=True)))

    return type("OldTuple", (), {"__new__": new})


def _object(rebuild: Callable[[Any], Any]) -> type:
    """A stand-in for a dataclass, which unpickles as `rebuild(fields)`."""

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
    "_api.best_subset": _found_in("jsp", "best_subset"),
    "_api.encode": _found_in("jsp", "encode"),
    "_api.optimiser": {
        "PreconditionedState": PreconditionedState,
        **_found_in("jsp", "sparse_polyak"),
    },
    "_api.path": _found_in("jsp", "path"),
    "_api.prune": _found_in("jsp", "prune"),
    "_api.solve": _found_in("jsp", "solve"),
    "_core": {"PolyakState": PolyakState},
    "_core.thresholds": _found_in("jsp", _THRESHOLDS),
    "_descent": {
        "DescentState": _tuple(
            "x loss gradient best_x best_loss first_loss idle status polyak",
            state_from_version_1,
        )
    },
    "_families.risk_sets": {
        "RiskSets": _tuple(f"{_RISK_SETS} span", risk_sets_from_version_3)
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
    "_solvers.subset.state": {"SearchState": SearchState},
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
    "losses._risk_sets": {"RiskSets": _tuple(_RISK_SETS, risk_sets_from_version_3)},
    "losses._dense": _records("Dense"),
    "losses._families": _records(
        "Cumulant Gamma Huber Logistic Multinomial Poisson Squared"
    ),
    "losses._loss": {"Loss": _object(loss_from_version_1)},
    "losses._model": _records("Model"),
    "losses._sparse": _records("Sparse"),
    "structures._kinds": {
        "Structure": _object(structure_from_version_1),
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
