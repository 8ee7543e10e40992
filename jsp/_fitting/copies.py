"""Finding columns that are copies, whatever their units, or nearly collinear.

Under a ridge two copies fit better than one, so the search must see only one. Nearly
equal columns may help only through their difference, which no single move finds.
"""

from typing import NamedTuple

import numpy as np

from jsp._fitting.moments import EXTREME
from jsp._fitting.task import Settings
from jsp._matrices import Matrix, chunks

_PROBES = 8
# In standard deviations: the least difference that the probes can show, and the least
# of which a Hessian keeps half the digits.
_FINEST, _TWINS = 1e-11, 1e-4
_CLOSE = 0.03  # In standard deviations: a correlation of 0.9995.
_CELL = 0.3  # The width of a grid cell in `close_pairs`, enough to split few pairs.
_TRIES = 3


class Resemblance(NamedTuple):
    """The columns that are close to another.

    Attributes:
        suspects: The indices of the columns.
        prints: The suspects' products with the probes, as rows.
        tolerance: The difference between two prints that each one's rounding explains.
        collinear: The suspects in pairs that are close but not copies.
        twins: The closest of those pairs, as rows.
    """

    suspects: np.ndarray
    prints: np.ndarray
    tolerance: np.ndarray
    collinear: np.ndarray
    twins: np.ndarray


def probes_for(shares: np.ndarray, centred: bool) -> np.ndarray:
    """Random rows, whose products with two columns differ about as much as those do."""
    normal = np.random.default_rng(0).standard_normal((_PROBES, shares.size))
    probes = np.sqrt(shares) * normal
    if centred:  # Sparse columns are stored uncentred, so the probes are centred.
        probes -= probes.sum(axis=1, keepdims=True) * shares
    return probes


def resemblance(
    design: Matrix,
    varied: np.ndarray,
    shares: np.ndarray,
    centred: bool,
    rounding: np.ndarray,
    bulk: np.ndarray,
) -> Resemblance:
    """The close standardised columns. `rounding` and `bulk` are as in `Problem`."""
    probes = probes_for(shares, centred)
    pairs = close_pairs(design.correlate(probes).T, varied)
    if not pairs.size:
        return Resemblance(pairs[0], pairs.T, pairs[0], pairs[0], pairs.T)
    suspects, position = np.unique(pairs, return_inverse=True)
    # A pass over X has too few digits, so the suspects are measured again in float64.
    prints = np.empty((suspects.size, _PROBES))
    for at in chunks(suspects.size, shares.size):
        block = design.columns(suspects[at])
        # Columns that share an extreme row would look alike, so arcsinh shrinks it.
        extreme = bulk[suspects[at]] < EXTREME
        block[extreme] = np.arcsinh(block[extreme] / bulk[suspects[at][extreme], None])
        block -= (block @ shares)[:, None] * centred
        prints[at] = block @ probes.T / np.sqrt(block**2 @ shares)[:, None]
    tolerance = np.maximum(rounding[suspects], _FINEST)
    first, second = position.reshape(pairs.shape)
    gaps = np.abs(np.abs(prints[first]) - np.abs(prints[second])).max(axis=1)
    differ = gaps > np.maximum(tolerance[first], tolerance[second])
    twins = np.unique(np.sort(pairs.T[differ & (gaps < _TWINS)]), axis=0)
    return Resemblance(suspects, prints, tolerance, np.unique(pairs[:, differ]), twins)


def close_pairs(prints: np.ndarray, varied: np.ndarray) -> np.ndarray:
    """The pairs of close columns, as (2, pairs), from their products with the probes.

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


def originals(close: Resemblance, settings: Settings) -> np.ndarray:
    """For each column, the lowest index among the column and its copies."""
    among, prints, tolerance, *_ = close
    original = np.arange(settings.unit_of.size)
    if not among.size:
        return original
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
        allowed = np.maximum(tolerance[members], np.roll(tolerance[members], 1))
        apart = np.diff(values[members], prepend=-np.inf) > allowed
        cluster = np.cumsum(apart | (np.diff(cluster, prepend=-1) != 0))
        shared = np.bincount(cluster)[cluster] > 1
        members, cluster = members[shared], cluster[shared]
    lowest = np.full(cluster.max(initial=0) + 1, original.size)
    np.minimum.at(lowest, cluster, among[members])
    original[among[members]] = lowest[cluster]
    return original


def usable(varied: np.ndarray, original: np.ndarray, settings: Settings) -> np.ndarray:
    """A mask of the columns that are neither constant nor spare copies."""
    if np.array_equal(original, np.arange(original.size)):
        return varied
    # A group keeps a column that another group has too: either may be left out.
    forced = settings.forced
    grouped = np.bincount(settings.parts)[settings.parts] > 1
    home = np.where(grouped & ~forced, settings.parts + 1, 0)
    first = np.zeros(varied.size, bool)
    key = 2 * (home * varied.size + original) + forced
    first[np.unique(key, return_index=True)[1]] = True
    redundant = ~forced & np.isin(original, original[forced])
    return varied & first & ~redundant
