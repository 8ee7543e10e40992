"""Time against loss, one panel per case."""

from pathlib import Path
from statistics import median

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks.cases import CASES
from benchmarks.peers.report import Record, runs
from benchmarks.peers.solvers import SOLVERS

_MARKERS = "oD<*s^vPX"
_LINEAR_UP_TO = 1.0  # Per cent. The axis is logarithmic above.


def draw(records: list[Record], file: Path) -> None:
    solved = [record for record in records if "failure" not in record]
    names = [name for name in CASES if any(r["case"] == name for r in solved)]
    rows = max(1, -(-len(names) // 3))
    figure = Figure(figsize=(9, 2.3 * rows + 0.9), layout="constrained")
    legend = {}
    for position, name in enumerate(names):
        axes = figure.add_subplot(rows, 3, position + 1, title=name, xscale="log")
        here = [record for record in solved if record["case"] == name]
        best = {
            seed: min(record["loss"] for record in here if record["seed"] == seed)
            for seed in {record["seed"] for record in here}
        }
        top = _LINEAR_UP_TO
        for index, solver in enumerate(SOLVERS):
            if not (mine := runs(here, name, solver).values()):
                continue
            excess = median(100 * (r["loss"] / best[r["seed"]] - 1) for r in mine)
            warm, cold = (median(r[key] for r in mine) for key in ("warm", "cold"))
            style = {"color": f"C{index}", "marker": _MARKERS[index]}
            (legend[solver],) = axes.plot(warm, excess, linestyle="", **style)
            if SOLVERS[solver].caches:
                axes.plot([warm, cold], [excess] * 2, ":", fillstyle="none", **style)
            top = max(top, excess)
        axes.set_yscale("symlog", linthresh=_LINEAR_UP_TO)
        axes.set_ylim(-0.2 * _LINEAR_UP_TO, 2 * top)
        axes.xaxis.set_minor_formatter(NullFormatter())
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    figure.supxlabel("seconds (filled: warm; hollow: with compilation)", size="medium")
    figure.supylabel("loss above the best found (%)", size="medium")
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=4)
    figure.savefig(file, dpi=100)
