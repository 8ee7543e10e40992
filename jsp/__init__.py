"""Sparse estimation in JAX: minimise a loss with at most s non-zeros."""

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
