"""Estimates with their intervals."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from jsp.plots import _drawing

# On a logarithmic axis, intervals are cut off at this ratio beyond the estimates. A
# nearly unbounded interval would otherwise squeeze the others into points.
_WIDEST_RATIO = 1e3
_NUMBERS_WIDTH = 2.0  # In inches.


def forest(
    names: Sequence[str],
    estimates: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A row for each estimate and its interval, against a line for no effect.

    The numbers stand to the right, since an effect in small units is a mere dot.

    Args:
        names: One for each row, from the top down.
        estimates: The points to draw. NaN draws none.
        lower: The intervals' lower ends. An interval with a NaN is not drawn, and one
            that is unbounded ends in an arrow.
        upper: Their upper ends.
        log: The values are ratios, such as odds ratios: the axis is logarithmic, and no
            effect is 1 in place of 0. An interval that reaches a thousand times beyond
            all the estimates also ends in an arrow.
        ax: The axes to draw on. New ones are as tall as the rows need.

    Returns:
        The axes.

    Raises:
        ValueError: If the lengths differ, `lower` is above `upper`, or a ratio is
            negative.

    Examples:
        >>> import jsp, matplotlib.pyplot as plt
        >>> names, ratios = ["treated", "age"], [0.7, 1.1]
        >>> ax = jsp.plots.forest(names, ratios, [0.5, 0.9], [0.95, 1.3], log=True)
        >>> plt.close(ax.figure)
    """
    names = list(names)
    points, low, high = _checked(names, (estimates, lower, upper), log)
    left, right = _limits(points, np.append(low, high), log)
    rows, has_interval = np.arange(len(names)), ~np.isnan(low) & ~np.isnan(high)
    ax = _drawing.axes(ax, len(names), _NUMBERS_WIDTH)
    ax.set(xscale="log" if log else "linear", xlim=(left, right))
    ax.axvline(int(log), color="0.3", linestyle=":")
    ends = np.clip([low, high], left, right)[:, has_interval]
    ax.hlines(rows[has_interval], *ends, color="C0")
    shown = np.where((left <= points) & (points <= right), points, np.nan)
    ax.plot(shown, rows, "o", color="C0", markersize=5)
    for edge, arrow, beyond in [
        (left, "<", (has_interval & (low < left)) | (points < left)),
        (right, ">", (has_interval & (high > right)) | (points > right)),
    ]:
        if beyond.any():
            ax.plot([edge] * beyond.sum(), rows[beyond], f"C0{arrow}", clip_on=False)
    _drawing.name_rows(ax, names)
    numbers = ax.secondary_yaxis("right")
    texts = [_in_words(*row, int(log)) for row in zip(points, low, high, strict=True)]
    numbers.set_ticks(rows, texts, fontsize="small")
    numbers.tick_params(length=0)
    ax.grid(axis="y", color="0.92")
    ax.set(xlabel="ratio" if log else "coefficient", axisbelow=True)
    if log:
        _plain_ticks(ax, np.log10(right) - np.log10(left))
    return ax


def _in_words(point: float, low: float, high: float, no_effect: int) -> str:
    """An estimate and its interval, with enough digits to tell the numbers apart."""
    values = [point] if np.isnan([low, high]).any() else [point, low, high]
    for digits in range(3, 8):
        rounded = (float(f"{value:.{digits}g}") for value in values)
        texts = [f"{value:,.7g}" for value in rounded]
        if len({*texts, str(no_effect)}) == len({*values, no_effect}):
            break
    text = texts[0] + (f" ({texts[1]} to {texts[2]})" if texts[1:] else "")
    return "" if np.isnan(point) else text.replace("inf", "∞")


def _checked(names: list[str], values: tuple[ArrayLike, ...], log: bool) -> np.ndarray:
    arrays = [np.asarray(each, float) for each in values]
    if any(array.shape != (len(names),) for array in arrays):
        raise ValueError(
            f"estimates, lower and upper must have one entry for each of the "
            f"{len(names)} names, got shapes {[array.shape for array in arrays]}"
        )
    table = np.array(arrays)
    if (wrong := table[1] > table[2]).any():
        raise ValueError(f"lower is above upper for {names[wrong.argmax()]!r}")
    if log and (wrong := (table < 0).any(axis=0)).any():
        raise ValueError(
            f"with log=True the values are ratios, but {names[wrong.argmax()]!r} has a "
            "negative one: pass np.exp of the coefficients"
        )
    return table


def _limits(points: np.ndarray, ends: np.ndarray, log: bool) -> tuple[float, float]:
    """The range that shows the line of no effect, and all that is finite."""
    if log:
        with np.errstate(divide="ignore"):
            points, ends = np.log(points), np.log(ends)
    points, ends = np.append(points[np.isfinite(points)], 0), ends[np.isfinite(ends)]
    if log:
        reach = np.log(_WIDEST_RATIO)
        ends = ends[(ends > points.min() - reach) & (ends < points.max() + reach)]
    values = np.append(points, ends)
    margin = np.ptp(values) / 20 or 1.0
    limits = np.array([values.min() - margin, values.max() + margin])
    left, right = np.exp(limits) if log else limits
    return left, right


def _plain_ticks(ax: Axes, decades: float) -> None:
    """Label ratios as 0.5, 1 and 2, in place of powers of ten."""
    if decades < 0.5:
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif decades < 1.2:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    elif decades < 3:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(NullLocator())
