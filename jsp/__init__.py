"""Sparse estimation in JAX: minimise a loss with at most s non-zeros."""

import importlib
from types import ModuleType

from jsp import losses, steps, structures
from jsp._api.optimiser import sparse_polyak
from jsp._api.path import path
from jsp._api.solve import solve
from jsp._core.thresholds import hard_threshold, lq_threshold, reciprocal_threshold
from jsp._solvers.solution import History, Solution, Status
from jsp.steps import polyak_step

__all__ = [
    "History",
    "Solution",
    "Status",
    "hard_threshold",
    "losses",
    "lq_threshold",
    "path",
    "polyak_step",
    "reciprocal_threshold",
    "solve",
    "sparse_polyak",
    "steps",
    "structures",
]

# Imported on first use, since some need an extra.
_LAZY = ("datasets", "estimators", "experiments", "plots", "sharding")


def __getattr__(name: str) -> ModuleType:
    if name in _LAZY:
        return importlib.import_module(f"jsp.{name}")
    raise AttributeError(f"module 'jsp' has no attribute {name!r}")
