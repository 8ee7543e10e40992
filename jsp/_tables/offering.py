"""Which curves and pairs a table offers, and which units each of them needs."""

import dataclasses

import numpy as np

from jsp._fitting import copies, moments
from jsp._fitting.hierarchy import MAIN, PAIR, REFINEMENT, Hierarchy
from jsp._fitting.task import Sample, Settings
from jsp._matrices import Matrix
from jsp._tables import curves
from jsp._tables.curves import Shape
from jsp._tables.terms import ABOVE, BELOW, LINE, NONE, Terms

# A curve's parts end at these bends, and at its last. Each part needs the one before.
_CURVE_PARTS = 2, 5
_SURFACE_BENDS = 3  # A surface has a part for each of so many bends of its columns.
_FEWEST_ROWS = 5  # A pair must rest on this many rows beyond its main effects.
MOST_PAIRS = 2**21
MOST_SURFACE_COLUMNS = 2**14  # With more, pairs are only products.
MOST_ENTRIES = 2**27  # Of the dense columns from which curves and pairs are made.


def offered(sample: Sample, settings: Settings, curved: bool, paired: bool) -> Terms:
    """The columns to add to X.

    A column with bounds stays a line and has no pairs, so that its bounds hold.
    """
    X, weights, count = sample.X, sample.repeats, float(sample.repeats.sum())
    free = np.ones(X.shape[1], bool)
    if settings.bounds is not None:
        free = np.isinf(settings.bounds).all(axis=0)
    free[settings.absorbed] = False
    own = np.flatnonzero(free)
    _check_size(X.shape[0], own.size, curved, paired)
    own = own[_are_distinct(X.subset(own), sample, settings)] if own.size else own
    shapes, block = {}, X.columns(own)
    known = ~np.isnan(block) & (sample.shares > 0)
    for j, column, rows in zip(own.tolist(), block, known, strict=True):
        x, shares = column[rows], weights[rows] / weights.sum()
        if curved:
            shapes[j] = curves.learn(x, shares, count * shares.sum())
        else:
            shapes[j] = curves.straight(float(np.average(x, weights=shares)))
    columns, orders = _singles(shapes)
    if paired:
        # Two levels of one factor never meet, so they are left out here too.
        supported = _supported(block, known, weights)
        pairs = own.astype(np.int32)[np.array(np.nonzero(np.triu(supported, 1)))]
        pairs, stages = _surfaces(pairs, shapes)
        columns, orders = np.hstack([columns, pairs]), np.hstack([orders, stages])
    return Terms(columns=columns, orders=orders, shapes=shapes)


def _check_size(rows: int, columns: int, curved: bool, paired: bool) -> None:
    if paired and (pairs := columns * (columns - 1) // 2) > MOST_PAIRS:
        raise ValueError(
            f"interactions=True can search {MOST_PAIRS:,} pairs, but the {columns:,} "
            f"numbers and levels of X make {pairs:,}. Choose columns first, as with "
            "SupportSelector"
        )
    most = MOST_ENTRIES // (curves.MOST_KNOTS if curved else 1)
    if rows * columns > most:
        raise ValueError(
            f"{'curves' if curved else 'interactions'}=True takes an X of up to "
            f"{most:,} entries, but it has {rows:,} rows of {columns:,} numbers and "
            "levels. Choose columns first, as with SupportSelector"
        )


def _are_distinct(X: Matrix, sample: Sample, settings: Settings) -> np.ndarray:
    """A mask of the columns that are not constant, nor copies of an earlier one."""
    used, count = np.flatnonzero(sample.shares), X.shape[1]
    shares = sample.shares[used]
    design, (centre, scale, _, bulk) = moments.standardised(X.take(used), shares, True)
    rounding = moments.rounding(X, centre, scale)
    close = copies.resemblance(design, scale > 0, shares, True, rounding, bulk)
    original = copies.originals(close, settings.unbounded())[:count]
    return (scale > 0) & (original == np.arange(count))


def _singles(shapes: dict[int, Shape]) -> tuple[np.ndarray, np.ndarray]:
    """The columns and orders of the excesses, which go with lines, and the bends."""
    found = [
        ((j, NONE), (order, LINE))
        for j, shape in shapes.items()
        for order in [
            *np.array([BELOW, ABOVE])[np.isfinite(shape["limits"])],
            *range(1, shape["values"].shape[1] + 1),
        ]
    ]
    found.sort(key=lambda each: each[1][0] > LINE)
    columns, orders = np.array(found, np.int32).reshape(-1, 2, 2).transpose(1, 2, 0)
    return columns, orders.astype(np.int8)


def _supported(block: np.ndarray, known: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A mask over pairs of columns: those whose product rests on enough rows.

    Both columns must differ from their commonest values in enough of the `known` rows.
    Beside a column of two values, the other must differ at each of them.
    """
    unusual, two_valued = np.zeros(block.shape, np.float32), np.zeros(len(block), bool)
    shares, least = weights / weights.sum(), _FEWEST_ROWS - 1e-3
    for i, rows in enumerate(known):
        values, codes = np.unique(block[i, rows], return_inverse=True)
        unusual[i, rows] = codes != np.bincount(codes, shares[rows]).round(9).argmax()
        two_valued[i] = values.size == 2
    both = (unusual * weights.astype(np.float32)) @ unusual.T
    alone = both.diagonal()[:, None] - both
    neither = weights.sum() - both - alone - alone.T
    enough = (alone >= least) | ~two_valued
    fourth = (neither >= least) | ~np.outer(two_valued, two_valued)
    return (both >= least) & enough & enough.T & fourth


def _surfaces(
    pairs: np.ndarray, shapes: dict[int, Shape]
) -> tuple[np.ndarray, np.ndarray]:
    """The columns and orders of the pairs' products, and of their bends' if few."""
    bends = np.zeros(max(shapes, default=0) + 1, int)
    bends[list(shapes)] = [shape["values"].shape[1] for shape in shapes.values()]
    for most in range(_SURFACE_BENDS, 0, -1):
        counts = 1 + np.minimum(bends, most)[pairs]
        if counts.prod(axis=0).sum() <= MOST_SURFACE_COLUMNS:
            grid = np.indices((most + 1, most + 1), np.int8).reshape(2, -1)
            pair, at = np.nonzero((grid[:, None] < counts[..., None]).all(axis=0))
            return pairs[:, pair], grid[:, at]
    return pairs, np.zeros(pairs.shape, np.int8)


def extended(settings: Settings, terms: Terms, sources: np.ndarray) -> Settings:
    """The settings for X with the added columns, and the hierarchy of all its parts."""
    unit_of, mains = settings.unit_of, int(settings.unit_of.max()) + 1
    (first, second), orders = terms["columns"], terms["orders"]
    single, excess = second == NONE, orders[0] < LINE
    stages = np.where(
        single, 1 + np.searchsorted(_CURVE_PARTS, orders[0]), orders.max(axis=0)
    )
    # Parts are sorted by term and then by stage, so each needs the one before.
    term = sources[first] * (sources.size + 1) + np.where(
        single, 0, sources[second] + 1
    )
    _, firsts, part = np.unique(
        (term * curves.MOST_KNOTS + stages)[~excess], True, True
    )
    firsts = np.flatnonzero(~excess)[firsts]
    labels = mains + np.arange(firsts.size)
    is_pair, opens = stages[firsts] == 0, np.diff(term[firsts], prepend=-1) != 0
    given = settings.hierarchy
    needs = [
        np.zeros((2, 0), int) if given is None else given.needs.nonzero(),
        [labels, np.where(opens, unit_of[first[firsts]], labels - 1)],
        [labels[is_pair], unit_of[second[firsts[is_pair]]]],
    ]
    kinds = np.append(np.full(mains, MAIN), np.where(is_pair, PAIR, REFINEMENT))

    # A curve joins its line's unit, unless that is forced and the curve is not.
    apart = opens & (is_pair | settings.forced[first[firsts]])
    units = (mains + apart.cumsum() - 1)[part]
    joins = single & ~settings.forced[first]
    added_units, added_parts = unit_of[first], unit_of[first]
    added_parts[~excess] = mains + part
    added_units[~excess] = np.where(joins[~excess], added_units[~excess], units)

    def padded(values: np.ndarray | None, other: float) -> np.ndarray | None:
        return None if values is None else np.append(values, np.full(first.size, other))

    return dataclasses.replace(
        settings,
        unit_of=np.append(unit_of, added_units),
        part_of=np.append(unit_of, added_parts),
        forced=np.append(settings.forced, excess & settings.forced[first]),
        surfaces=np.pad(~single & (stages > 0), (unit_of.size, 0)),
        lower=padded(settings.lower, -np.inf),
        upper=padded(settings.upper, np.inf),
        calls=np.pad(np.broadcast_to(settings.calls, unit_of.shape), (0, first.size)),
        hierarchy=Hierarchy.flat(kinds.astype(np.int8)).linked(*np.hstack(needs)),
    )
