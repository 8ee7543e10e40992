"""Survival data, checked and sorted so that each risk set is a run of rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jsp._families import clocks, samples
from jsp._families.arrays import Values, namespace
from jsp._utils import checks


class RiskSets(NamedTuple):
    """Rows sorted by stratum, then latest first, then censored rows before events.

    An event's risk set runs from its stratum's first row to the last event that it is
    tied with. A censored row is tied with no other. All but `rank` are in this order.
    Of that run, a row that enters late is at risk only for the `span` positions from
    the `first` of its own tie.
    """

    order: Values  # The row at each position.
    rank: Values  # The position of each row.
    same_stratum: Values  # As the previous position.
    same_tie: Values
    first: Values  # The first position of the tie.
    last: Values
    weights: Values
    events: Values  # An event's share of all the weight; 0 if censored.
    mean_events: Values  # Their mean over the tie.
    fraction: Values | None  # Efron's l / m; None if that is 0 throughout.
    span: Values | None = None  # None if there are no entry times.


def of(
    time: Any,
    event: Any,
    strata: Any,
    ties: str,
    weights: Any,
    shape: tuple[int, ...],
    entry: Any = None,
) -> RiskSets:
    if not (isinstance(ties, str) and ties in ("efron", "breslow")):
        raise ValueError(f"ties must be 'efron' or 'breslow', got {ties!r}")
    if entry is None:
        time = _times(time, shape)
    else:
        entry, time = _intervals(entry, time, shape)
    weights = samples.checked_weights(weights, shape)
    expected = "0 or False for a censored row, and 1 or True for an event"
    event = checks.require("event", event, lambda e: (e == 0) | (e == 1), expected)
    event = samples.column("event", event, shape)
    strata = _strata(strata, shape)
    any_ties = checks.is_traced(time) or len(np.unique(time)) < len(time)
    xp = namespace(time, event, strata, weights)

    events = event * samples.shares_of(weights)
    total = events.sum()
    if not checks.is_traced(total) and total == 0:
        raise ValueError(
            "there is no event (of positive weight): every row is censored"
        )
    # Bad traced input is NaN by now, and must reach the loss.
    events = xp.where((total > 0) & ~xp.isnan(time).any(), events, np.nan)

    order = xp.lexsort((events > 0, -time, strata))
    time, strata, events, weights = (
        xp.asarray(a)[order] for a in (time, strata, events, weights)
    )
    position = xp.arange(len(order))
    same_stratum = (position > 0) & (strata == xp.roll(strata, 1))
    same_tie = same_stratum & (time == xp.roll(time, 1)) & (xp.roll(events, 1) > 0)
    tie = xp.cumsum(~same_tie) - 1
    first = xp.searchsorted(tie, tie, side="left")
    count = xp.searchsorted(tie, tie, side="right") - first
    tied = count.astype(events.dtype)
    fraction = (position - first).astype(events.dtype) / tied
    return RiskSets(
        order,
        xp.argsort(order),
        same_stratum,
        same_tie,
        first,
        first + count - 1,
        weights,
        events,
        _totals(tie, events)[tie] / tied,
        fraction if ties == "efron" and any_ties else None,
        None
        if entry is None
        else _ends(time, strata, xp.asarray(entry)[order]) - first,
    )


def _ends(time: Values, strata: Values, entry: Values) -> Values:
    """For each sorted row, the first position before its entry or past its stratum."""
    xp, rows = namespace(time, strata, entry), len(time)
    # Among equal times an entry comes first, since the row is not yet at risk then.
    is_time = xp.arange(2 * rows) >= rows
    merged = xp.lexsort((is_time, -xp.concatenate([entry, time]), xp.tile(strata, 2)))
    return xp.cumsum(merged >= rows)[xp.argsort(merged)[:rows]]


def _totals(labels: Values, values: Values) -> Values:
    if namespace(labels) is np:
        return np.bincount(labels, values)
    return jax.ops.segment_sum(values, labels, len(labels), indices_are_sorted=True)


def _times(time: Any, shape: tuple[int, ...]) -> Values:
    return _ranks(*_checked_times(_clock("time", time, shape)))


def _clock(name: str, time: Any, shape: tuple[int, ...]) -> Values:
    time = samples.column(name, checks.as_array(time, name), shape)
    if time.dtype.kind == "M":
        raise TypeError(
            f"{name} holds dates: subtract each row's start to get durations"
        )
    return time


def _checked_times(time: Values) -> tuple[Values, Values]:
    """As numbers in their own precision, and as `checks.require` returns them."""
    time = time.astype(np.int64) if time.dtype.kind == "m" else time
    return time, checks.require(
        "time", time, lambda t: (t >= 0) & (t < np.inf), "finite and non-negative"
    )


def _ranks(time: Values, checked: Values) -> Values:
    """Ranks where the times are concrete, so that float32 cannot make a tie."""
    if not checks.is_traced(checked):
        return np.unique(clocks.aligned(np.asarray(time))[0], return_inverse=True)[1]
    if jnp.issubdtype(time.dtype, jnp.floating):
        return checked
    ranks = jnp.searchsorted(jnp.sort(time), time)
    return ranks.astype(checked.dtype) + 0 * checked


def _intervals(entry: Any, time: Any, shape: tuple[int, ...]) -> tuple[Values, Values]:
    """Entry times and times on one scale, which keeps their order and ties."""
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


def _strata(strata: Any, shape: tuple[int, ...]) -> Values:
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
