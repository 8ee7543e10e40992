"""Models against their size: the coefficients, and the held-out scores."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jsp._polyak.solution import Solution
from jsp._utils.trees import Affine
from jsp.plots import _drawing

_NAMED = 10  # A legend names as many lines as the default cycle has colours.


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
    return draw_path(levels[order], coef[order], names, ax)


def draw_path(
    sizes: np.ndarray,
    values: np.ndarray,
    names: Sequence[str] | None,
    ax: Axes | None,
    priority: np.ndarray | None = None,
) -> Axes:
    """Draw a line for each column of `values`, and colour the ten of highest priority.

    Among equal priorities, the column that enters first takes precedence.
    """
    used = np.flatnonzero(values.any(axis=0))
    used = used[np.argsort(np.argmax(values[:, used] != 0, axis=0), kind="stable")]
    if priority is not None:
        used = used[np.argsort(-priority[used], kind="stable")]
    ax = _drawing.axes(ax)
    lines = [ax.plot(sizes, values[:, i], ".-")[0] for i in used[:_NAMED]]
    for i in used[_NAMED:]:
        ax.plot(sizes, values[:, i], color="0.7", linewidth=1, zorder=1)
    ax.set(xlabel="non-zeros, s", ylabel="coefficient")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if names is not None and lines:
        listed = list(names)
        _drawing.legend(ax, lines, [listed[i] for i in used[:_NAMED]])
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
    ax = _drawing.axes(ax)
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
