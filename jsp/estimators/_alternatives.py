"""The best models of each size, as the rows of one table."""

import dataclasses
from typing import Any

import numpy as np

from jsp._fitting.problem import Fit
from jsp._search.proof import Certified, Limits
from jsp._sizing.choice import Choice
from jsp._sizing.criteria import CRITERIA, Criterion
from jsp._tables import summary


def kept(choice: Choice, ends: np.ndarray, criteria: bool) -> dict[str, Any]:
    """What a fitted model keeps: the table, with the columns of X as indices.

    `ends` gives each coefficient's two columns of X, which differ only for a pair.
    """
    rows = [
        (size, each)
        for size, fit in zip(choice.sizes, choice.fits, strict=True)
        for each in _models(choice, size, fit)
    ]
    fits = [each.fit for _, each in rows]
    sizes = np.array([size for size, _ in rows])
    figures = {
        "size": sizes + choice.prepared.settings.forced_units,
        "loss": np.array([fit.loss for fit in fits]),
    }
    if criteria:
        figures |= _criteria(choice, fits)
    else:
        figures["score"] = choice.scores[np.searchsorted(choice.sizes, sizes)]
    figures["proved"] = np.array([each.gap <= Limits().gap for _, each in rows])
    same = [_is_same(fit, choice.fit) for fit in fits]
    figures["chosen"] = (sizes == choice.size) & same
    supports = [ends[:, fit.point.support] for fit in fits]
    return {"size": figures.pop("size"), "columns": supports, **figures}


def table(stored: dict[str, Any], names: list[str]) -> dict[str, np.ndarray]:
    distinct = (
        list(dict.fromkeys(zip(*each, strict=True))) for each in stored["columns"]
    )
    columns = [", ".join(summary.term_names(names, np.transpose(d))) for d in distinct]
    return {k: np.array(v) for k, v in (stored | {"columns": columns}).items()}


def _models(choice: Choice, size: int, lowest: Fit) -> list[Certified]:
    """Those of one size, with the chosen one, which need not have the lowest loss."""
    found = list(choice.ranked.get(size, [Certified(lowest)]))
    if size == choice.size and not any(_is_same(f.fit, choice.fit) for f in found):
        found.append(Certified(choice.fit))
    return sorted(found, key=lambda each: each.fit.loss)


def _is_same(fit: Fit, other: Fit) -> bool:
    return np.array_equal(fit.units, other.units)


def _criteria(choice: Choice, fits: list[Fit]) -> dict[str, np.ndarray]:
    """The fits' costs under each criterion. All share the chosen model's dispersion."""
    shared = Criterion(CRITERIA[0], choice.prepared, choice.size).calibrated(choice.fit)
    criteria = (dataclasses.replace(shared, name=name) for name in CRITERIA)
    # A cost of 1e-14 would make a table print its whole column with exponents.
    return {each.name: np.round([*map(each.cost, fits)], 9) for each in criteria}
