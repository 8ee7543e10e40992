"""The columns that `curves` and `interactions` add to a model's own."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from jsp._matrices import Dense, Joined, Matrix, Pairs
from jsp._tables import curves
from jsp._tables.curves import Shape

# The order of a function of a column. Its bends have the orders from 1 up.
# `_TAMED` stands for `LINE` beside a bend.
_TAMED, BELOW, ABOVE, LINE = range(-3, 1)
NONE = -1  # In place of the second column, for a function of one.
_ORDERS = curves.MOST_KNOTS + 2


class Terms(TypedDict):
    """Added columns. Each is a function of an own column, or the product of two.

    Attributes:
        columns: (2, added). The two factors' own columns. The second may be `NONE`.
        orders: (2, added). `LINE` is the column less its centre. `BELOW` and `ABOVE`
            are its excess over its limits.
        shapes: What was learnt of each own column that is in use.
    """

    columns: np.ndarray
    orders: np.ndarray
    shapes: dict[int, Shape]


def none() -> Terms:
    """The terms of a model that was offered some, and stayed linear."""
    empty = np.zeros((2, 0), int)
    return Terms(columns=empty, orders=empty, shapes={})


def expanded(X: Matrix, terms: Terms | None) -> Matrix:
    """The own columns, cut off at their limits, and then the added ones."""
    if terms is None or not terms["shapes"]:
        return X
    (n, d), shapes = X.shape, terms["shapes"]
    raw = dict(zip(shapes, X.columns(np.array(list(shapes), int)), strict=True))
    cut = [j for j, shape in shapes.items() if np.isfinite(shape["limits"]).any()]
    if cut:
        others = np.setdiff1d(np.arange(d), cut)
        clipped = Dense(np.array([raw[j].clip(*shapes[j]["limits"]) for j in cut]))
        X = Joined.of([X.subset(others), clipped], [others, np.array(cut)])
    orders = terms["orders"]
    orders = np.where((orders == LINE) & (orders[::-1] > LINE), _TAMED, orders)
    keys = terms["columns"] * _ORDERS + (orders - _TAMED)
    singles = np.count_nonzero(terms["columns"][1] == NONE)
    factors, places = np.unique(keys[:, singles:], return_inverse=True)
    left, right = np.sort(places.reshape(2, -1).astype(np.int32), axis=0)
    parts = [
        X,
        Dense(_functions(raw, shapes, keys[0, :singles], n)),
        Pairs(_functions(raw, shapes, factors, n, True), left, right),
    ]
    edges = np.cumsum([0, *(part.shape[1] for part in parts)])
    return Joined.of(parts, list(map(np.arange, edges, edges[1:])))


def _functions(
    raw: dict[int, np.ndarray],
    shapes: dict[int, Shape],
    keys: np.ndarray,
    rows: int,
    paired: bool = False,
) -> np.ndarray:
    """The functions with these keys, as rows. A missing value gets 0, their mean.

    A surface is flat past the outer knots, where a product of two tails would explode.
    """
    columns, orders = np.divmod(keys, _ORDERS)
    block = np.empty((keys.size, rows))
    for j in np.unique(columns).tolist():
        shape, x = shapes[j], np.nan_to_num(raw[j], nan=shapes[j]["centre"])
        (low, high), knots = shape["limits"], shape["knots"]
        inside = x.clip(low, high)
        tamed = inside.clip(knots[0], knots[-1]) if knots.size else inside
        excesses = (x - low).clip(max=0), (x - high).clip(min=0)
        table = np.array([tamed - shape["centre"], *excesses, inside - shape["centre"]])
        if knots.size:
            bends = curves.evaluated(
                knots, shape["values"], tamed if paired else inside
            )
            table = np.vstack([table, bends])
        block[columns == j] = table[orders[columns == j]] * ~np.isnan(raw[j])
    return block


def ends(sources: np.ndarray, terms: Terms | None) -> np.ndarray:
    """Each coefficient's two columns of X, from the own coefficients' `sources`."""
    own = np.broadcast_to(sources, (2, sources.size))
    if terms is None:
        return own
    added = terms["columns"]
    return np.hstack([own, sources[np.where(added == NONE, added[0], added)]])


def bent(count: int, terms: Terms | None) -> np.ndarray:
    """A mask of the `count` coefficients: those of a bend, alone or in a pair."""
    added = np.zeros(0, bool) if terms is None else terms["orders"].max(axis=0) > LINE
    return np.pad(added, (count - added.size, 0))


def plain(count: int, terms: Terms | None) -> np.ndarray:
    """A mask of the `count` coefficients: those of own columns and their products."""
    added = (
        np.zeros(0, bool) if terms is None else (terms["orders"] != LINE).any(axis=0)
    )
    return ~np.pad(added, (count - added.size, 0))


def kept(terms: Terms, added: np.ndarray, own: np.ndarray) -> Terms:
    """Some of the added columns, for a model with only the sorted `own` columns."""
    columns = terms["columns"][:, added]
    used = set(columns.ravel().tolist())
    shapes = {
        int(own.searchsorted(j)): shape
        for j, shape in terms["shapes"].items()
        if j in used or (np.isfinite(shape["limits"]).any() and j in own)
    }
    columns = np.where(columns == NONE, NONE, own.searchsorted(columns))
    return Terms(columns=columns, orders=terms["orders"][:, added], shapes=shapes)


def names(terms: Terms, own: Sequence[str]) -> list[str]:
    """A name for each added column, from those of the own columns."""

    def name(column: int, order: int) -> str:
        if order == LINE:
            return own[column]
        if order > LINE:
            return f"{own[column]} (bend {order})"
        return f"{own[column]} (outlying {'below' if order == BELOW else 'above'})"

    rows = zip(*terms["columns"].tolist(), *terms["orders"].tolist(), strict=True)
    return [
        name(a, i) if b == NONE else f"{name(a, i)}:{name(b, j)}" for a, b, i, j in rows
    ]
