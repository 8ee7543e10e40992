"""Whether a run looks ahead, and on how large a working set.

The working set's size fixes array shapes, so it is settled before the call. A loss that
cannot look ahead gets no working set, and then one program serves every s.
"""

import functools
from typing import Any

import jax
import numpy as np

from jsp._objectives.protocol import OnMatrix
from jsp._polyak import lookahead
from jsp._polyak.working_set import Capacity
from jsp._tracing import Traced
from jsp._utils import checks
from jsp._utils.trees import Packing
from jsp.losses import Loss
from jsp.losses._dispatch import objective_for
from jsp.structures._layout import Layout

# A traced s with no `max_s` gets room for this many entries, or for what a fortieth of
# θ holds if that is fewer. Runs with a larger s fall back on plain steps.
_ASSUMED, _ASSUMED_SHARE = 100, 40
# On a CPU, a run over a smaller X than this ends in a fraction of the second that the
# look-ahead takes to compile. Such a run looks ahead only if `max_s` is given.
_SMALLEST_ON_CPU = 2**22


def wanted(layout: Layout, levels: Any, max_s: Any, reach: Any) -> Capacity:
    """The working set for the largest of `levels`, or for `max_s` if that is given."""
    if max_s is not None:
        s = checks.static_count("max_s", max_s)
    elif checks.is_traced(levels):
        entries = min(_ASSUMED, layout.head // _ASSUMED_SHARE)
        s = entries * layout.units.count // layout.head
    else:
        s = int(np.max(levels))
    return Capacity.of(layout, s, 1 if checks.is_traced(reach) else int(np.max(reach)))


def afforded(
    capacity: Capacity, loss: Loss | Traced, packing: Packing, asked: bool = False
) -> Capacity | None:
    """`capacity` if looking ahead pays for this loss, or else None."""
    smallest = _SMALLEST_ON_CPU if jax.default_backend() == "cpu" and not asked else 0
    return _afforded.eval_shape(capacity, loss, packing, smallest)


# The result is static, so JAX's cache of traces remembers it.
@functools.partial(jax.jit, static_argnames="smallest")
def _afforded(
    capacity: Capacity, loss: Loss | Traced, packing: Packing, smallest: int
) -> Capacity | None:
    objective = objective_for(loss, packing)
    if not isinstance(objective, OnMatrix):
        return None
    pays = lookahead.most_lanes(objective, capacity, packing.size) > 0
    return capacity if pays and objective.design.pass_cost >= smallest else None
