"""What surrounds Algorithm 1's step: the best iterate, the target, and when to stop.

A run converges after `PATIENCE` steps in a row that make no progress. With f̂, that is
all that is added to the paper's iteration. Without f̂ there are two more rules.

- Once the support has stopped changing it is frozen, and steps follow the gradient on
  it alone. The operator then has nothing to drop and shrinks nothing, so θ converges to
  the minimum on that support.
- A step that leaves the loss's domain is taken back, and tried again shorter.

Momentum adds β times the last move to each step, and restarts when the loss rises.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._objectives.protocol import Objective
from jsp._polyak import loop, start, stored, target, warmup
from jsp._polyak.method import Method
from jsp._polyak.state import DescentState, PolyakState
from jsp._polyak.streaks import FREEZE_AFTER, MAX_RETRIES, PATIENCE, Streaks, extended
from jsp._utils.numerics import ROUNDINGS, largest_magnitudes, rounding
from jsp._utils.trees import select
from jsp.steps import first_state

# A step that moves θ by more than this share of its size counts as progress even if the
# loss stays the same: a tiny θ has to grow for a while before the loss can show it.
_LARGE_MOVE = 0.1
# A run that is stopped by the edge of the loss's domain has converged if its slope
# promises less than this share of what the loss has already fallen.
_SMALL_REMAINDER = 0.1


class Aim(NamedTuple):
    """The arguments of the next step.

    Attributes:
        value: The loss. Without f̂ it is measured from the solver's own target.
        f_hat: The target, on the same scale.
        grad: The gradient, which is zero off a frozen support.
        s: The sparsity level, which is higher during a warm-up.
        radius: The radius of the solver's own target.
    """

    value: Array
    f_hat: Array
    grad: Array
    s: Array
    radius: Array


class _Change(NamedTuple):
    """What one step did."""

    move: Array  # The largest change of an entry.
    size: Array  # The largest magnitude afterwards.
    same_support: Array
    finite: Array  # Whether the loss and the gradient are finite afterwards.

    @classmethod
    def of(cls, before: DescentState, after: DescentState) -> "_Change":
        swaps = (after.x == 0) != (before.x == 0)
        move, size, swapped, steepest = largest_magnitudes(
            after.x - before.x, after.x, swaps, after.gradient
        )
        return cls(move, size, swapped == 0, jnp.isfinite(after.loss + steepest))


@dataclasses.dataclass(frozen=True)
class Control:
    """The rules of one run. `tol` = 0 turns off convergence and freezing."""

    method: Method
    f_hat: Array | None
    tol: Array
    warmup: Array | None = None  # The number of warm-up steps.
    momentum: Array | None = None  # β, or None where it is known to be 0.

    def first_state(self, objective: Objective, x: Array, s: Array) -> DescentState:
        layout, admit = self.method.layout, functools.partial(self.method.admit, s=s)
        best = now = start.first_point(objective, layout, admit, x, self.f_hat)
        if self.warmup is not None:
            x = layout.clip(x)
            dense = start.Evaluated(x, *objective.value_and_grad(x))
            now = select((self.warmup > 0) & ~layout.admits(x, s), dense, best)
        state = DescentState(
            version=jnp.int32(stored.VERSION),
            x=now.x,
            loss=now.loss,
            gradient=now.gradient,
            best_x=best.x,
            best_loss=best.loss,
            first_loss=best.loss,
            idle=jnp.int32(0),
            status=jnp.int32(0),
            polyak=PolyakState.first(x.dtype),
        )
        velocity = None if self.momentum is None else jnp.zeros_like(x)
        return self.with_status(
            state.with_memory(velocity, first_state(self.method.rule, now.x))
        )

    def push(self, state: DescentState) -> Array | None:
        """What momentum adds to the next step."""
        if self.momentum is None or state.velocity is None:
            return None
        return jnp.asarray(self.momentum, state.x.dtype) * state.velocity

    def aim(self, state: DescentState, s: Array) -> Aim:
        x, loss, polyak = state.x, state.loss, state.polyak
        layout, grad = self.method.layout, self.heading(state)
        if self.warmup is not None:
            s = warmup.level(layout, s, state.steps + 1, self.warmup)
        if self.f_hat is not None:
            return Aim(loss, jnp.asarray(self.f_hat, x.dtype), grad, s, polyak.radius)
        last, best = polyak.last_loss, polyak.best_loss
        radius = target.next_radius(polyak.radius, x, loss, last, best)
        depth = radius * self.method.steepness(layout.movable(grad, x), s)
        gap = loss - jnp.fmin(best, loss) + depth
        return Aim(gap, jnp.zeros_like(gap), grad, s, radius)

    def heading(self, state: DescentState) -> Array:
        """The gradient that the next step follows."""
        if self.f_hat is not None:
            return state.gradient
        return jnp.where(self.is_frozen(state) & (state.x == 0), 0, state.gradient)

    def redirect(self, state: DescentState, x: Array) -> Array:
        """`x`, or the best iterate at the step that freezes the support."""
        if self.f_hat is not None:
            return x
        return jnp.where(self._freezes_now(state), state.best_x, x)

    def after_step(
        self,
        state: DescentState,
        aim: Aim,
        step_size: Array,
        x: Array,
        loss: Array,
        gradient: Array,
    ) -> DescentState:
        """The state once a step from `state` has come to `x`."""
        if self.f_hat is None:
            # On another working set, the same point's loss can differ in its last bit.
            loss = jnp.where(self._freezes_now(state), state.best_loss, loss)
        lowest = jnp.fmin(state.polyak.best_loss, state.loss)
        polyak = PolyakState(state.steps + 1, lowest, state.loss, aim.radius, step_size)
        after = state._replace(x=x, loss=loss, gradient=gradient, polyak=polyak)
        after = self._with_best(after)
        if self.momentum is not None:
            restarts = loss > state.loss
            restarts |= self.f_hat is None and self._freezes_now(state)
            velocity = jnp.where(restarts, 0, x - state.x)
            after = after.with_memory(velocity, after.rule_state)

        change = _Change.of(state, after)
        streaks = self._streaks(state, after, change)
        if self.warmup is not None:
            streaks = select(state.steps < self.warmup, Streaks(), streaks)
        after = after.with_streaks(streaks)
        if self.f_hat is None:
            after = select(change.finite, after, self._recovered(state, after, change))
        if self.warmup is not None:
            after = select(after.steps == self.warmup, _with_new_target(after), after)
        return self.with_status(after)

    def is_frozen(self, state: DescentState) -> Array | np.bool_:
        if self.f_hat is not None:
            return np.False_
        return (self.tol > 0) & (state.streaks.same_support == FREEZE_AFTER)

    def _freezes_now(self, state: DescentState) -> Array:
        return (self.tol > 0) & (state.streaks.same_support == FREEZE_AFTER - 1)

    def warms_up(self, state: DescentState) -> Array | np.bool_:
        """Whether this state's iterate may still have more than s units."""
        return np.False_ if self.warmup is None else state.steps < self.warmup

    def _with_best(self, state: DescentState) -> DescentState:
        better = ~(state.loss >= state.best_loss) & jnp.isfinite(state.loss)
        better &= ~self.warms_up(state)
        return state._replace(
            best_x=jnp.where(better, state.x, state.best_x),
            best_loss=jnp.where(better, state.loss, state.best_loss),
        )

    def _streaks(
        self, before: DescentState, after: DescentState, change: _Change
    ) -> Streaks:
        """The streaks after a step that stayed in the loss's domain."""
        streaks = before.streaks
        flat = jnp.abs(after.loss - before.loss) <= rounding(after.loss)
        if self.f_hat is not None:
            return Streaks(extended(streaks.stalled, self._stalls(change, flat)))

        # Only a step rule that follows the target gains from freezing. A fixed step
        # never changes its size, so it never starts this streak.
        adapts = (after.step_size != before.step_size) & (before.steps > 0)
        same_support = change.same_support & (adapts | (streaks.same_support > 0))
        # While every step overshoots by far, the radius has yet to find θ's scale.
        has_gained = after.best_loss < after.first_loss
        overshoots = after.loss - after.best_loss > jnp.abs(after.best_loss)
        same_support &= has_gained | ~overshoots | (streaks.same_support > 0)
        same_support |= self._freezes_now(before)

        # The solver's own target always lies below the loss, so at a minimum θ keeps
        # bouncing a little. That is no progress either.
        frozen = self.is_frozen(before)
        no_gain = after.best_loss >= before.best_loss - rounding(after.loss)
        bounces = no_gain & (after.loss <= self._within_tol(after.best_loss, after))
        stalls = self._stalls(change, flat | (frozen & bounces))
        # Before freezing, θ can rest short of the minimum, where the operator's
        # shrinking undoes each step. The run then waits for the support to freeze.
        stalls &= frozen | ~same_support
        return Streaks(
            extended(streaks.stalled, stalls),
            extended(streaks.same_support, same_support),
        )

    def _stalls(self, change: _Change, flat: Array) -> Array:
        """Whether a step made no progress. `flat` says that the loss shows none."""
        tiny = change.move <= jnp.asarray(self.tol, change.size.dtype) * change.size
        return tiny | (flat & (change.move <= _LARGE_MOVE * change.size))

    def _within_tol(self, level: Array, state: DescentState) -> Array:
        """The highest loss that counts as equal to `level`."""
        slack = jnp.asarray(self.tol, level.dtype) * (state.first_loss - level)
        return level + (slack + ROUNDINGS * rounding(state.loss))

    def _recovered(
        self, before: DescentState, outside: DescentState, change: _Change
    ) -> DescentState:
        """The state after a step out of the domain, or `outside` if the run is lost."""
        streaks, polyak = before.streaks, outside.polyak
        radius, best = target.nearer(polyak.radius, before.loss, polyak.best_loss)
        retry = streaks._replace(stalled=0, retried=streaks.retried + 1)
        # A rule that ignores the target would only take the same step again.
        shorter = (streaks.retried == 0) | (outside.step_size < before.step_size)
        may_retry = shorter & (streaks.retried < MAX_RETRIES)

        # At the very edge no step is short enough. A support that is not frozen yet may
        # have a minimum inside the domain, so it is frozen first.
        at_edge = change.move <= ROUNDINGS * rounding(change.size)
        frozen = self.is_frozen(before)
        freezes = at_edge & (self.tol > 0) & ~frozen & ~self.warms_up(before)
        converges = at_edge & frozen & _has_little_left(before, self.method)

        radius = jnp.where(at_edge, 0, radius)  # Zero resets the radius.
        polyak = polyak._replace(radius=radius, best_loss=best)
        inside = before._replace(
            best_x=outside.best_x, best_loss=outside.best_loss, polyak=polyak
        )
        if before.velocity is not None:  # The push may be what left the domain.
            inside = inside.with_memory(0 * before.velocity, before.rule_state)
        on_edge = Streaks(
            jnp.where(converges, PATIENCE, 0),
            jnp.where(converges, FREEZE_AFTER, FREEZE_AFTER - 1),
        )
        inside = inside.with_streaks(select(at_edge, on_edge, retry))
        goes_on = jnp.where(at_edge, freezes | converges, may_retry)
        return select(goes_on, inside, outside)

    def with_status(self, state: DescentState) -> DescentState:
        """Set the status from the rest of the state and this call's settings."""
        x, gradient = state.x, state.gradient
        slope = self.method.layout.movable(gradient, x)
        # 0 × ∞ is NaN, so the second result is NaN unless every entry is finite.
        steepest, zero = largest_magnitudes(slope, 0 * gradient + 0 * x)
        finite = jnp.isfinite(state.loss + zero) & ~jnp.isnan(self.tol)
        finite &= self.momentum is None or ~jnp.isnan(self.momentum)
        stalled = (state.streaks.stalled >= PATIENCE) & (self.tol > 0)
        goal = self.f_hat
        if goal is not None:
            # A damped step only ever approaches its target, so close enough counts.
            goal = jnp.asarray(goal, x.dtype)
            goal = jnp.where(stalled, self._within_tol(goal, state), goal)
        # An iterate below the best one has too many units, and must not end the run.
        loss = jnp.maximum(state.loss, state.best_loss)
        stationary = (steepest == 0) & (state.loss == loss) & ~self.warms_up(state)
        status = loop.status_of(finite, loss, goal, stalled | stationary)
        return state._replace(status=status)


def _with_new_target(state: DescentState) -> DescentState:
    """Forget the losses of the warm-up, which s units cannot reach."""
    polyak = PolyakState.first(state.x.dtype)
    return state._replace(
        polyak=polyak._replace(count=state.steps, step_size=state.step_size)
    )


def _has_little_left(state: DescentState, method: Method) -> Array:
    """Whether Σ |gⱼ θⱼ|, the fall if each entry moved by its own size, is small.

    Poisson's loss with the identity link is an example: it is often least where the
    rate of a zero count reaches 0.
    """
    slope = method.layout.movable(state.gradient, state.x)
    remainder = jnp.sum(jnp.abs(slope * state.x))
    return remainder <= _SMALL_REMAINDER * (state.first_loss - state.loss)
