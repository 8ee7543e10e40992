"""The forest plot of a `SelectionInference`, with its numbers in units that compare."""

import numbers
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from jsp._matrices import Matrix
from jsp._tables import summary

_MOST_DRAWN = 30  # Past this many terms, only the notable ones are drawn.
_LINE = 70  # The characters in a line of the note under the plot.


def jumps(X: Matrix, terms: np.ndarray) -> np.ndarray:
    """For each term, the distance between its two values, or NaN if it has more."""
    found = np.full(terms.size, np.nan)
    for i, term in enumerate(terms):
        column = X.columns(term[None])
        values = np.unique(column[~np.isnan(column)])
        if values.size == 2:
            found[i] = values[1] - values[0]
    return found


def draw(inference: Any, per: Mapping[str, float] | None, ax: Any) -> Any:
    from jsp.plots import _drawing, forest  # Needs an extra of its own.

    table, ratio = dict(inference._table), inference.estimator_._ratio
    table["unit"], table["name"] = _units(inference, {} if per is None else per)
    notable = (table["frequency"] > 0) | (table["p_value"] < 1 - inference._level)
    shown = notable | (notable.size <= _MOST_DRAWN)
    if not shown.any():
        raise ValueError("no column was forced or chosen, so there is none to draw")
    bounded = np.isfinite(table["lower"]) | np.isfinite(table["upper"])
    rows = {name: values[shown & bounded] for name, values in table.items()}
    values = [rows[name] * rows["unit"] for name in ("coefficient", "lower", "upper")]
    with np.errstate(over="ignore"):
        drawn = np.exp(values) if ratio else values
    ax = forest(rows["name"].tolist(), *drawn, log=bool(ratio), ax=ax)
    if 0 < (forced := rows["forced"].sum()) < rows["name"].size:
        ax.axhline(forced - 0.5, color="0.6", linewidth=0.8)
    level = f"{100 * inference._level:g}%"
    ax.set_xlabel(f"{ratio or 'coefficient'}, with its {level} interval")
    if (apart := shown & ~bounded).any():
        _drawing.note(
            ax, _without_intervals(table["term"][apart], table["note"][apart])
        )
    return ax


def _units(inference: Any, per: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """The change in each term whose effect is drawn, and a label that says so."""
    table, model = inference._table, inference.estimator_
    terms, factors = table["term"].tolist(), summary.factors(model)
    columns = table["column"].tolist()
    _check_per(per, [name for name in columns if name not in factors])
    spreads = dict(zip(model.coef_names_, model._spreads, strict=True))
    # An inference that was stored without its jumps is drawn in the columns' own units.
    own = np.ones(len(terms)) if inference._jumps is None else inference._jumps
    blank, found = [""] * len(terms), []
    extras = (table.get(name, blank) for name in ("reference", "allele"))
    for term, column, jump, reference, allele in zip(
        terms, columns, own, *extras, strict=True
    ):
        if column in per:
            found.append((per[column], f"{term}, per {_number(per[column])}"))
        elif column in factors:
            found.append((1, f"{term} vs {reference}" if reference else term))
        elif allele:
            found.append((1, f"{term}, per {allele} allele"))
        elif np.isnan(jump):
            found.append(
                (spreads[term], f"{term}, per SD ({_number(spreads[term], 3)})")
            )
        else:
            found.append((jump, term if jump == 1 else f"{term}, per {_number(jump)}"))
    return np.array([f[0] for f in found], float), np.array([f[1] for f in found], str)


def _check_per(per: Any, listed: list[str]) -> None:
    if not isinstance(per, Mapping):
        raise TypeError(f"per must be a dict, such as {{'age': 10}}, got {per!r}")
    for name, unit in per.items():
        if name not in listed:
            raise ValueError(
                f"per names {name!r}, which is not among the summary's columns of "
                f"numbers: {summary.listed(listed)}"
            )
        if not (isinstance(unit, numbers.Real) and 0 < float(unit) < np.inf):
            raise ValueError(f"per[{name!r}] must be a positive number, got {unit!r}")


def _number(value: float, digits: int = 6) -> str:
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def _without_intervals(terms: np.ndarray, reasons: np.ndarray) -> str:
    lines = (
        f"No interval ({reason}): {', '.join(terms[reasons == reason])}"
        for reason in dict.fromkeys(reasons.tolist())
    )
    return "\n".join(textwrap.fill(line, _LINE) for line in lines)
