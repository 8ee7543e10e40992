"""Checks on the survival data of `losses.cox`, which may be traced."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jsp._families import clocks, samples
from jsp._families.arrays import Values, namespace
from jsp._utils import checks


def events(event: Any, time: Values, weights: Values, shape: tuple[int, ...]) -> Values:
    """1 for an event and 0 for a censored row. Bad traced data makes them all NaN."""
    expected = "0 or False for a censored row, and 1 or True for an event"
    event = checks.require("event", event, lambda e: (e == 0) | (e == 1), expected)
    event = samples.column("event", event, shape)
    total = (event * weights).sum()
    if not checks.is_traced(total) and total == 0:
        raise ValueError(
            "there is no event (of positive weight): every row is censored"
        )
    xp = namespace(total, time)
    return xp.where((total > 0) & ~xp.isnan(time).any(), event, np.nan)


def times(time: Any, shape: tuple[int, ...]) -> Values:
    """Numbers in the times' order: ranks if possible, which float32 cannot tie."""
    time, checked = _checked_times(_clock("time", time, shape))
    if not checks.is_traced(checked):
        return np.unique(clocks.aligned(np.asarray(time))[0], return_inverse=True)[1]
    if jnp.issubdtype(time.dtype, jnp.floating):
        return checked
    ranks = jnp.searchsorted(jnp.sort(time), time)
    return ranks.astype(checked.dtype) + 0 * checked


def intervals(entry: Any, time: Any, shape: tuple[int, ...]) -> tuple[Values, Values]:
    """The entry times and the times as ranks, which keep their order and ties."""
    entry, time = _clock("entry", entry, shape), _clock("time", time, shape)
    if (entry.dtype.kind == "m") != (time.dtype.kind == "m"):
        raise TypeError("entry and time must both be numbers, or both durations")
    if time.dtype.kind == "m":
        entry, time = np.stack([entry, time]).astype(np.int64)  # In one unit.
    time, checked = _checked_times(time)
    if checks.is_traced(entry) or checks.is_traced(time):
        ordered = jnp.sort(time)
        entry_rank, rank = (
            jnp.searchsorted(ordered, t, "right") for t in (entry, time)
        )
        return entry_rank, jnp.where(entry < time, rank + 0.0 * checked, np.nan)
    entry, time = np.asarray(entry), np.asarray(time)
    if not checks.is_real(entry.dtype):
        raise TypeError(f"entry must hold numbers or durations, got {entry.dtype}")
    if (bad := np.flatnonzero(~(entry < time))).size:
        raise ValueError(
            f"entry must be before time, and not missing, but {bad.size} row(s) are "
            f"never at risk, such as row {bad[0]}"
        )
    entry, time = clocks.aligned(entry, time)
    distinct = np.unique(time)
    entry, time = (np.searchsorted(distinct, t, "right") for t in (entry, time))
    return entry, time


def strata(strata: Any, shape: tuple[int, ...]) -> Values:
    if strata is None:
        return np.zeros(shape[0], int)
    strata = samples.column("strata", checks.as_array(strata, "strata"), shape)
    if checks.is_traced(strata):
        return strata
    strata = np.asarray(strata)
    try:
        labels, codes = np.unique(strata, return_inverse=True)
        complete = all(label is not None and label == label for label in labels)
    except TypeError:  # None or NA does not compare with a label.
        complete = False
    if not complete:
        raise ValueError("strata must be labels of one kind, with no missing values")
    return codes


def _clock(name: str, time: Any, shape: tuple[int, ...]) -> Values:
    time = samples.column(name, checks.as_array(time, name), shape)
    if time.dtype.kind == "M":
        raise TypeError(
            f"{name} holds dates: subtract each row's start to get durations"
        )
    return time


def _checked_times(time: Values) -> tuple[Values, Values]:
    """The times in their own precision, and a copy with NaN for bad traced ones."""
    time = time.astype(np.int64) if time.dtype.kind == "m" else time
    return time, checks.require(
        "time", time, lambda t: (t >= 0) & (t < np.inf), "finite and non-negative"
    )
