"""Giving a model finite coefficients under separation, and naming what needed it."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jsp._fitting.prepared import Prepared
from jsp._sizing.choice import Choice
from jsp._tables import encoding, features

_MOST_NAMED = 5
_FEW_ROWS = 20  # With more in each level, the bias of log odds ratios is about 5%.
_REFERENCE = -1  # The key of a factor's reference level, which has no coefficient.


def regularised(choice: Choice, wanted: bool) -> tuple[Choice, np.ndarray]:
    """The choice, made finite if a ridge is `wanted`, and the separated terms."""
    prepared, support = choice.prepared, choice.fit.point.support
    chosen, found = prepared.finite(choice.fit)
    terms = support[found.terms] if found else support[:0]
    terms = np.append(terms, prepared.unbounded_levels())
    if not wanted:
        return choice, terms
    held = (
        chosen if fit is choice.fit else prepared.finite(fit)[0] for fit in choice.fits
    )
    fits = [
        dataclasses.replace(new, loss=old.loss)
        for new, old in zip(held, choice.fits, strict=True)
    ]
    return dataclasses.replace(choice, fit=chosen, fits=fits), terms


def notes(model: Any, choice: Choice, terms: np.ndarray) -> dict[int, str]:
    """A note on the cause of separation, for each of the coefficients `terms`."""
    remedy = "a ridge holds it" if np.any(choice.fit.ridges) else "set alpha to hold it"
    lack = "only one class" if choice.prepared.family.classifies else "no event"
    sources = model._sources()[terms]
    absorbed = set(model._sources()[choice.prepared.settings.absorbed].tolist())
    found = {}
    for column in np.unique(sources).tolist():
        pure = _pure_levels(model, choice.prepared, column)
        for term in terms[sources == column].tolist():
            level = pure.get(term, pure.get(_REFERENCE))
            cause = f"{lack} in {level}" if level else "separation"
            held = "it is set near the limit" if column in absorbed else remedy
            found[term] = f"{cause}: no finite estimate, {held}"
    return found


def warn_of_short_levels(prepared: Prepared) -> None:
    """Warn that an effect for each of many small levels biases the odds ratios."""
    sample = prepared.sample
    if not (sample.level_count and prepared.family.classifies):
        return
    if (rows := sample.repeats.sum() / sample.level_count) < _FEW_ROWS:
        warnings.warn(
            f"The forced factor has {rows:.1f} rows for each level, so the log odds "
            f"ratios are overstated, by about {1 / max(rows - 1, 1):.0%}. To avoid "
            "that, give the factor to SparsePolyakCox as strata, with equal times.",
            stacklevel=4,
        )


def warn_of_eventless(model: Any, prepared: Prepared) -> None:
    """Warn of chosen levels with no event. A dummy counts only if it separates."""
    if prepared.family.classifies or not prepared.family.can_separate:
        return
    separated = set(model._sources()[list(model._notes)])
    codings = model._codings
    named = [
        level
        for column in model.support_.tolist()
        if column in separated or (codings and codings[column]["levels"])
        for level in _pure_levels(model, prepared, column).values()
    ]
    if named:
        more = len(named) - _MOST_NAMED
        warnings.warn(
            f"There is no event in {', or in '.join(named[:_MOST_NAMED])}"
            f"{f', or in {more} more' * (more > 0)}. The data put no bound on such a "
            "ratio, so its size says nothing. Pool the level with another.",
            stacklevel=4,
        )


def _pure_levels(model: Any, prepared: Prepared, column: int) -> dict[int, str]:
    """A factor's or dummy's levels with no event or one class, by coefficient."""
    name = str(features.names(model)[column])
    sample = prepared.sample
    terms = np.flatnonzero(model._own_sources() == column).tolist()
    # A number is its own value, and a factor's level has its place from 1, or else 0.
    places = np.arange(1.0, len(terms) + 1)
    values = sample.X.subset(np.array(terms), float).times(places[None])[0]
    coding = model._codings[column] if model._codings else encoding.plain()
    if coding["levels"]:
        levels = map(encoding.shown, coding["levels"] + coding["reference"])
        words = [f"level {level!r} of {name!r}" for level in levels]
        order = np.argsort(values, kind="stable")
        reference, *others = np.split(order, np.searchsorted(values[order], places))
        masks = [*others, reference]
    elif (distinct := np.unique(values)).size == 2:
        words = [f"rows where {name!r} is not {value:g}" for value in distinct]
        masks = [values != value for value in distinct]
    else:
        return {}

    def is_pure(y: np.ndarray) -> bool:
        return bool(y.size and (prepared.family.lacks(y, None) or not y.any()))

    each = zip([*terms, _REFERENCE], words, masks, strict=False)
    return {term: text for term, text, rows in each if is_pure(sample.y[:, rows])}
