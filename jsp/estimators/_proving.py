"""Proving that no model of a size has a lower loss, and finding the runners-up."""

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

_GRACE = 1.0  # The seconds that other sizes get even after a proof that took none.


def seconds_allowed(prove: Any, time_limit: Any) -> float | None:
    """The checked time limit of the proof, or None if no proof is wanted."""
    limit = checks.setting("time_limit", time_limit, lambda v: v >= 0, "non-negative")
    return limit if inputs.flag("prove", prove) else None


def ranked(
    choice: Choice,
    seconds: float | None,
    count: int,
    listed: bool,
    report: Callable[[str], None],
) -> tuple[Choice, float]:
    """The choice with the `count` best models of each size, and its gap.

    The chosen size is proved first. The others share the time left if the user `listed`
    the sizes or wants runners-up. Otherwise they get about as long as that proof took.
    """
    problem = choice.prepared.problem
    fits = dict(zip(choice.sizes, choice.fits, strict=True))
    if seconds is None:
        found = {s: proofs.neighbours(problem, fit, count) for s, fit in fits.items()}
        return dataclasses.replace(choice, ranked=found), math.inf
    began = time.monotonic()
    choice, gap = _proved(choice, seconds, count, report)
    found, deadline = dict(choice.ranked), began + seconds
    if not listed and count == 1:
        deadline = min(deadline, 2 * time.monotonic() - began + _GRACE)
    limits, last = proofs.Limits(deadline=deadline), found[choice.size]
    for size in sorted(fits.keys() - found.keys()):
        # A proof that stays open was stopped by Ctrl-C or the clock, or has no bound.
        if all(each.gap <= limits.gap for each in last):
            found[size] = last = proofs.prove(
                problem, size, fits[size], limits, count
            ).best
        else:
            found[size] = proofs.neighbours(problem, fits[size], count)
    best = [found[size][0].fit for size in fits]
    return dataclasses.replace(choice, fits=best, ranked=found), gap


def _proved(
    choice: Choice, seconds: float, count: int, report: Callable[[str], None]
) -> tuple[Choice, float]:
    """The choice, with any better model that the proof finds, and its gap."""
    problem = choice.prepared.problem
    at = choice.sizes.index(choice.size)
    first = min(choice.fit, choice.fits[at], key=lambda fit: fit.loss)
    limits = proofs.Limits(deadline=time.monotonic() + seconds)
    proof = proofs.prove(problem, choice.size, first, limits, count, report)
    best, lower, gap = proof.best[0]
    if gap > limits.gap:
        reason = proof.obstacle or (
            f"the proof stopped at a gap of {gap:.2%}. Raise time_limit (now "
            f"{seconds:g} s), or the ridge"
        )
        warnings.warn(
            f"The model is not proved best: {reason}. The ridge is alpha.",
            ConvergenceWarning,
            stacklevel=5,
        )
    choice = dataclasses.replace(choice, ranked={choice.size: proof.best})
    # Where a score chose among models, it charged for wide factors and asked for robust
    # evidence. That choice stands.
    priced = choice.vetoed or (len(choice.sizes) > 1 and not problem.units.equally_wide)
    if priced and best.units.tolist() != choice.fit.units.tolist():
        if choice.fit.loss:
            gap = (choice.fit.loss - lower) / abs(choice.fit.loss)
        return choice, gap
    return dataclasses.replace(choice, fit=best), gap
