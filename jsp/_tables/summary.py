"""The table of a fitted model's chosen columns, and what it says of factors."""

import importlib.util
import warnings
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jsp._tables import encoding, features, forms
from jsp._tables.column import FACTOR

# A reference level is rare if it has fewer rows than this, and some other level has
# this many times as many. Its noise then outweighs the others' in every coefficient.
_RARE = 10
_NAMED = 5


def factors(model: Any) -> dict[str, encoding.Coding]:
    """The codings of X's factors, by name."""
    pairs = zip(features.names(model), model._codings or [], strict=False)
    return {name: coding for name, coding in pairs if coding["kind"] == FACTOR}


def counts(coding: encoding.Coding) -> dict[str, float]:
    levels = map(encoding.shown, coding["reference"] + coding["levels"])
    return dict(zip(levels, coding["counts"], strict=True))


def term_names(names: list[str], ends: np.ndarray) -> list[str]:
    """The name of each column of X or pair, from its two `ends`."""
    pairs = np.reshape(ends, (2, -1)).T.tolist()
    return [names[a] if a == b else f"{names[a]}:{names[b]}" for a, b in pairs]


def columns(model: Any) -> dict[str, np.ndarray]:
    """The summary, as arrays. A stored model has the columns for which it kept data."""
    order = np.argsort(-model._effects["loss_added"], kind="stable")
    effects = {name: values[order] for name, values in model._effects.items()}
    rows, coef = effects["term"], np.atleast_2d(model.coef_)
    names = term_names(features.names(model), model._ends()[:, rows])
    table = {
        "column": np.array(names, object)[:, None],
        "term": model.coef_names_[rows, None],
    }
    table |= {name: values[rows, None] for name, values in places(model).items()}
    if len(coef) > 1:
        labels = getattr(model, "classes_", np.arange(len(coef)))
        table["output"] = np.array(labels.tolist())
    table["coefficient"] = coef[:, rows].T
    table["standardised"] = table["coefficient"] * effects["spread"][:, None]
    table["loss_added"] = effects["loss_added"][:, None]
    if getattr(model, "_ratio", None):
        with np.errstate(over="ignore"):
            table["ratio"] = np.exp(table["coefficient"])
    if any("counts" in coding for coding in model._codings or []):
        table["reference"], table["count"] = (v[rows, None] for v in levels(model))
    if "forced" in effects and model.always_select is not None:
        table["forced"] = effects["forced"][:, None]
    if noted := {**forms.outlying_notes(model), **model._notes}:
        notes = [[noted.get(i, "")] for i in rows.tolist()]
        table["note"] = np.array(notes, str)
    if model._terms is not None:
        table = forms.one_row_for_each_curve(model, table, rows)
    shape = len(table["term"]), len(coef)
    return as_text({k: np.broadcast_to(v, shape).flatten() for k, v in table.items()})


def places(model: Any) -> dict[str, np.ndarray]:
    """Each coefficient's chromosome, position and counted allele, if X had variants."""
    if (variants := model._variants) is None:
        return {}
    names = "chromosome", "position", "allele"
    return {name: variants[name][model._sources()] for name in names}


def as_text(table: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The table with its objects as text, which pads each to the longest."""
    return {k: v.astype(str) if v.dtype == object else v for k, v in table.items()}


def listed(names: Any) -> str:
    """The first few names, quoted for a message."""
    more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
    return ", ".join(repr(str(name)) for name in names[:_NAMED]) + more


def in_library(table: dict[str, np.ndarray], library: Any) -> Any:
    """The columns as a table of `library`, or as a dict if that is not installed."""
    if importlib.util.find_spec(library) is None:
        return table
    return nw.from_dict(table, backend=library).to_native()


def warn_of_rare_references(model: Any) -> None:
    names, found = features.names(model), []
    for i in model.support_ if model._codings else ():
        coding = model._codings[i]
        # With two levels, the other reference would only flip the coefficient's sign.
        if not (coding["reference"] and len(coding.get("counts", ())) > 2):
            continue
        rows = counts(coding)
        reference, commonest = next(iter(rows)), max(rows, key=rows.__getitem__)
        if rows[reference] < _RARE and _RARE * rows[reference] <= rows[commonest]:
            found.append(
                f"{reference!r} in {names[i]!r} has {rows[reference]:.3g} row(s), "
                f"where {commonest!r} has {rows[commonest]:.0f}"
            )
    if found:
        warnings.warn(
            f"A reference level is rare: {'; '.join(found)}. The other levels' "
            "coefficients are differences from it, so they all share its noise. Put a "
            "common level first in a category dtype.",
            stacklevel=3,
        )


def standardised_by_term(model: Any, coefs: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """For each row of coefficients, each term's standardised effect; and their names.

    A term with several added columns has the norm of its standardised coefficients.
    """
    own, names = model._own_sources().size, features.names(model)
    effects = _standardised_by_column(model, coefs[:, :own], model._spreads[:own])
    if model._terms is None:
        return effects, names
    every = np.hstack([effects, (coefs * model._spreads)[:, own:]])
    ends = np.hstack([np.tile(np.arange(len(names)), (2, 1)), model._ends()[:, own:]])
    ends, firsts, labels = np.unique(ends, True, True, axis=1)
    squares = np.array([np.bincount(labels.ravel(), row**2) for row in every])
    alone = np.bincount(labels.ravel()) == 1
    return np.where(alone, every[:, firsts], squares**0.5), term_names(names, ends)


def _standardised_by_column(
    model: Any, coefs: np.ndarray, spreads: np.ndarray
) -> np.ndarray:
    """For each row of coefficients, each column's effect in standard deviations.

    For a factor of three levels or more, that is the standard deviation of its part of
    the linear predictor. It has no sign, and does not depend on the reference.
    """
    if model._codings is None:
        return coefs * spreads
    edges = np.cumsum([0, *encoding.widths(model._codings)])
    effects = (coefs * spreads)[:, edges[:-1]]
    for i in np.flatnonzero(np.diff(edges) > 1):
        coding = model._codings[i]
        shares = np.divide(coding["counts"], sum(coding["counts"]))
        before = len(coding["reference"])
        each = np.pad(coefs[:, edges[i] : edges[i + 1]], [(0, 0), (before, 0)])
        effects[:, i] = np.sqrt((each - (each @ shares)[:, None]) ** 2 @ shares)
    return effects


def levels(model: Any, or_first: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """For each coefficient, its factor's reference and its level's count.

    With `or_first`, a factor with no reference gives its first level.
    """
    references, rows, codings = [], [], model._codings
    for coding, width in zip(codings, encoding.widths(codings), strict=True):
        reference = coding["reference"] or coding["levels"][: or_first and width > 1]
        references += ["".join(map(encoding.shown, reference))] * width
        rows += coding.get("counts", [np.nan])[-width:]
    added = model.coef_.shape[-1] - len(rows)
    return np.array(references + [""] * added, str), np.array(rows + [np.nan] * added)
