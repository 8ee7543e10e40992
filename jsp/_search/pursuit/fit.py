"""Minimising the loss on a fixed support, by nonlinear conjugate gradients.

The directions are Polak and Ribière's, preconditioned by the Hessian's diagonal. Only
gradients are used, so memory is a few vectors whatever the size of the support. On a
quadratic loss the secant line search is exact, and this is the linear method.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsp._objectives.protocol import Objective
from jsp._polyak.start import Evaluated
from jsp._utils.numerics import divide
from jsp._utils.trees import select
from jsp.structures._layout import Layout

# A line search ends once the slope has shrunk to this share of its first value.
_FLAT_ENOUGH = 0.1
# A line search also ends after this many trials, as at a kink. Each scales the length
# by at most `_MAX_SCALING`, so that they cover the overshoot of an exponential loss.
_MAX_TRIALS, _MAX_SCALING = 12, 10.0
# This many gradients end a fit, so that a step stays short. The next step goes on.
_MAX_GRADIENTS = 200


class FitTolerance(NamedTuple):
    """When a fit is good enough.

    Attributes:
        reference: The loss with which the result will be compared.
        share: Stop when an iteration gains less than this share of the distance from
            `reference`, since more of them would not change the comparison.
        floor: Also stop when an iteration gains less than this amount.
        noise: The rounding error of the loss.
    """

    reference: Array
    share: Array
    floor: Array
    noise: Array


class _Line(NamedTuple):
    """A line search. Lengths are multiples of `direction`.

    Attributes:
        slope: The loss's slope at length 0.
        length: The length to try next.
        short: The longest length known to fall short of the minimum.
        long: The shortest length known to pass the minimum.
    """

    direction: Array
    slope: Array
    length: Array
    short: Array
    long: Array
    trials: Array

    @classmethod
    def along(cls, direction: Array, slope: Array, length: Array) -> "_Line":
        zero = jnp.zeros_like(length)
        return cls(direction, slope, length, zero, zero + jnp.inf, jnp.int32(0))

    def narrowed(self, slope: Array, rose: Array) -> "_Line":
        """The line search after a trial with this slope. It tries the secant's root."""
        passed = rose | (slope > 0)
        short = jnp.where(passed, self.short, self.length)
        long = jnp.where(passed, self.length, self.long)
        root = self.length * self.slope / (self.slope - slope)
        least, most = self.length / _MAX_SCALING, self.length * _MAX_SCALING
        middle = jnp.where(short > 0, jnp.minimum((short + long) / 2, most), least)
        # On a curved slope the secant can creep, so every third trial bisects.
        trusted = (short < root) & (root < long) & (self.trials % 3 != 2)
        length = jnp.where(trusted, jnp.clip(root, least, most), middle)
        return _Line(self.direction, self.slope, length, short, long, self.trials + 1)


class _ConjugateIterate(NamedTuple):
    point: Evaluated
    line: _Line
    gradients: Array  # The number of gradients evaluated so far.
    done: Array


@dataclasses.dataclass(frozen=True)
class ConjugateGradients:
    """A fit of the `active` entries, preconditioned by a positive `diagonal`."""

    objective: Objective
    layout: Layout
    active: Array
    diagonal: Array
    tolerance: FitTolerance

    def run(self, x: Array) -> Evaluated:
        """The fit from `x`. Its loss is infinite if that of `x` is not finite."""
        # The first trial is of length 0. It evaluates `x`, so the loss compiles once.
        zero, one = jnp.zeros_like(x), jnp.ones((), x.dtype)
        unknown = Evaluated(x, jnp.inf * one, zero)
        line = _Line.along(zero, 0 * one, one)
        start = _ConjugateIterate(unknown, line, jnp.int32(0), jnp.bool(False))
        return lax.while_loop(lambda at: ~at.done, self._after_trial, start).point

    def _after_trial(self, at: _ConjugateIterate) -> _ConjugateIterate:
        point, line, tolerance = at.point, at.line, self.tolerance
        unclipped = point.x + line.length * line.direction
        x = self.layout.clip(unclipped)
        trial = Evaluated(x, *self.objective.value_and_grad(x))
        slope = jnp.sum(jnp.where(x == unclipped, line.direction, 0) * trial.gradient)
        finite = jnp.isfinite(trial.loss + slope)
        rose = ~(finite & (trial.loss <= point.loss + tolerance.noise))

        first, last = at.gradients == 0, line.trials + 1 >= _MAX_TRIALS
        flat = jnp.abs(slope) <= -_FLAT_ENOUGH * line.slope
        accepted = ~rose & (flat | (last & (trial.loss < point.loss)))
        # The slopes still show a gain that the loss's own rounding would hide.
        gain = jnp.sum((point.x - x) * (point.gradient + trial.gradient)) / 2
        distance = jnp.abs(trial.loss - tolerance.reference)
        enough = jnp.maximum(tolerance.share * distance, tolerance.floor)
        onward = self._next_line(point, trial, line)
        converged = (~first & (gain <= enough)) | ~(onward.slope < 0)
        done = jnp.where(accepted, converged, first | last)
        return _ConjugateIterate(
            select(accepted, trial, point),
            select(accepted, onward, line.narrowed(slope, rose)),
            at.gradients + 1,
            done | (accepted & (at.gradients >= _MAX_GRADIENTS)),
        )

    def _next_line(self, old: Evaluated, new: Evaluated, line: _Line) -> _Line:
        before, now = self._movable_gradient(old), self._movable_gradient(new)
        steepest = -now / self.diagonal
        weight = divide(
            jnp.sum(steepest * (before - now)), jnp.sum(before / self.diagonal * before)
        )
        direction = steepest + jnp.maximum(weight, 0) * line.direction
        direction = -self.layout.movable(-direction, new.x)
        direction = jnp.where(jnp.sum(direction * now) < 0, direction, steepest)
        return _Line.along(direction, jnp.sum(direction * new.gradient), line.length)

    def _movable_gradient(self, point: Evaluated) -> Array:
        return jnp.where(self.active, self.layout.movable(point.gradient, point.x), 0)
