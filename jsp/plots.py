"""Plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jsp._base.trees import Affine
from jsp._core.thresholds import (
    Threshold,
    hard_threshold,
    lq_threshold,
    reciprocal_threshold,
)
from jsp._solvers.solution import Solution

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        'jsp.plots needs matplotlib, the extra "plot": run pip install ".[plot]" in '
        "the jsp checkout"
    ) from error

__all__ = ["coefficient_path", "convergence", "operators", "score_grid"]

_DASHES = ("-", "--", ":", "-.")
_LABELS = {"error": r"$\|\theta - \theta^*\|^2$", "step_size": "step size"}


def convergence(
    results: Any,
    metric: str = "error",
    *,
    by: Sequence[str] = ("step", "threshold", "s"),
    band: tuple[float, float] = (0.0, 1.0),
    ax: Axes | None = None,
) -> Axes:
    """A metric against the iteration: the median over seeds, inside a band.

    Args:
        results: What `experiments.sweep` returns, or some rows of it as a DataFrame.
        metric: The column to draw. Errors and step sizes get a logarithmic axis.
        by: The columns that tell curves apart. The threshold sets the dashes, and the
            others set the colour.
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
    ax = _axes(ax)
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
    ax = _axes(ax)
    ax.plot(z, z, color="0.8", linewidth=1)
    for name, threshold in thresholds.items():
        shrunk = np.asarray(threshold(jnp.asarray(np.append(kept, 1)), kept.size))
        ax.plot(z, np.insert(shrunk[:-1], above.size, [0, 0]), label=name)
    ax.set(xlabel="z / τ", ylabel="Φ(z) / τ")
    ax.legend(fontsize="small")
    return ax


def coefficient_path(
    sizes: Sequence[int] | ArrayLike,
    path: Solution | ArrayLike,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each coefficient that is ever non-zero, against the number of non-zeros.

    Args:
        sizes: The sparsity levels.
        path: What `jsp.path` returned for them, or an array with one row of
            coefficients per size. An intercept is left out.
        names: One per feature. The legend names the first ten to enter.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        ValueError: If `path` does not fit `sizes` or `names`.

    Examples:
        >>> import jsp, matplotlib.pyplot as plt
        >>> path = [[0.0, 2.0], [1.0, 1.5]]
        >>> ax = jsp.plots.coefficient_path([1, 2], path, names=["a", "b"])
        >>> plt.close(ax.figure)
    """
    theta = path.theta if isinstance(path, Solution) else path
    coef = np.asarray(theta.coef if isinstance(theta, Affine) else theta)
    levels = np.asarray(sizes)
    if levels.ndim != 1 or coef.ndim != 2 or len(coef) != len(levels):
        raise ValueError(
            "path must hold one vector of coefficients per size, got shape "
            f"{coef.shape} for sizes of shape {levels.shape}"
        )
    if names is not None and len(names) != coef.shape[1]:
        raise ValueError(f"got {len(names)} names for {coef.shape[1]} features")
    order = np.argsort(levels)
    levels, coef = levels[order], coef[order]
    used = np.flatnonzero(coef.any(axis=0))
    used = used[np.argsort(np.argmax(coef[:, used] != 0, axis=0), kind="stable")]
    labels = None if names is None else list(names)
    ax = _axes(ax)
    for rank, feature in enumerate(used):
        if rank < 10:  # As many as the default cycle has colours.
            label = None if labels is None else str(labels[feature])
            ax.plot(levels, coef[:, feature], ".-", label=label)
        else:
            ax.plot(levels, coef[:, feature], color="0.7", linewidth=1, zorder=1)
    ax.set(xlabel="non-zeros, s", ylabel="coefficient")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if labels is not None and used.size:
        ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def score_grid(
    sizes: ArrayLike,
    alphas: ArrayLike,
    scores: ArrayLike,
    errors: ArrayLike,
    *,
    chosen: tuple[int, float],
    ax: Axes | None = None,
) -> Axes:
    """Held-out scores against the size, with a line for each ridge.

    Args:
        sizes: The sizes tried, in increasing order.
        alphas: The ridges tried.
        scores: Their mean scores, as (sizes, alphas). Higher is better.
        errors: The standard errors, likewise.
        chosen: A size and a ridge to mark. That ridge gets a band of one error.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        ValueError: If shapes disagree, or `chosen` is not on the grid.

    Examples:
        >>> import jsp, matplotlib.pyplot as plt
        >>> scores, errors = [[0.2], [0.8], [0.7]], [[0.1], [0.1], [0.1]]
        >>> ax = jsp.plots.score_grid([0, 1, 2], [0.5], scores, errors, chosen=(1, 0.5))
        >>> plt.close(ax.figure)
    """
    levels, ridges, means, spreads = map(np.asarray, (sizes, alphas, scores, errors))
    if not means.shape == spreads.shape == (levels.size, ridges.size):
        raise ValueError(
            f"scores and errors must have shape {levels.size, ridges.size}, got "
            f"{means.shape} and {spreads.shape}"
        )
    if chosen[0] not in levels or chosen[1] not in ridges:
        raise ValueError(f"chosen must be one of sizes and one of alphas, got {chosen}")
    ax = _axes(ax)
    colours = pyplot.get_cmap("viridis")(np.linspace(0, 0.9, ridges.size))
    for alpha, mean, error, colour in zip(
        ridges, means.T, spreads.T, colours, strict=True
    ):
        width = 2.5 if alpha == chosen[1] else 1
        ax.plot(levels, mean, color=colour, linewidth=width, label=f"{alpha:.2g}")
        if alpha == chosen[1]:
            band = mean - error, mean + error
            ax.fill_between(levels, *band, color=colour, alpha=0.15, lw=0)
            ax.plot(chosen[0], mean[levels == chosen[0]][0], "ko", zorder=3)
    # A weak ridge can score so badly that it would flatten the other lines.
    low, high = (means - spreads).max(axis=1).min(), (means + spreads).max()
    if high > low:
        ax.set_ylim(low - (high - low) / 4, high + (high - low) / 20)
    ax.set_xscale("symlog", base=2, linthresh=2, linscale=1)
    ax.xaxis.set_major_formatter("{x:.0f}")
    ax.margins(x=0.02)
    ax.set(xlabel="non-zeros, s", ylabel="held-out score")
    ax.legend(
        title="alpha", fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5)
    )
    return ax


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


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
