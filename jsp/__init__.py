"""Sparse estimation in JAX: minimise a loss with at most s non-zeros."""

import importlib
from typing import TYPE_CHECKING, Any

from jsp import losses, steps, structures
from jsp._migrations import paths as _paths
from jsp._polyak.path import path
from jsp._polyak.solution import History, Solution, Status
from jsp._polyak.solve import solve
from jsp._polyak.thresholds import hard_threshold, lq_threshold, reciprocal_threshold
from jsp._quadratic.encode import encode
from jsp._quadratic.models.prune_model import prune_model
from jsp._quadratic.prune import prune
from jsp._search.best_subset import BestSubset, best_subset
from jsp._tracing.folder import clear_cache
from jsp.steps import polyak_step

if TYPE_CHECKING:
    from jsp._polyak.training.migration import migrate
    from jsp._polyak.training.optimiser import sparse_polyak
    from jsp._polyak.training.projection import sparsify

__version__ = "0.4.0"

__all__ = [
    "BestSubset",
    "History",
    "Solution",
    "Status",
    "best_subset",
    "clear_cache",
    "encode",
    "hard_threshold",
    "losses",
    "lq_threshold",
    "migrate",
    "path",
    "polyak_step",
    "prune",
    "prune_model",
    "reciprocal_threshold",
    "solve",
    "sparse_polyak",
    "sparsify",
    "steps",
    "structures",
]

_paths.restore_old_paths()

# Imported on first use, since some need an extra.
_LAZY = ("datasets", "estimators", "experiments", "matrices", "plots", "sharding")
# optax takes as long to import as all the rest.
_WITH_OPTAX = {
    "migrate": "migration",
    "sparse_polyak": "optimiser",
    "sparsify": "projection",
}


def __getattr__(name: str) -> Any:
    if module := _WITH_OPTAX.get(name):
        return getattr(importlib.import_module(f"jsp._polyak.training.{module}"), name)
    if name in _LAZY:
        return importlib.import_module(f"jsp.{name}")
    raise AttributeError(f"module 'jsp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
