"""Proving that no model of the chosen size has a lower loss."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from jsp._search import proof as proofs
from jsp._sizing.choice import Choice
from jsp._tables import inputs
from jsp._utils import checks


def seconds_allowed(prove: Any, time_limit: Any) -> float | None:
    """The checked time limit of the proof, or None if no proof is wanted."""
    limit = checks.setting("time_limit", time_limit, lambda v: v >= 0, "non-negative")
    return limit if inputs.flag("prove", prove) else None


def proved(
    choice: Choice, seconds: float | None, report: Callable[[str], None]
) -> tuple[Choice, float]:
    """The choice, with any better model that the proof finds, and its gap."""
    if seconds is None:
        return choice, math.inf
    problem = choice.prepared.problem
    at = choice.sizes.index(choice.size)
    first = min(choice.fit, choice.fits[at], key=lambda fit: fit.loss)
    limits = proofs.Limits(deadline=time.monotonic() + seconds)
    proof = proofs.prove(problem, choice.size, first, limits, report=report)
    best, lower, gap = proof.best[0]
    if gap > limits.gap:
        reason = proof.obstacle or (
            f"the proof stopped at a gap of {gap:.2%}. Raise time_limit (now "
            f"{seconds:g} s), or the ridge"
        )
        warnings.warn(
            f"The model is not proved best: {reason}. The ridge is alpha.",
            ConvergenceWarning,
            stacklevel=4,
        )
    fits = [best if i == at else fit for i, fit in enumerate(choice.fits)]
    # Where a score chose among models, it charged for wide factors and asked for robust
    # evidence. That choice stands.
    priced = choice.vetoed or (len(choice.sizes) > 1 and not problem.units.equally_wide)
    if priced and best.units.tolist() != choice.fit.units.tolist():
        if choice.fit.loss:
            gap = (choice.fit.loss - lower) / abs(choice.fit.loss)
        return dataclasses.replace(choice, fits=fits), gap
    return dataclasses.replace(choice, fits=fits, fit=best), gap
