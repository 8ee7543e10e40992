"""Algorithm 1 as a solver: the core iteration, the best iterate and when to stop.

Without f̂ it does two things more. A step that leaves the loss's domain is taken again,
shorter. And once the support has settled, steps follow the gradient on it alone: no
operator then shrinks anything, so they converge to the minimum on that support.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsp._base.numerics import ROUNDINGS, largest_magnitudes, rounding
from jsp._base.trees import select
from jsp._core import target
from jsp._objectives.protocol import Objective
from jsp._solvers import iteration, loop, start, stored
from jsp._solvers.streaks import PATIENCE, RETRIES, SETTLED, Streaks, extended

_FAST = 0.1  # Of its size: a θ that moves further is not idle, whatever the loss does.


class DescentState(NamedTuple):
    """`version` is the stored format, and `steps` the number of steps so far."""

    version: Array
    x: Array
    loss: Array
    gradient: Array
    best_x: Array
    best_loss: Array
    first_loss: Array
    idle: Array  # A `Streaks`, packed.
    status: Array
    polyak: iteration.PolyakState

    @property
    def steps(self) -> Array:
        return self.polyak.count

    @property
    def step_size(self) -> Array:
        return self.polyak.step_size

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.load, (type(self), self._asdict())


@dataclasses.dataclass(frozen=True)
class Descent:
    objective: Objective
    method: iteration.Method
    f_hat: Array | None
    tol: Array

    def init(self, x: Array, s: Array) -> DescentState:
        def admit(x: Array) -> Array:
            return iteration.admit(self.method, x, s)

        x, loss, gradient = start.first_point(
            self.objective, self.method.layout, admit, x, self.f_hat
        )
        version, zero = jnp.int32(stored.VERSION), jnp.int32(0)
        polyak = iteration.init(x.dtype)
        return self.judge(
            DescentState(version, x, loss, gradient, x, loss, loss, zero, zero, polyak)
        )

    def grow(self, state: DescentState, s: Array) -> DescentState:
        """Start again from a finished run's answer, with room for more units."""
        fresh = self.init(state.best_x, s)
        # Evaluated anew, the same point's loss can differ in its last bit.
        return fresh._replace(best_loss=jnp.minimum(fresh.loss, state.best_loss))

    def resume(self, state: DescentState, s: Array) -> DescentState:
        return self.judge(state)

    def scratch(self) -> Any:
        """What the objective keeps from one step to the next, if anything."""
        return getattr(self.objective, "scratch", lambda: None)()

    def step(self, state: DescentState, s: Array) -> DescentState:
        return self.step_with(state, None, s)[0]

    def step_with(
        self, state: DescentState, scratch: Any, s: Array
    ) -> tuple[DescentState, Any]:
        if self.f_hat is None:
            return self._step_without_target(state, scratch, s)
        x, polyak = iteration.step(
            self.method,
            state.polyak,
            state.x,
            state.loss,
            state.gradient,
            s,
            self.f_hat,
        )
        after, scratch = self._moved(state, x, polyak, scratch)
        idle = self._is_idle(state, after, *largest_magnitudes(x - state.x, x))
        streaks = Streaks(extended(Streaks.unpack(state.idle).idle, idle))
        return self.judge(after._replace(idle=streaks.pack())), scratch

    def _step_without_target(
        self, state: DescentState, scratch: Any, s: Array
    ) -> tuple[DescentState, Any]:
        streaks, stops = Streaks.unpack(state.idle), self.tol > 0
        settled = stops & (streaks.steady == SETTLED)
        gradient = jnp.where(settled & (state.x == 0), 0, state.gradient)
        x, polyak = iteration.step(
            self.method, state.polyak, state.x, state.loss, gradient, s, None
        )
        # It is the best iterate's support that the run keeps to.
        settles = stops & (streaks.steady == SETTLED - 1)
        x = jnp.where(settles, state.best_x, x)
        after, scratch = self._moved(state, x, polyak, scratch)
        move, size, swapped, steepest = largest_magnitudes(
            x - state.x, x, (x == 0) != (state.x == 0), after.gradient
        )
        # A rule that ignores the target, as a fixed step does, never starts a streak.
        adapts = (polyak.step_size != state.step_size) & (state.steps > 0)
        steady = settles | ((swapped == 0) & (adapts | (streaks.steady > 0)))
        # The target keeps probing, so at a minimum θ never quite comes to rest.
        no_gain = after.best_loss >= state.best_loss - rounding(after.loss)
        hovers = no_gain & (after.loss <= self._near(after.best_loss, after))
        idle = self._is_idle(state, after, move, size, settled & hovers)
        # Until it settles, θ may rest where the operator's shrinking undoes each step.
        idle &= settled | ~steady
        streaks = Streaks(
            extended(streaks.idle, idle), extended(streaks.steady, steady)
        )
        after = after._replace(idle=streaks.pack())
        broken = ~jnp.isfinite(after.loss + steepest)
        after = select(
            broken & _may_retry(state, after, move, size), _retry(state, after), after
        )
        return self.judge(after), scratch

    def _moved(
        self, state: DescentState, x: Array, polyak: iteration.PolyakState, scratch: Any
    ) -> tuple[DescentState, Any]:
        objective: Any = self.objective
        if scratch is None:
            loss, gradient = objective.value_and_grad(x)
        else:
            loss, gradient, scratch = objective.value_and_grad_with(x, scratch)
        better = (loss < state.best_loss) & jnp.isfinite(loss)
        best_x, best_loss = select(better, (x, loss), (state.best_x, state.best_loss))
        point = {"x": x, "loss": loss, "gradient": gradient, "polyak": polyak}
        return state._replace(**point, best_x=best_x, best_loss=best_loss), scratch

    def judge(self, state: DescentState) -> DescentState:
        """Set the status from the rest of the state and this call's settings."""
        x, loss, gradient = state.x, state.loss, state.gradient
        slope = self.method.layout.movable(gradient, x)
        # Through 0 × ∞, the second shows any entry that is not finite.
        steepness, broken = largest_magnitudes(slope, 0 * gradient + 0 * x)
        idle = (Streaks.unpack(state.idle).idle >= PATIENCE) & (self.tol > 0)
        goal = self.f_hat
        if goal is not None:
            # A damped step only ever approaches its target, so close enough counts.
            goal = jnp.asarray(goal, loss.dtype)
            goal = jnp.where(idle, self._near(goal, state), goal)
        finite = jnp.isfinite(loss + broken) & ~jnp.isnan(self.tol)
        status = loop.status_of(finite, loss, goal, idle | (steepness == 0))
        return state._replace(status=status)

    def _near(self, level: Array, state: DescentState) -> Array:
        """The highest loss that is as good as `level`."""
        slack = jnp.asarray(self.tol, level.dtype) * (state.first_loss - level)
        return level + (slack + ROUNDINGS * rounding(state.loss))

    def _is_idle(
        self,
        before: DescentState,
        after: DescentState,
        move: Array,
        size: Array,
        flat: Array | bool = False,
    ) -> Array:
        """Whether θ barely moved, or the loss changed by no more than rounding."""
        tol = jnp.asarray(self.tol, move.dtype)
        flat = flat | (jnp.abs(after.loss - before.loss) <= rounding(after.loss))
        # A θ that grows fast is on its way to a scale at which the loss will notice.
        return (move <= tol * size) | (flat & (move <= _FAST * size))


def _may_retry(
    before: DescentState, broken: DescentState, move: Array, size: Array
) -> Array:
    """Not if θ is at the domain's very edge, nor if the last retry was no shorter."""
    failed = Streaks.unpack(before.idle).failed
    shorter = (failed == 0) | (broken.step_size < before.step_size)
    return shorter & (failed < RETRIES) & ~(move <= ROUNDINGS * rounding(size))


def _retry(before: DescentState, broken: DescentState) -> DescentState:
    """Stay in place, and aim less far."""
    polyak, streaks = broken.polyak, Streaks.unpack(before.idle)
    radius, best = target.nearer(polyak.radius, before.loss, polyak.best_loss)
    return before._replace(
        best_x=broken.best_x,
        best_loss=broken.best_loss,
        idle=streaks._replace(idle=0, failed=streaks.failed + 1).pack(),
        polyak=polyak._replace(radius=radius, best_loss=best),
    )
