"""Finding columns that are copies of each other, whatever their units.

Under a ridge two copies fit better than one, so the solver must see only one.
"""

import numpy as np

from jsp.estimators._data.task import Settings

_PROBES = 8
_TOLERANCE = 1e-6  # In standard deviations: about what float32 can tell apart.


def probes(shares: np.ndarray) -> np.ndarray:
    """Random vectors. Products with them differ by about as much as the columns do."""
    normal = np.random.default_rng(0).standard_normal((shares.size, _PROBES))
    return np.sqrt(shares)[:, None] * normal


def usable(
    scale: np.ndarray, prints: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """The columns worth offering to the solver, and each column's original."""
    varied, forced = scale > 0, settings.forced
    # Under a sign constraint, x and −x can do different things.
    original = _originals(prints if settings.positive else np.abs(prints), varied)
    # A group keeps a column that another group has too: either may be left out.
    grouped = np.bincount(settings.unit_of)[settings.unit_of] > 1
    home = np.where(grouped & ~forced, settings.unit_of + 1, 0)
    first = np.zeros(scale.size, bool)
    key = 2 * (home * scale.size + original) + forced
    first[np.unique(key, return_index=True)[1]] = True
    redundant = ~forced & np.isin(original, original[forced])
    return varied & first & ~redundant, original


def _originals(prints: np.ndarray, varied: np.ndarray) -> np.ndarray:
    """Split the columns by one product after another; those never parted are copies."""
    original, members = np.arange(len(prints)), np.flatnonzero(varied)
    cluster = np.zeros(members.size, int)
    for values in prints.T:
        order = np.lexsort((values[members], cluster))
        members, cluster = members[order], cluster[order]
        apart = np.diff(values[members], prepend=-np.inf) > _TOLERANCE
        cluster = np.cumsum(apart | (np.diff(cluster, prepend=-1) != 0))
        shared = np.bincount(cluster)[cluster] > 1
        members, cluster = members[shared], cluster[shared]
    lowest = np.full(cluster.max(initial=0) + 1, len(prints))
    np.minimum.at(lowest, cluster, members)
    original[members] = lowest[cluster]
    return original
