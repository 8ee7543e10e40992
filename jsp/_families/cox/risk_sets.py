"""Who is at risk at each event, and which events are tied."""

from typing import NamedTuple

import jax
import numpy as np

from jsp._families.arrays import Values, namespace


class RiskSets(NamedTuple):
    """Rows sorted by stratum, then latest first, then censored rows before events.

    The events of one stratum and time form a tie, and a censored row is a tie alone.
    An event's risk set runs from its stratum's first position to the end of its tie.
    A row that enters late is at risk only at `span` positions from its own `first`.

    Every field has n entries, so that the times may be traced. `rank` is indexed by
    row, and the other fields by position.
    """

    order: Values  # The row at each position.
    rank: Values  # The position of each row.
    same_stratum: Values  # Whether the previous position is in the same stratum.
    same_tie: Values  # Whether the previous position is in the same tie.
    first: Values  # The first position of the tie.
    last: Values  # The last position of the tie.
    weights: Values
    events: Values  # An event's share of all the weight, and 0 for a censored row.
    mean_events: Values  # The mean of `events` over the tie.
    multiplicity: Values | None  # The tie's m in Efron's rule. None is Breslow's rule.
    span: Values | None  # None if there are no entry times.


def of(
    time: Values,
    event: Values,
    strata: Values,
    entry: Values | None,
    weights: Values,
    efron: bool,
    sampled: bool,
) -> RiskSets:
    """The risk sets of data that has been checked."""
    xp = namespace(time, event, strata, entry, weights)
    events = event * weights / weights.sum()
    order = xp.lexsort((events > 0, -time, strata))
    time, strata, events, weights = (
        xp.asarray(a)[order] for a in (time, strata, events, weights)
    )
    previous = xp.arange(len(order)) - 1
    same_stratum = (previous >= 0) & (strata == strata[previous])
    same_tie = same_stratum & (time == time[previous]) & (events[previous] > 0)
    tie = xp.cumsum(~same_tie) - 1
    first, end = (tie.searchsorted(tie, side) for side in ("left", "right"))
    rows = (end - first).astype(events.dtype)
    # The two readings of a weight differ only here. A frequency repeats its row, which
    # is then tied with its copies. A sampled row is one event, as in R's coxph.
    multiplicity = rows if sampled else _tie_totals(tie, weights)
    if entry is not None:
        entry = xp.asarray(entry)[order]
    return RiskSets(
        order,
        xp.argsort(order),
        same_stratum,
        same_tie,
        first,
        end - 1,
        weights,
        events,
        _tie_totals(tie, events) / rows,
        multiplicity if efron else None,
        None if entry is None else _ends(time, strata, entry) - first,
    )


def _ends(time: Values, strata: Values, entry: Values) -> Values:
    """For each sorted row, the first position before its entry or past its stratum."""
    xp, rows = namespace(time, strata, entry), len(time)
    # Among equal times an entry comes first, since the row is not yet at risk then.
    is_time = xp.arange(2 * rows) >= rows
    merged = xp.lexsort((is_time, -xp.concatenate([entry, time]), xp.tile(strata, 2)))
    return xp.cumsum(merged >= rows)[xp.argsort(merged)[:rows]]


def _tie_totals(tie: Values, values: Values) -> Values:
    """At each position, the sum of `values` over its tie."""
    if namespace(tie) is np:
        return np.bincount(tie, values)[tie]
    return jax.ops.segment_sum(values, tie, len(tie), indices_are_sorted=True)[tie]
