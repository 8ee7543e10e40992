"""A model's terms, each in a panel and in its columns' own units."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, dates, pyplot
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from jsp.plots import _drawing

_PANEL = 3.3, 2.6  # In inches.
_ACROSS = 4
_MOST_LINES = 10  # With more levels, a pair is a heat map.
_MOST_NAMED = 20  # With more levels, only some are named.
_EMPTY = "0.75"  # The colour of the cells that held no training row.


class Scale(NamedTuple):
    """The values at which a column is drawn: numbers or dates with a rug, or levels."""

    name: str
    values: np.ndarray
    rug: np.ndarray | None = None


class Panel(NamedTuple):
    """A term's effects, with an axis for each scale.

    Attributes:
        occupied: For a pair of numbers, a mask of the effects that have rows nearby.
    """

    scales: list[Scale]
    effects: np.ndarray
    occupied: Any = True


def draw(panels: Sequence[Panel], label: str, ax: Any) -> np.ndarray:
    """Draw each panel. The main effects share one range, so that they compare."""
    axes = _grid(len(panels)) if ax is None else np.ravel(ax)
    if axes.size < len(panels):
        raise ValueError(f"ax must hold {len(panels)} axes, one for each term")
    mains = []
    for own, panel in zip(axes, panels, strict=False):
        first, *others = panel.scales
        if not others:
            _draw_main(own, first, panel.effects)
            mains.append(own)
        elif first.rug is not None and _are_few_levels(others[0]):
            _draw_lines(own, panel)
        else:
            _draw_map(own, panel, label)
            continue
        own.set_ylabel(label, **_drawing.PLAIN)
    for own in mains[1:]:
        own.sharey(mains[0])
        own.autoscale(axis="y")
    return axes[: len(panels)]


def _grid(count: int) -> np.ndarray:
    rows = math.ceil(count / _ACROSS)
    across = math.ceil(count / rows)
    size = _PANEL[0] * across, _PANEL[1] * rows
    figure = pyplot.figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(rows, across, i + 1) for i in range(count)])


def _are_few_levels(scale: Scale) -> bool:
    return scale.rug is None and scale.values.size <= _MOST_LINES


def _draw_main(ax: Axes, scale: Scale, effects: np.ndarray) -> None:
    ax.plot(_places(scale), effects, "o" if scale.rug is None else "-")
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.margins(x=0.5 / scale.values.size if scale.rug is None else 0.02)
    _mark(ax, scale, "x")


def _draw_lines(ax: Axes, panel: Panel) -> None:
    number, levels = panel.scales
    lines = ax.plot(number.values, panel.effects)
    legend = _drawing.legend(ax, lines, levels.values.tolist(), beside=False)
    legend.set_title(_drawing.shortened([levels.name])[0])
    legend.get_title().set(fontsize="small", **_drawing.PLAIN)
    _mark(ax, number, "x")


def _draw_map(ax: Axes, panel: Panel, label: str) -> None:
    occupied = np.broadcast_to(panel.occupied, panel.effects.shape)
    norm = CenteredNorm(halfrange=abs(panel.effects[occupied]).max() or 1)
    mesh = ax.pcolormesh(
        *map(_places, panel.scales),
        np.ma.masked_array(panel.effects, ~occupied).T,
        shading="nearest",
        cmap=colormaps["RdBu_r"].with_extremes(bad=_EMPTY),
        norm=norm,
        rasterized=True,
    )
    ax.figure.colorbar(mesh, ax=ax)
    ax.set_title(label, loc="right", fontsize="medium", **_drawing.PLAIN)
    for scale, axis in zip(panel.scales, "xy", strict=True):
        _mark(ax, scale, axis)


def _places(scale: Scale) -> np.ndarray:
    return np.arange(scale.values.size) if scale.rug is None else scale.values


def _mark(ax: Axes, scale: Scale, which: str) -> None:
    """Label an axis, and give it a rug or the levels' names."""
    is_x = which == "x"
    axis = ax.xaxis if is_x else ax.yaxis
    axis.set_label_text(_drawing.shortened([scale.name])[0], **_drawing.PLAIN)
    if scale.rug is None:
        at = np.arange(0, scale.values.size, math.ceil(scale.values.size / _MOST_NAMED))
        names = _drawing.shortened(scale.values[at])
        turned = is_x and len(names) * max(map(len, names)) > 24
        style: Any = {"rotation": 90, "fontsize": "small"} if turned else {}
        axis.set_ticks(at, names, **style, **_drawing.PLAIN)
        return
    if scale.values.dtype.kind == "M":
        axis.set_major_locator(locator := dates.AutoDateLocator(maxticks=6, minticks=2))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ends = scale.rug, np.zeros(scale.rug.size)
    ax.plot(
        *ends[:: 1 if is_x else -1],
        linestyle="",
        marker=2 if is_x else 1,  # These are ticks that point inwards.
        color="0.2",
        alpha=0.3,
        transform=ax.get_xaxis_transform() if is_x else ax.get_yaxis_transform(),
    )
