"""How the iteration behaves: its convergence, and its operators."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from jsp._polyak.thresholds import (
    Threshold,
    hard_threshold,
    lq_threshold,
    reciprocal_threshold,
)
from jsp.plots import _drawing

_DASHES = ("-", "--", ":", "-.")
_LABELS = {"error": r"$\|\theta - \theta^*\|^2$", "step_size": "step size"}


def convergence(
    results: Any,
    metric: str = "error",
    *,
    by: Sequence[str] | None = None,
    band: tuple[float, float] = (0.0, 1.0),
    ax: Axes | None = None,
) -> Axes:
    """A metric against the iteration: the median over seeds, inside a band.

    Args:
        results: What `experiments.sweep` returns, or some rows of it as a DataFrame.
        metric: The column to draw. Errors and step sizes get a logarithmic axis.
        by: The columns that tell curves apart. The threshold sets the dashes, and the
            others set the colour. By default they are "step", "threshold" and "s",
            after "options" if there is such a column.
        band: The quantiles over seeds at the band's edges; by default, the whole range.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        ValueError: If a column is missing, or a curve lacks a seed's iteration.

    Examples:
        >>> import jsp, matplotlib.pyplot as plt
        >>> results = {"seed": [0, 0], "iteration": [0, 1], "error": [1.0, 0.1]}
        >>> ax = jsp.plots.convergence(results, by=())
        >>> plt.close(ax.figure)
    """
    if by is None:
        named = getattr(results, "columns", results)
        by = ["options"] * ("options" in named) + ["step", "threshold", "s"]
    by = [by] if isinstance(by, str) else list(by)
    if len(band) != 2 or not 0 <= band[0] <= band[1] <= 1:
        raise ValueError(f"band must be two rising quantiles in [0, 1], got {band}")
    table = _columns(results, ["seed", "iteration", metric, *by])
    curves = [
        (labels, *_by_seed(table, rows, metric)) for labels, rows in _groups(table, by)
    ]
    varying = [name for name in by if len(set(table[name])) > 1] or by
    dashes: dict[Any, int] = {}
    colours: dict[Any, Any] = {}
    ax = _drawing.axes(ax)
    for labels, iterations, values in curves:
        dash = dashes.setdefault(labels.get("threshold"), len(dashes))
        hue = (*(labels[k] for k in by if k != "threshold"), dash // len(_DASHES))
        low, median, high = np.quantile(values, [band[0], 0.5, band[1]], axis=0)
        (line,) = ax.plot(
            iterations,
            median,
            _DASHES[dash % len(_DASHES)],
            color=colours.get(hue),
            label=", ".join(_label(name, labels[name]) for name in varying),
        )
        colours[hue] = line.get_color()
        ax.fill_between(iterations, low, high, color=colours[hue], alpha=0.15, lw=0)
    if metric in ("error", "step_size"):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="iteration", ylabel=_LABELS.get(metric, metric))
    if by:
        ax.legend(fontsize="small")
    return ax


def operators(
    thresholds: Mapping[str, Threshold] | None = None, *, ax: Axes | None = None
) -> Axes:
    """What each operator makes of an entry z, if the largest magnitude dropped is τ.

    Args:
        thresholds: Functions of (x, s) by name; by default, the three built in.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        TypeError: If `thresholds` is not a dict of functions.

    Examples:
        >>> import jsp, matplotlib.pyplot as plt
        >>> ax = jsp.plots.operators({"hard": jsp.hard_threshold})
        >>> plt.close(ax.figure)
    """
    if thresholds is None:
        thresholds = {
            "hard": hard_threshold,
            "reciprocal": reciprocal_threshold,
            "ℓq, q = 2/3": lq_threshold,
        }
    if not (
        isinstance(thresholds, Mapping) and all(map(callable, thresholds.values()))
    ):
        raise TypeError(f"thresholds must be a dict of functions, got {thresholds!r}")
    # Points crowd towards τ = 1, where shrinkage changes fastest.
    above = 1 + 2 * np.linspace(0.01, 1, 100) ** 2
    kept = np.concatenate([-above[::-1], above])
    z = np.insert(kept, above.size, [-1, 1])
    ax = _drawing.axes(ax)
    ax.plot(z, z, color="0.8", linewidth=1)
    for name, threshold in thresholds.items():
        shrunk = np.asarray(threshold(jnp.asarray(np.append(kept, 1)), kept.size))
        ax.plot(z, np.insert(shrunk[:-1], above.size, [0, 0]), label=name)
    ax.set(xlabel="z / τ", ylabel="Φ(z) / τ")
    ax.legend(fontsize="small")
    return ax


def _label(name: str, value: Any) -> str:
    return value if isinstance(value, str) else f"{name} = {value}"


def _columns(results: Any, names: list[str]) -> dict[str, np.ndarray]:
    if missing := [name for name in names if name not in results]:
        raise ValueError(f"results has no column {missing}, only {list(results)}")
    table = {name: np.asarray(results[name]) for name in names}
    if not table["seed"].size:
        raise ValueError("results has no rows")
    return table


def _groups(
    table: dict[str, np.ndarray], by: list[str]
) -> Iterator[tuple[dict[str, Any], list[int]]]:
    """The labels and rows of each curve, in order of appearance."""
    rows: dict[tuple[Any, ...], list[int]] = {}
    for row in range(table["seed"].size):
        rows.setdefault(tuple(table[name][row] for name in by), []).append(row)
    for labels, members in rows.items():
        yield dict(zip(by, labels, strict=True)), members


def _by_seed(
    table: dict[str, np.ndarray], rows: list[int], metric: str
) -> tuple[np.ndarray, np.ndarray]:
    """One curve's iterations, and its values with a row per seed."""
    seeds, seed = np.unique(table["seed"][rows], return_inverse=True)
    iterations, iteration = np.unique(table["iteration"][rows], return_inverse=True)
    counts = np.zeros((seeds.size, iterations.size), int)
    np.add.at(counts, (seed, iteration), 1)
    if (counts != 1).any():
        raise ValueError(
            "each curve needs one row per seed and iteration: sweep with history=True, "
            "and name in `by` every column that tells runs apart"
        )
    values = np.empty(counts.shape)
    values[seed, iteration] = table[metric][rows]
    return iterations, values
