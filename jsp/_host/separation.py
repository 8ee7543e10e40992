"""Coefficients that the likelihood drives to infinity, and a finite fit for them."""

import math
from typing import NamedTuple

import numpy as np

from jsp._host.data.prepared import Prepared
from jsp._host.problem import Fit

# A combination of standardised columns with less variance than this is constant.
CONSTANT = 1e-11
# Along a separating direction the curvature falls below this share of its first value.
_VANISHED = 1e-8
# So it does beside one extreme value of X, but there Wald's χ² stays above this.
_LEAST_WALD = 0.1
_NEGLIGIBLE = 1e-4  # Rounding may lean a direction this far towards any coefficient.
# The ridge may cost this much log-likelihood for each direction. A level with no event
# then expects half of one, as under Firth's correction.
_COST = 0.5
_TUNINGS, _ROUGHLY, _LONGEST_STEP = 30, 0.2, 7  # The last two are in the logarithm.


class Separation(NamedTuple):
    """A mask of the support's columns that have no finite estimate."""

    terms: np.ndarray
    directions: int


def diverging(curvatures: np.ndarray, moves: np.ndarray, count: float) -> np.ndarray:
    """For the final Hessian's eigenvalues, and how far the fit went along each.

    Both are in coordinates in which the first Hessian is the identity.
    """
    return (curvatures < _VANISHED) & (count * curvatures * moves**2 < _LEAST_WALD)


def is_complete(prepared: Prepared, fit: Fit) -> bool:
    """Whether the fit has no ridge, and puts every label or event in its place."""
    problem, sample = prepared.problem, prepared.sample
    if problem.ridge or prepared.family.dispersed:
        return False
    return fit.loss < _NEGLIGIBLE * min(sample.single_shares.min(), problem.null.loss)


def find(prepared: Prepared, fit: Fit) -> Separation | None:
    """In a fit that has been polished."""
    problem, support = prepared.problem, fit.point.support
    held = problem.ridge if fit.ridges is None else np.any(fit.ridges)
    if held or not (prepared.family.can_separate and support.size):
        return None
    loss = problem.restricted(support, fit.ridges)
    start, end = (
        loss.at(problem.flat(p, support)) for p in (problem.origin, fit.point)
    )
    values, vectors = np.linalg.eigh(loss.hessian(start))
    varied = values > CONSTANT * values.max()
    axes, root = vectors.T[varied], np.sqrt(values[varied])
    basis = axes / root[:, None]
    values, vectors = np.linalg.eigh(basis @ loss.hessian(end) @ basis.T)
    moves = vectors.T @ (root * (axes @ (end.z - start.z)))
    directions = vectors.T[diverging(values, moves, prepared.sample.count)] @ basis
    parts = abs(directions) / np.linalg.norm(directions, axis=1, keepdims=True)
    reach = problem.point(parts.max(axis=0, initial=0), support).coef.max(axis=0)
    if not (terms := reach > _NEGLIGIBLE).any():
        return None
    return Separation(terms, len(directions))


def regularised(prepared: Prepared, fit: Fit, found: Separation | None) -> Fit:
    """Under a ridge on the separated terms alone, whose strength the data set."""
    if found is None:
        return fit
    problem, count, support = prepared.problem, prepared.sample.count, fit.point.support
    point = problem.point(problem.flat(problem.origin, support), support)
    ridge, allowed = 1 / count, _COST * found.directions / count
    for _ in range(_TUNINGS):
        held = problem.polished(point, ridge * found.terms)
        cost = max(held.losses.sum() - fit.losses.sum(), np.finfo(float).tiny)
        step = min(math.log(allowed) - math.log(cost), -math.log(ridge))
        if abs(step) < _ROUGHLY:
            break
        ridge *= math.exp(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        point = held.point
    return held


def finite(prepared: Prepared, fit: Fit) -> Fit:
    """Any fit of the search, with the default ridge's remedy if it needs one."""
    if prepared.settings.alpha is not None or not prepared.family.can_separate:
        return fit
    fit = fit if fit.precise else prepared.problem.polished(fit.point)
    return regularised(prepared, fit, find(prepared, fit))
