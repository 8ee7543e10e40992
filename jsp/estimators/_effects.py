"""What `plot_effects` keeps of the training rows, and the effects that it draws."""

from typing import Any

import numpy as np
from scipy import ndimage

from jsp._fitting.task import Sample
from jsp._matrices import Dense
from jsp._tables import cells, encoding, features, summary, terms

MOST_DRAWN = 25
_TICKS = 101  # A rug has the percentiles, so that a model holds no row of the data.
_POINTS = 200
_CELLS = 24  # Along each side of a heat map.


def rugs(model: Any, sample: Sample) -> dict[tuple[int, ...], np.ndarray]:
    """The percentiles of each chosen number, and the occupied cells of their pairs.

    Keys are columns of X. A streamed X has none, since that could cost a pass.
    """
    codings = model._codings
    numbers = [i for i in model.support_ if not (codings and codings[i]["levels"])]
    if sample.X.is_streamed or len(numbers) * sample.rows > 2**24:
        return {}
    block = sample.X.columns(model._own_sources().searchsorted(numbers))
    values = dict(zip(numbers, block, strict=True))
    found: dict[tuple[int, ...], np.ndarray] = {}
    for column, x in values.items():
        x = np.sort(x[~np.isnan(x)])
        found[int(column),] = x[np.linspace(0, x.size - 1, _TICKS).round().astype(int)]
    for a, b in _chosen(model):
        if a != b and a in values and b in values:
            ranges = [found[i,][[0, -1]] for i in (a, b)]
            counts = np.histogram2d(values[a], values[b], _CELLS, ranges)[0]
            found[a, b] = ndimage.maximum_filter(counts > 0, 3)
    return found


def draw(model: Any, wanted: Any, output: int, ax: Any) -> np.ndarray:
    from jsp.plots import _effects  # Needs an extra of its own.

    chosen = _chosen(model)
    ends = np.array(chosen, int).reshape(-1, 2).T
    names = summary.term_names(features.names(model), ends)
    swapped = summary.term_names(features.names(model), ends[::-1])
    by_name = dict(zip(swapped + names, 2 * chosen, strict=True))
    if not chosen:
        raise ValueError("no column was forced or chosen, so there is none to draw")
    if wanted is None:
        chosen = chosen[:MOST_DRAWN]
    elif unknown := [name for name in wanted if name not in by_name]:
        raise ValueError(
            f"terms names {summary.listed(unknown)}, but the model's terms are "
            f"{summary.listed(names)}: see the summary's first column"
        )
    else:
        chosen = [by_name[name] for name in wanted]
    small, panels = model.compact()._model, []
    for a, b in chosen:
        drawn = {i: _scale(model, i, _POINTS if a == b else _CELLS) for i in (a, b)}
        # Numbers go along the x axis, and levels make the lines.
        columns = sorted(drawn, key=lambda i: drawn[i][0][2] is None)
        scales = [_effects.Scale(*drawn[i][0]) for i in columns]
        at = model.support_.searchsorted(columns)
        effects = _effects_on(small, at, [drawn[i][1] for i in columns])[..., output]
        is_map = a != b and all(scale.rug is not None for scale in scales)
        occupied = model._rugs.get((a, b), True) if is_map else True
        panels.append(_effects.Panel(scales, effects, occupied))
    label = f"log {model._ratio}" if getattr(model, "_ratio", None) else "effect"
    if (count := len(np.atleast_2d(model.coef_))) > 1:
        outputs = getattr(model, "classes_", [f"output {i}" for i in range(count)])
        label += f" on {outputs[output]}"
    return _effects.draw(panels, label, ax)


def _chosen(model: Any) -> list[tuple[int, int]]:
    """The chosen terms' columns of X, the most important first."""
    order = np.argsort(-model._effects["loss_added"], kind="stable")
    ends = model._ends()[:, model._effects["term"][order]]
    return list(dict.fromkeys(zip(*ends.tolist(), strict=True)))


def _scale(model: Any, column: int, points: int) -> tuple[tuple[Any, ...], np.ndarray]:
    """A column's `Scale`, and its values as rows of the model's own columns."""
    name = features.names(model)[column]
    coding = model._codings[column] if model._codings else encoding.plain()
    if coding["levels"]:
        levels = [*map(encoding.shown, coding["reference"] + coding["levels"])]
        rows = np.eye(len(levels))[:, len(coding["reference"]) :]
        return (name, np.array(levels, object), None), rows
    rug = model._rugs.get((column,), np.zeros(0))
    if (distinct := np.unique(rug)).size == 2 and coding["kind"] == cells.NUMBER:
        return (name, np.array([f"{x:g}" for x in distinct]), None), distinct[:, None]
    at = int(model._own_sources().searchsorted(column))
    ends = model._fill[at] + np.array([-2, 2]) * model._spreads[at]
    low, high = rug[[0, -1]] if distinct.size > 1 else ends
    x = np.linspace(low, high, 2 * points + 1)[1::2]
    if coding["kind"] == cells.DATE:
        as_dates = [(days * 86400e6).astype("datetime64[us]") for days in (x, rug)]
        return (name, *as_dates), x[:, None]
    unit = " (days)" * (coding["kind"] != cells.NUMBER)
    return (name + unit, x, rug), x[:, None]


def _effects_on(
    model: Any, columns: np.ndarray, values: list[np.ndarray]
) -> np.ndarray:
    """The change in η over a grid of some columns, with the outputs on a last axis.

    The other columns are taken for missing, which puts their terms at their means.
    """
    sources, shape = model._own_sources(), [len(each) for each in values]
    X = np.full((1 + np.prod(shape), sources.size), np.nan)
    for column, own, at in zip(columns, values, np.indices(shape), strict=True):
        X[1:, sources == column] = own[at.ravel()]
    eta = model._encoded_predictor(terms.expanded(Dense(X, False), model._terms))
    return (eta[1:] - eta[0]).reshape(*shape, -1)
