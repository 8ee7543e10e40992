"""Finding columns that are copies, whatever their units, or nearly collinear.

Under a ridge two copies fit better than one, so the search must see only one. Nearly
equal columns may help only through their difference, which no single move finds.
"""

from typing import NamedTuple

import numpy as np

from jsp._fitting.designs import BLOCK, Design
from jsp._fitting.task import Settings

_PROBES = 8
_TOLERANCE = 1e-6  # In standard deviations: about what float32 can tell apart.
_CLOSE = 0.03  # In standard deviations: a correlation of 0.9995.
_CELL = 0.3  # Of the grid on which close pairs meet: wide enough to split few of them.
_TRIES = 3


class Copies(NamedTuple):
    """Which columns repeat others.

    Attributes:
        usable: A mask of the columns that are neither constant nor spare copies.
        original: For each column, the first of which it is a copy, or else itself.
        collinear: The indices of the columns that nearly equal another.
    """

    usable: np.ndarray
    original: np.ndarray
    collinear: np.ndarray


def find(
    design: Design, varied: np.ndarray, shares: np.ndarray, settings: Settings
) -> Copies:
    # Products with random vectors differ by about as much as the columns do.
    normal = np.random.default_rng(0).standard_normal((_PROBES, shares.size))
    probes = np.sqrt(shares) * normal
    if settings.centred:  # Sparse columns are not.
        probes -= probes.sum(axis=1, keepdims=True) * shares
    prints = design.correlate(probes).T
    pairs = close_pairs(prints, varied)
    if not pairs.size:
        return Copies(varied, np.arange(varied.size), pairs[0])
    suspects, position = np.unique(pairs, return_inverse=True)
    prints = prints[suspects].astype(float)
    if design.dtype != float:  # A pass in float32 blurs the copies by `_TOLERANCE`.
        step = max(BLOCK // shares.size, 1)
        for i in range(0, suspects.size, step):
            block = design.columns(suspects[i : i + step])
            block -= (block @ shares)[:, None] * settings.centred
            prints[i : i + step] = (
                block @ probes.T / np.sqrt(block**2 @ shares)[:, None]
            )
    original = originals(prints, suspects, settings)
    collinear = nearly_equal(pairs, prints[position.reshape(pairs.shape)])
    return Copies(
        usable(varied, original, settings), original, np.unique(original[collinear])
    )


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
    """The columns worth offering to the search."""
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
