"""Coefficients that the likelihood drives to infinity, and a finite fit for them."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jsp._fitting.moments import EXTREME
from jsp._fitting.problem import Fit, Problem
from jsp._matrices import Dense

# A combination of standardised columns with less variance than this is constant.
CONSTANT = 1e-11
# Along a separating direction the curvature falls below this share of its first value.
_VANISHED = 1e-8
# One extreme value of X also flattens the loss, but leaves Wald's χ² above this.
_LEAST_WALD = 0.1
# The most parameters for which the full model is checked, and the share of its first
# curvature that it must keep in every direction to count as well determined.
_MOST_CHECKED, _FIRM = 256, 1e-3
_NEGLIGIBLE = 1e-4  # Rounding may lean a direction this far towards any coefficient.
# The ridge may cost this much log-likelihood for each direction. A level with no event
# then expects half an event, as under Firth's correction.
_COST = 0.5
_TUNINGS = 30
_ROUGHLY, _LONGEST_STEP = 0.2, 7  # The least and greatest steps in log(ridge).


class Separation(NamedTuple):
    """A mask of the support's columns that have no finite estimate."""

    terms: np.ndarray
    directions: int


def diverging(curvatures: np.ndarray, moves: np.ndarray, count: float) -> np.ndarray:
    """A mask of the final Hessian's eigenvectors along which the fit diverges.

    `curvatures` are the eigenvalues, and `moves` how far the fit went along each
    eigenvector, in coordinates in which the first Hessian is the identity.
    """
    return (curvatures < _VANISHED) & (count * curvatures * moves**2 < _LEAST_WALD)


def is_ruled_out(problem: Problem) -> bool:
    """Whether the model with every column is well determined, and so any other is."""
    units = problem.units
    columns = units.columns.size + units.forced.size
    if (
        columns * problem.outputs > _MOST_CHECKED
        or 2 * columns > problem.design.shape[0]
    ):
        return False
    fit = problem.fit(np.arange(units.count))
    return bool(fit.converged and _curvatures(problem, fit)[0].min(initial=1) > _FIRM)


def find(problem: Problem, fit: Fit, count: float) -> Separation | None:
    """The separation in a polished fit on `count` rows, or None if it has none."""
    support = fit.point.support
    if not support.size or (
        problem.ridge if fit.ridges is None else np.any(fit.ridges)
    ):
        return None
    curvatures, moves, directions = _curvatures(problem, fit)
    directions = directions[diverging(curvatures, moves, count)]
    parts = abs(directions) / np.linalg.norm(directions, axis=1, keepdims=True)
    reach = problem.point(parts.max(axis=0, initial=0), support).coef.max(axis=0)
    terms = reach > _NEGLIGIBLE
    return Separation(terms, len(directions)) if terms.any() else None


def regularised(
    problem: Problem, fit: Fit, found: Separation | None, count: float
) -> Fit:
    """The fit made again, with a ridge on the separated terms alone."""
    if found is None:
        return fit
    support = fit.point.support
    weights = found.terms * (
        1 if problem.lenience is None else problem.lenience[support]
    )
    point = problem.point(problem.flat(problem.origin, support), support)
    ridge, allowed = 1 / count, _COST * found.directions / count
    for _ in range(_TUNINGS):
        held = problem.polished(point, ridge * weights)
        cost = max(held.losses.sum() - fit.losses.sum(), np.finfo(float).tiny)
        step = min(math.log(allowed) - math.log(cost), -math.log(ridge))
        # A model that makes no error at all has nothing by which to tune the ridge.
        if abs(step) < _ROUGHLY or fit.loss * count < _NEGLIGIBLE:
            break
        ridge *= math.exp(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        point = held.point
    return held


def _curvatures(problem: Problem, fit: Fit) -> tuple[np.ndarray, ...]:
    """The arguments of `diverging`, and each direction's parameters as a row."""
    support = fit.point.support
    loss = problem.restricted(support, fit.ridges)
    start, end = (
        loss.at(problem.flat(p, support)) for p in (problem.origin, fit.point)
    )
    first, units = loss, np.ones(start.z.size)
    bulk = np.ones(support.size) if problem.bulk is None else problem.bulk[support]
    if (extreme := bulk < EXTREME).any():
        # Such a column counts in units of its bulk, and at first without its extremes.
        bulk = np.where(extreme, bulk, 1)
        units = problem.spread(bulk, 1.0, support.size)
        reach = np.append([np.inf] * problem.intercept, np.where(extreme, bulk, np.inf))
        clipped = np.clip(np.asarray(loss.block), -reach, reach)
        first = dataclasses.replace(loss, block=Dense(clipped, by_feature=False))
    before, after = (
        h / units / units[:, None] for h in (first.hessian(start), loss.hessian(end))
    )
    values, vectors = np.linalg.eigh(before)
    varied = values > CONSTANT * values.max(initial=0)
    axes, root = vectors.T[varied], np.sqrt(values[varied])
    basis = axes / root[:, None]
    values, vectors = np.linalg.eigh(basis @ after @ basis.T)
    moves = root * (axes @ (units * (end.z - start.z)))
    return values, vectors.T @ moves, vectors.T @ basis
