"""Finding columns that are copies, whatever their units, or nearly collinear.

Under a ridge two copies fit better than one, so the solver must see only one. Nearly
collinear columns differ by less than a Hessian in float32 can show.
"""

from typing import Any

import numpy as np

from jsp.estimators._data import moments
from jsp.estimators._data.task import Settings

_PROBES = 8
_TOLERANCE = 1e-6  # In standard deviations: about what float32 can tell apart.
_CLOSE = 0.01  # In standard deviations. Its square is a thousand roundings of float32.
_CELL = 0.1  # Of the grid on which close pairs meet: wide enough to split few of them.
_TRIES = 4
_SAMPLED = 2048, 256  # The most rows and columns whose whole Gram matrix is examined.
_SINGULAR = 1e-13  # A smaller eigenvalue is an exact dependence, such as a factor's.


def probes(shares: np.ndarray) -> np.ndarray:
    """Random vectors. Products with them differ by about as much as the columns do."""
    normal = np.random.default_rng(0).standard_normal((shares.size, _PROBES))
    return np.sqrt(shares)[:, None] * normal


def close_pairs(prints: np.ndarray, varied: np.ndarray) -> np.ndarray:
    """As (2, pairs), from the columns' products with the probes.

    Sorted along one probe within a grid over two others, such columns are neighbours.
    """
    members = np.flatnonzero(varied)
    sizes, pairs = np.abs(prints[members]), []
    for i in range(0, 2 * _TRIES, 2):
        cells = np.floor(sizes[:, i : i + 2] / _CELL) @ [1e4, 1e2]
        order = np.argsort(cells + sizes[:, i - 1])
        near = np.flatnonzero(np.abs(np.diff(sizes[order, i - 2])) < 3 * _CLOSE)
        pair = np.array([order[near], order[near + 1]])
        gaps = np.square(sizes[pair[0]] - sizes[pair[1]]).mean(axis=1)
        pairs.append(members[pair[:, gaps < _CLOSE**2]])
    return np.hstack(pairs)


def originals(prints: np.ndarray, among: np.ndarray, settings: Settings) -> np.ndarray:
    """For each column, the first of which it is a copy. `prints` are for `among`."""
    # Under a sign constraint, x and −x can do different things.
    prints = np.abs(prints) if settings.bounds is None else prints
    for bound in settings.lower, settings.upper:
        if bound is not None:  # A copy can add to a coefficient that is held back.
            held = np.isfinite(bound[among]) & (bound[among] != 0)
            kind = np.where(held, 2 + among, bound[among] == 0)
            prints = np.column_stack([prints, kind])
    # Split the columns by one product after another; those never parted are copies.
    members, cluster = np.arange(among.size), np.zeros(among.size, int)
    for values in prints.T:
        order = np.lexsort((values[members], cluster))
        members, cluster = members[order], cluster[order]
        apart = np.diff(values[members], prepend=-np.inf) > _TOLERANCE
        cluster = np.cumsum(apart | (np.diff(cluster, prepend=-1) != 0))
        shared = np.bincount(cluster)[cluster] > 1
        members, cluster = members[shared], cluster[shared]
    original = np.arange(settings.unit_of.size)
    lowest = np.full(cluster.max(initial=0) + 1, original.size)
    np.minimum.at(lowest, cluster, among[members])
    original[among[members]] = lowest[cluster]
    return original


def usable(varied: np.ndarray, original: np.ndarray, settings: Settings) -> np.ndarray:
    """The columns worth offering to the solver."""
    if np.array_equal(original, np.arange(original.size)):
        return varied
    # A group keeps a column that another group has too: either may be left out.
    forced = settings.forced
    grouped = np.bincount(settings.unit_of)[settings.unit_of] > 1
    home = np.where(grouped & ~forced, settings.unit_of + 1, 0)
    first = np.zeros(varied.size, bool)
    key = 2 * (home * varied.size + original) + forced
    first[np.unique(key, return_index=True)[1]] = True
    redundant = ~forced & np.isin(original, original[forced])
    return varied & first & ~redundant


def nearly_equal(pairs: np.ndarray, prints: np.ndarray) -> np.ndarray:
    """The columns in pairs that are not copies. `prints` has the shape of `pairs`."""
    gaps = np.abs(np.abs(prints[0]) - np.abs(prints[1])).max(axis=1, initial=0)
    return np.unique(pairs[:, gaps > _TOLERANCE])


def nearly_dependent(X: Any, among: np.ndarray, centred: bool) -> np.ndarray:
    """In a narrow table, the columns that the others explain all but `_CLOSE` of."""
    n = X.shape[0]
    if not 1 < among.size <= min(_SAMPLED[1], n // 2):
        return among[:0]
    rows = X[:: -(-n // _SAMPLED[0])][:, among]
    shares = np.full(rows.shape[0], 1 / rows.shape[0])
    block = moments.exactly(rows, shares, centred)[0]
    values, vectors = np.linalg.eigh(block @ block.T * shares[0])
    real = values > _SINGULAR * values[-1]
    return among[vectors[:, real] ** 2 @ (1 / values[real]) > _CLOSE**-2]
