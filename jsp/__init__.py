"""Sparse estimation in JAX: minimise a loss with at most s non-zeros."""

import importlib
from types import ModuleType

from jsp import losses, steps, structures
from jsp._optax import sparse_polyak
from jsp._path import path
from jsp._solution import History, Solution, Status
from jsp._solve import solve
from jsp._thresholds import hard_threshold, lq_threshold, reciprocal_threshold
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
