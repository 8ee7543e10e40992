"""New axes, and users' names on them as plain text."""

from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib import pyplot, rcParams
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

# matplotlib would take the text between two dollar signs for a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_NAME = 40  # In characters. A longer name would leave the plot no room.
_ROW_HEIGHT, _MARGINS = 0.22, 0.8  # In inches.
_TALLEST = 200  # In inches. matplotlib cannot save a figure of any height.


def axes(ax: Axes | None, rows: int | None = None, extra_width: float = 0) -> Axes:
    """The axes given, or new ones, which are as tall as `rows` named rows need."""
    if ax is not None:
        return ax
    width, height = rcParams["figure.figsize"]
    if rows is not None:
        height = min(_MARGINS + _ROW_HEIGHT * max(rows, 5), _TALLEST)
    size = width + extra_width, height
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def name_rows(ax: Axes, names: Sequence[Any]) -> None:
    """Name the rows at y = 0, 1, ..., from the top down."""
    ax.set_yticks(range(len(names)), shortened(names), **PLAIN)
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)


def note(ax: Axes, text: str) -> None:
    """Write under the label of the x axis."""
    place: Any = {"xycoords": (ax, ax.xaxis.label), "textcoords": "offset points"}
    ax.annotate(text, (0, 0), (0, -6), va="top", fontsize="small", **place, **PLAIN)


def legend(
    ax: Axes, lines: Sequence[Line2D], names: Sequence[Any], beside: bool = True
) -> Legend:
    """Name the lines, beside the axes or within them."""
    # The names go in afterwards, since a legend skips any that starts with "_".
    blank = [""] * len(lines)
    outside = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    place: Any = (
        outside if beside else {"ncols": 1 + (len(lines) > 5), "framealpha": 0.5}
    )
    box = ax.legend(lines, blank, fontsize="small", **place)
    for text, name in zip(box.get_texts(), shortened(names), strict=True):
        text.set(text=name, **PLAIN)
    for line, name in zip(lines, names, strict=True):
        line.set_label(str(name))
    return box


def shortened(names: Iterable[Any]) -> list[str]:
    """Long names lose their middle, unless two would then look alike."""
    whole, half = list(map(str, names)), _LONGEST_NAME // 2
    short = [
        name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"
        for name in whole
    ]
    return short if len(set(short)) == len(set(whole)) else whole
