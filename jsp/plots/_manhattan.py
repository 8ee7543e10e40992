"""The Manhattan plot."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, MaxNLocator

from jsp.plots import _drawing

_GENOME_WIDE = -np.log10(5e-8)  # The usual threshold for one variant.
_GAP = 0.01  # The space after each chromosome, as a share of their total length.
_MOST_NAMED = 10
# Shares of the plot's width that a variant's name and a chromosome's name take.
_NAME_WIDTH, _TICK_WIDTH = 0.025, 0.02


def manhattan(
    chromosomes: Sequence[Any],
    positions: Any,
    scores: Any,
    *,
    chosen: Any = (),
    names: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each variant's evidence along the genome, and mark the chosen variants.

    Args:
        chromosomes: Each variant's. They are drawn in order of appearance.
        positions: Each variant's place on its chromosome. If all of a chromosome's are
            equal, its variants are spread evenly.
        scores: Each variant's −log₁₀ p. NaN is not drawn.
        chosen: The indices of the variants to mark.
        names: Each variant's name. Those of the ten highest marks are shown.
        ax: The matplotlib axes to draw on; new ones by default.

    Returns:
        The axes. A dotted line is at p = 5 × 10⁻⁸.

    Raises:
        ValueError: If the arrays differ in length, or are empty.

    Examples:
        >>> from jsp import plots
        >>> ax = plots.manhattan([1, 1, 2], [10, 90, 40], [0.3, 9.0, 1.2], chosen=[1])
        >>> ax.get_ylabel()
        '−log₁₀ p'
    """
    labels, scores = np.array(list(map(str, chromosomes))), np.asarray(scores, float)
    positions, chosen = np.asarray(positions, float), np.asarray(chosen, int)
    shapes = {labels.shape, positions.shape, scores.shape}
    if (
        len(shapes | {labels.shape if names is None else (len(names),)}) > 1
        or not labels.size
    ):
        raise ValueError(
            "chromosomes, positions, scores and names need one entry for each variant"
        )
    x, spans = _along_the_genome(labels, positions)
    ax = _drawing.axes(ax, extra_width=3)
    for number, label in enumerate(spans):
        own, shade = labels == label, ("0.35", "0.65")[number % 2]
        ax.plot(x[own], scores[own], ".", color=shade, markersize=3, rasterized=True)
    ax.plot(x[chosen], scores[chosen], "o", color="C3", markersize=5, label="chosen")
    ax.axhline(_GENOME_WIDE, color="0.3", linestyle=":", linewidth=1)
    width = max(end for _, end in spans.values())
    wide = {
        c: np.mean(s) for c, s in spans.items() if s[1] - s[0] > _TICK_WIDTH * width / 2
    }
    ax.set_xticks(list(wide.values()), list(wide), fontsize="small", **_drawing.PLAIN)
    if names is not None:
        _name_the_highest(ax, x, scores, chosen, names, _NAME_WIDTH * width)
    top = max(np.nanmax(scores, initial=0), _GENOME_WIDE)
    ax.set(xlabel="chromosome", ylabel="−log₁₀ p", ylim=(0, 1.25 * top))
    if len(spans) == 1 and np.ptp(positions):
        first = positions.min()
        ax.xaxis.set_major_locator(FixedLocator(_round_places(positions) - first))
        ax.xaxis.set_major_formatter(lambda x, _: f"{(x + first) / 1e6:.10g}")
        ax.set_xlabel(f"position on chromosome {labels[0]} (Mb)", **_drawing.PLAIN)
    ax.margins(x=_GAP)
    if chosen.size:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0)
    return ax


def _round_places(positions: np.ndarray) -> np.ndarray:
    return np.asarray(MaxNLocator(6).tick_values(positions.min(), positions.max()))


def _along_the_genome(
    labels: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, dict[str, tuple[float, float]]]:
    """Each variant's place with the chromosomes end to end, and where each one lies."""
    masks = {label: labels == label for label in dict.fromkeys(labels.tolist())}
    x = np.zeros(labels.size)
    for own in masks.values():
        places = positions[own] - positions[own].min()
        x[own] = places if places.any() else np.arange(places.size)
    gap = _GAP * sum(x[own].max() for own in masks.values()) or 1
    spans, start = {}, 0.0
    for label, own in masks.items():
        x[own] += start
        spans[label] = start - gap / 2, x[own].max() + gap / 2
        start = x[own].max() + gap
    return x, spans


def _name_the_highest(
    ax: Axes,
    x: np.ndarray,
    scores: np.ndarray,
    chosen: np.ndarray,
    names: Sequence[Any],
    room: float,
) -> None:
    named: list[int] = []
    for j in chosen[np.argsort(-scores[chosen])][:_MOST_NAMED].tolist():
        if scores[j] == scores[j] and np.all(abs(x[named] - x[j]) > room):
            named.append(j)
    style: Any = {"rotation": 90, "ha": "center", "va": "bottom", "fontsize": "x-small"}
    for j, name in zip(named, _drawing.shortened(names[j] for j in named), strict=True):
        ax.annotate(
            name,
            (x[j], scores[j]),
            (0, 5),
            textcoords="offset points",
            **style,
            **_drawing.PLAIN,
        )
