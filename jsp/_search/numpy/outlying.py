"""Columns whose worth the loss's quadratic model cannot show.

One row with x = 9999 holds nearly all of a column's curvature, though a logistic or
exponential loss is done with that row after a tiny step. And two timestamps may help
only through a difference that is lost in their Hessian.
"""

import math

import numpy as np

from jsp._fitting.problem import Fit, Problem
from jsp._matrices import chunks
from jsp._search.numpy.goals import Goal

_CLIP = 3  # Columns are clipped at this many median absolute deviations.
_MOST = 16  # The most columns or pairs that are tried.
_CLEAR_GAIN = 10  # A pair is pursued if it gains the loss of so many rows.


def promising(problem: Problem, fit: Fit) -> np.ndarray:
    """The units outside the fit that stand out once their extremes are clipped."""
    if problem.bulk is None:
        return np.zeros(0, int)
    columns = np.setdiff1d(np.flatnonzero(problem.bulk < 1), fit.point.support)
    slope = problem.datafit.gradient(problem.predictors(fit.point), fit.point.free)[0]
    scores = np.zeros(columns.size)
    for at in chunks(columns.size, slope.shape[1]):
        block = problem.design.columns(columns[at])
        block -= np.median(block, axis=1, keepdims=True)
        reach = _CLIP * np.median(abs(block), axis=1, keepdims=True)
        block = np.clip(block, -reach, reach)
        block -= (block @ problem.shares)[:, None]
        variances = block**2 @ slope.T**2 + np.finfo(float).tiny
        scores[at] = ((block @ slope.T) ** 2 / variances).max(axis=1)
    best = np.argsort(-scores, kind="stable")[:_MOST]
    beyond_chance = scores[best] > 2 * math.log(columns.size + 1)
    return problem.units.holding(columns[best[beyond_chance]])


def with_twins(problem: Problem, fit: Fit, goal: Goal) -> Fit:
    """The fit, or a better one with a pair of twins, as found by true fits alone."""
    if problem.twins is None or problem.units.hierarchy is not None:
        return fit
    for pair in problem.twins[:_MOST]:
        units = np.union1d(fit.units, problem.units.holding(pair))
        trial = problem.fit(units, fit.point)
        gain = fit.loss - trial.loss
        if gain * problem.shares.size <= _CLEAR_GAIN * abs(trial.loss):
            continue
        while trial.units.size:
            rest = (np.delete(trial.units, i) for i in range(trial.units.size))
            smaller = min((problem.fit(u, trial.point) for u in rest), key=goal.cost)
            if trial.units.size <= goal.size and goal.cost(smaller) >= goal.cost(trial):
                break
            trial = smaller
        fit = min(fit, trial, key=goal.cost)
    return fit
