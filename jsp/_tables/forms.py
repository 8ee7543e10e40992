"""What a summary says of curves and pairs."""

from typing import Any

import numpy as np

from jsp._tables import cells, terms

BENT = "curve", "surface"


def of(model: Any, rows: np.ndarray) -> np.ndarray:
    """What the model has made of the terms to which these coefficients belong."""
    first, second = model._ends()
    keys = first * model.n_features_in_ + second
    used = np.atleast_2d(model.coef_).any(axis=0)
    bends = np.isin(keys[rows], keys[used & terms.bent(used.size, model._terms)])
    levelled = [i for i, own in enumerate(model._codings or []) if own["levels"]]
    single = np.where(np.isin(first[rows], levelled), "levels", "line")
    is_pair = first[rows] != second[rows]
    return np.select(
        [bends & is_pair, bends, is_pair], ["surface", "curve", "product"], single
    )


def one_row_for_each_curve(
    model: Any, table: dict[str, Any], rows: np.ndarray
) -> dict[str, Any]:
    """The table with each term's form, and without the bends' coefficients."""
    form = of(model, rows)
    whole = np.isin(form, BENT)
    kept = terms.plain(model.coef_.shape[-1], model._terms)[rows]
    firsts = np.unique(model._ends()[:, rows], axis=1, return_index=True)[1]
    kept &= ~whole | np.isin(np.arange(rows.size), firsts)
    table["term"] = np.where(whole[:, None], table["column"], table["term"])
    for name in {"coefficient", "standardised", "ratio"} & set(table):
        table[name] = np.where(whole[:, None], np.nan, table[name])
    table = (
        {name: table[name] for name in ("column", "term")}
        | {"form": form[:, None]}
        | table
    )
    return {k: v if v.ndim == 1 else v[kept] for k, v in table.items()}


def outlying_notes(model: Any) -> dict[int, str]:
    """For each chosen number that is cut off, a note that says where."""
    notes, shapes = {}, {} if model._terms is None else model._terms["shapes"]
    for own in shapes.keys() & model._effects["term"].tolist():
        limits = zip(("below", "above"), shapes[own]["limits"], strict=True)
        sides = [
            f"{side} {_shown(model, own, x)}" for side, x in limits if np.isfinite(x)
        ]
        if sides:
            notes[own] = f"outlying rows {' and '.join(sides)} have their own slope"
    return notes


def _shown(model: Any, own: int, value: float) -> str:
    codings = model._codings
    if codings and codings[model._own_sources()[own]]["kind"] == cells.DATE:
        return str(np.datetime64(int(value), "D"))
    return f"{value:.6g}"
