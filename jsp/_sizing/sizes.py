"""Which sizes to try. A size here leaves out the forced units."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from jsp._fitting.prepared import Prepared
from jsp._fitting.problem import MAX_PARAMETERS
from jsp._fitting.task import Settings
from jsp._sizing.criteria import evidence
from jsp._tables import inputs

BEYOND = 2  # A search ends once this many sizes past the best are worse.


def asked(name: str, wanted: Any, settings: Settings, outputs: int) -> list[int] | None:
    """The sizes that the parameter `name` asks for; None for an automatic search."""
    total, fixed = int(settings.unit_of.max()) + 1, settings.forced_units
    sizes = [min(fixed + 1, total)]
    if wanted is not None:
        sizes = sorted({inputs.count(name, size) for size in inputs.listed(wanted)})
    if not sizes:
        raise ValueError(f"{name} must not be an empty list")
    kind = "features" if total == settings.unit_of.size else "groups"
    kind = kind if settings.part_of is None else "terms"
    if sizes[-1] > total:
        why = f"n_features = {total}" if kind == "features" else "a factor counts once"
        raise ValueError(
            f"{name} = {sizes[-1]} cannot be more than the number of {kind}: "
            f"{total} ({why})"
        )
    if sizes[0] < fixed:
        raise ValueError(
            f"{name} = {sizes[0]} is less than the {fixed} {kind} in "
            "always_select, which it includes"
        )
    if sizes[-1] - fixed > room(settings, outputs):
        raise ValueError(
            f"{describe_limit(settings, outputs)}, which is too few for {name} = "
            f"{sizes[-1]}, with the {settings.forced.sum()} of always_select"
        )
    return None if wanted is None else [size - fixed for size in sizes]


def most_columns(settings: Settings, outputs: int) -> int:
    """How many columns one model can hold."""
    together = outputs if settings.family.classifies else 1
    return MAX_PARAMETERS // together - settings.intercept


def describe_limit(settings: Settings, outputs: int) -> str:
    classes = f", one for each of {outputs} classes in a column"
    several = settings.family.classifies and outputs > 1
    return f"a model holds at most {MAX_PARAMETERS} coefficients{classes * several}"


def room(settings: Settings, outputs: int) -> int:
    """How many of the narrowest units a model can hold beside the forced ones."""
    left = most_columns(settings, outputs) - int(settings.forced.sum())
    left += settings.absorbed.size
    widths = np.bincount(settings.unit_of[~settings.forced])
    taken = np.cumsum(np.sort(widths[widths > 0]))
    return int(np.searchsorted(taken, left, "right")) if left >= 0 else -1


def largest(prepared: Prepared, rows: float, cross_validated: bool = False) -> int:
    """Where an automatic search must end, if the sample counts as that many rows.

    If the rows are too few to fit every column, a model may have half as many units as
    rows. Among more than eⁿ subsets some fit pure noise so well that no criterion,
    unlike held-out data, can tell.
    """
    n = evidence(prepared, rows)
    settings, count = prepared.settings, prepared.units.terms
    left = int(n - settings.forced.sum() + settings.absorbed.size)
    size = min(count, room(settings, prepared.problem.outputs))
    if prepared.units.widths.sum() + 1 >= left:
        size = min(size, max(left // 2, 1))
    if cross_validated:
        return size
    sizes = np.arange(2, size + 1)
    too_many = -np.log(count + 1) - special.betaln(count - sizes + 1, sizes + 1) > n
    return 1 + int(too_many.argmax()) if too_many.any() else size


def ladder(last: int, fineness: int, first: int = 0) -> list[int]:
    """The sizes from `first` to `last`, in steps of about size / `fineness`."""
    sizes = [first]
    while sizes[-1] < last:
        sizes.append(min(sizes[-1] + max(sizes[-1] // fineness, 1), last))
    return sizes


def climb(
    sizes: Sequence[int],
    first: int,
    growth: float,
    goes_on: Callable[[Sequence[int]], bool],
) -> None:
    """Give `goes_on` the sizes up to `first`, then more while it asks for them.

    Each further batch reaches `growth` times as far, and holds at least one size.
    """
    done, reach = 0, float(first)
    while done < len(sizes):
        end = max(int(np.searchsorted(sizes, reach, "right")), done + 1)
        if not goes_on(sizes[done:end]):
            return
        done, reach = end, growth * sizes[end - 1]


def cheapest(costs: dict[int, float]) -> int:
    """The smallest size whose cost is lowest, rounding aside."""
    lowest = min(costs.values())
    return min(s for s, cost in costs.items() if cost <= lowest + 1e-10 * abs(lowest))


def is_near_the_end(costs: dict[int, float]) -> bool:
    best = cheapest(costs)
    return sum(size > best for size in costs) < BEYOND
