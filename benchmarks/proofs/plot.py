"""The time to a proof against the ridge."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


def draw(lines: dict[str, list[dict[str, Any]]], file: Path) -> None:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for (name, runs), marker in zip(lines.items(), "os^", strict=False):
        ridges, seconds = ([run[key] for run in runs] for key in ("ridge", "seconds"))
        (line,) = axes.loglog(ridges, seconds, marker=marker, label=name)
        if not runs[-1]["closed"]:
            end, colour = (ridges[-1], seconds[-1]), line.get_color()
            axes.plot(*end, marker=marker, color=colour, markerfacecolor="white")
            text = f"gap {100 * runs[-1]['gap']:.2g}%"
            axes.annotate(
                text, end, (0, 7), textcoords="offset points", ha="center", color=colour
            )
    axes.set(xlabel="ridge, on standardised columns", ylabel="seconds")
    axes.set_title("Time to a proof (hollow: stopped at the time limit)", loc="left")
    axes.margins(0.08, 0.12)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize="small")
    figure.savefig(file, dpi=130)
