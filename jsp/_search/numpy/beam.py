"""Beam search: forward selection that keeps several supports of each size.

For least squares on single columns, every support's step is one row of the same array
operations. On tables with few rows that finds what takes dozens of restarts.
"""

from collections.abc import Iterator

import numpy as np

from jsp._families.scales import or_one
from jsp._fitting.gathered import ONES
from jsp._fitting.linalg import floors, inverse_root
from jsp._fitting.problem import Problem
from jsp._search.numpy import control
from jsp._search.numpy.screen import largest


def width(problem: Problem) -> int:
    """The number of supports in the beam; 0 if the problem cannot have one."""
    units, (n, d) = problem.units, problem.design.shape
    if not (problem.exactly_modelled and units.columns.size == units.count):
        return 0
    affordable = control.BEAM_WORK // ((n + control.CANDIDATES) * d * problem.outputs)
    return min(affordable, control.BEAM[1]) if affordable >= control.BEAM[0] else 0


def supports(problem: Problem) -> Iterator[np.ndarray]:
    """The best units found for sizes 1, 2, and so on."""
    units, null, root = problem.units, problem.null, np.sqrt(problem.shares)
    columns = problem.design.columns(units.columns) * root
    held = np.concatenate([np.full(int(problem.intercept), ONES), units.forced])
    ridge = np.diag(problem.ridge * (held != ONES))
    whitening = inverse_root(problem.gathered.gram(held) + ridge)
    eta = problem.predictors(null.point)
    slopes = problem.datafit.gradient(eta, null.point.free)[0]
    diagonal = np.einsum("ij,ij->i", columns, columns) + problem.ridge

    # Each array has a first axis over the supports. `white` holds the rows of their
    # Cholesky factors against all columns.
    held_rows = np.asarray(problem.gathered.matrix(held)).T * root
    white = (whitening @ held_rows @ columns.T)[None]
    slope = (slopes / or_one(root) @ columns.T)[None]
    left = diagonal - np.sum(white**2, axis=1)
    losses, chosen = np.array([null.loss]), np.zeros((1, 0), int)
    floor, count = floors(diagonal), width(problem)
    for _ in range(units.count):
        gains = np.einsum("bmd,bmd->bd", slope, slope) / np.maximum(left, floor) / 2
        gains[left <= floor] = 0
        if not gains.max() > problem.noise(0):
            return
        parent, unit, chosen = _best_distinct(gains - losses[:, None], chosen, count)
        yield chosen[0]
        each, white = np.arange(unit.size), white[parent]
        row = columns[unit] @ columns.T - (white[each, :, unit][:, None] @ white)[:, 0]
        pivot = np.sqrt(np.maximum(left[parent, unit], floor[unit]))[:, None]
        row /= pivot
        losses = losses[parent] - gains[parent, unit]
        white_slope = slope[parent, :, unit] / pivot
        slope = slope[parent] - row[:, None] * white_slope[..., None]
        left = left[parent] - row * row
        left[each[:, None], chosen] = 0
        white = np.concatenate([white, row[:, None]], axis=1)


def _best_distinct(
    scores: np.ndarray, chosen: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best additions that give distinct supports: parents, units and supports."""
    found: dict[tuple[int, ...], tuple[int, int]] = {}
    parents = chosen.tolist()
    # A support can be reached from several parents, so more are looked at than kept.
    for index in largest(scores.ravel(), 3 * count).tolist():
        parent, unit = divmod(index, scores.shape[1])
        if unit not in parents[parent]:
            found.setdefault(tuple(sorted([*parents[parent], unit])), (parent, unit))
        if len(found) == count:
            break
    parent_of, unit_of = np.array(list(found.values())).T
    return parent_of, unit_of, np.array(list(found))
