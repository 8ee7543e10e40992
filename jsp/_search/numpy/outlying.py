"""Columns whose worth a few extreme values hide from the loss's quadratic model.

One row with x = 9999 holds nearly all of a column's curvature, though a logistic or
exponential loss is done with that row after a tiny step.
"""

import math

import numpy as np

from jsp._fitting.designs import BLOCK
from jsp._fitting.problem import Fit, Problem

_CLIP = 3  # In median absolute deviations.
_MOST = 16


def promising(problem: Problem, fit: Fit) -> np.ndarray:
    """The units outside the fit that stand out once their extremes are clipped."""
    if problem.outlying is None:
        return np.zeros(0, int)
    columns = np.setdiff1d(problem.outlying, fit.point.support)
    slope = problem.datafit.gradient(problem.predictors(fit.point), fit.point.free)[0]
    scores, step = np.zeros(columns.size), max(BLOCK // slope.shape[1], 1)
    for first in range(0, columns.size, step):
        block = problem.design.columns(columns[first : first + step])
        block -= np.median(block, axis=1, keepdims=True)
        reach = _CLIP * np.median(abs(block), axis=1, keepdims=True)
        block = np.clip(block, -reach, reach)
        block -= (block @ problem.shares)[:, None]
        variances = block**2 @ slope.T**2 + np.finfo(float).tiny
        scores[first : first + step] = ((block @ slope.T) ** 2 / variances).max(axis=1)
    best = np.argsort(-scores, kind="stable")[:_MOST]
    beyond_chance = scores[best] > 2 * math.log(columns.size + 1)
    return problem.units.holding(columns[best[beyond_chance]])
