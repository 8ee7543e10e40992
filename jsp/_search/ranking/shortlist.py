"""The units of a very wide X that are worth ranking.

Elimination from all the columns takes about a hundred passes over X. With far more
columns than are wanted, its first stages only repeat what the slopes say in two.
"""

import dataclasses

import numpy as np

from jsp._fitting.problem import Fit, Problem
from jsp._matrices import Dense, Joined
from jsp._search.numpy import screen
from jsp._search.numpy.forward import Forward
from jsp._search.numpy.gram import Gram

_LARGE = 2**25  # The entries of X from which a ranking would take many seconds.
_FEWEST, _ROOM = 1024, 4  # A shortlist has so many units, and so many for each wanted.
_SCOUTED = 32  # The size of the model whose slopes fill the second part of a shortlist.


def is_large(problem: Problem) -> bool:
    """Whether X is large and dense, however it is stored, and far wider than a list."""
    (n, d), design = problem.design.shape, problem.design
    is_dense = design.stored > max(_LARGE, n * d // 2)
    return is_dense and problem.units.count > 2 * _FEWEST


def length(problem: Problem, size: int) -> int:
    """The units on the shortlist for a model of that size. Many sizes share a list."""
    count = _FEWEST if is_large(problem) else problem.units.count
    while count < min(_ROOM * size, problem.units.count):
        count *= _ROOM
    return count if 2 * count < problem.units.count else problem.units.count


def steepest(problem: Problem, count: int) -> np.ndarray:
    """`count` units: the steepest with no model, and then those that a model uncovers.

    A few strong effects, or a neighbour of the opposite sign, can hide a unit at first.
    """
    units, plain = problem.units, Gram(problem)
    if count == units.count:
        return np.arange(count)

    def ranked(fit: Fit) -> np.ndarray:
        return screen.quick_scores(problem, plain, fit) / units.widths

    first = screen.largest(ranked(problem.null), count // 2)
    scores = ranked(_forward_among(problem, np.sort(first)))
    scores[first] = np.inf
    return units.closed(np.sort(screen.largest(scores, count)))


def _forward_among(problem: Problem, among: np.ndarray) -> Fit:
    """Forward selection's model on some units, with no pass over the others."""
    units, design = problem.units, problem.design
    columns = units.columns[units.positions(among)]
    held = np.union1d(columns, units.forced)
    order = np.full(design.shape[1], held.size)
    order[held] = np.arange(held.size)
    blank = Dense(np.zeros((1, design.shape[0]), design.dtype))
    narrow = dataclasses.replace(
        problem,
        design=Joined((design.decoded(held), blank), order),
        units=units.among(among),
    )
    return Forward(narrow, Gram(narrow)).fit(_SCOUTED)
