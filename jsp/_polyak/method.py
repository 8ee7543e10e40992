"""The three parts of the iteration that a user can choose."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jsp._polyak.thresholds import Threshold, reciprocal_threshold
from jsp._utils import lanes, numerics
from jsp.steps import Point, StepRule
from jsp.structures._layout import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    """An operator, a step rule and a structure. Any three compose.

    Attributes:
        rule: The step rule, or None for the paper's `polyak_step`.
        reach: A step reads only the `reach` × s largest units of the gradient, and the
            s + 1 largest of θ − γ g. With None, a step may read the whole gradient.
    """

    threshold: Threshold
    rule: StepRule | None
    layout: Layout
    reach: Any = None

    def admit(self, x: Array, s: Array) -> Array:
        """Threshold a starting point, unless it already meets the constraints."""
        layout = self.layout
        return lanes.when(
            ~layout.admits(x, s), lambda: layout.threshold(self.threshold, x, s), x
        )

    def steepness(self, slope: Array, s: Array) -> Array:
        """The norm of the gradient by which the solver sets its own target."""
        if self.reach is None:
            return numerics.norm(slope)
        return self.layout.kept_norm(slope, s)


def check_parts(
    threshold: Threshold | None, rule: StepRule | None
) -> tuple[Threshold, StepRule | None]:
    """The user's operator, or the paper's in place of None, and the user's rule."""
    if not (threshold is None or callable(threshold)):
        raise TypeError(f"threshold must be a function of (x, s), got {threshold!r}")
    if not (rule is None or isinstance(rule, StepRule)):
        raise TypeError(
            "step must be made by calling a function of jsp.steps, such as "
            f"jsp.steps.fixed(0.1), got {rule!r}"
        )
    return reciprocal_threshold if threshold is None else threshold, rule


def point(
    layout: Layout, gap: Array, slope: Array, s: Array, count: Array, theta: Array
) -> Point:
    """The `Point` that a step rule receives."""
    return Point(gap, slope, s, count, lambda k: layout.kept_norm(slope, k), theta)
