"""Algorithm 1 as a solver: the core iteration, the best iterate and when to stop."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsp._objectives.protocol import Objective
from jsp._solvers import iteration, loop

_PATIENCE = 20  # Idle steps in a row before a run counts as converged.
_FAST = 0.1


class DescentState(NamedTuple):
    x: Array
    loss: Array
    gradient: Array
    best_x: Array
    best_loss: Array
    first_loss: Array
    idle: Array
    status: Array
    polyak: iteration.PolyakState

    @property
    def steps(self) -> Array:
        return self.polyak.count

    @property
    def step_size(self) -> Array:
        return self.polyak.step_size


@dataclasses.dataclass(frozen=True)
class Descent:
    objective: Objective
    method: iteration.Method
    f_hat: Array | None
    tol: Array

    def init(self, x: Array, s: Array) -> DescentState:
        x = iteration.admit(self.method, x, s)
        loss, gradient = self.objective.value_and_grad(x)
        zero, polyak = jnp.int32(0), iteration.init(x.dtype)
        return self.judge(
            DescentState(x, loss, gradient, x, loss, loss, zero, zero, polyak)
        )

    def grow(self, state: DescentState, s: Array) -> DescentState:
        """Start again from a finished run's answer, with room for more units."""
        fresh = self.init(state.best_x, s)
        # Evaluated anew, the same point's loss can differ in its last bit.
        return fresh._replace(best_loss=jnp.minimum(fresh.loss, state.best_loss))

    def scratch(self) -> Any:
        """What the objective keeps from one step to the next, if anything."""
        return getattr(self.objective, "scratch", lambda: None)()

    def step(self, state: DescentState, s: Array) -> DescentState:
        return self.step_with(state, None, s)[0]

    def step_with(
        self, state: DescentState, scratch: Any, s: Array
    ) -> tuple[DescentState, Any]:
        x, polyak = iteration.step(
            self.method,
            state.polyak,
            state.x,
            state.loss,
            state.gradient,
            s,
            self.f_hat,
        )
        loss, gradient, scratch = self._evaluate(x, scratch)
        better = (loss < state.best_loss) & jnp.isfinite(loss)
        after = state._replace(
            x=x,
            loss=loss,
            gradient=gradient,
            best_x=jnp.where(better, x, state.best_x),
            best_loss=jnp.where(better, loss, state.best_loss),
            idle=jnp.where(self._is_idle(state, x, loss), state.idle + 1, 0),
            polyak=polyak,
        )
        return self.judge(after), scratch

    def _evaluate(self, x: Array, scratch: Any) -> tuple[Array, Array, Any]:
        objective: Any = self.objective
        if scratch is None:
            return *objective.value_and_grad(x), None
        return objective.value_and_grad_with(x, scratch)

    def judge(self, state: DescentState) -> DescentState:
        """Set the status from the rest of the state and this call's settings."""
        x, loss, gradient = state.x, state.loss, state.gradient
        slope = self.method.layout.movable(gradient, x)
        # One sum shows a zero gradient, and through 0 × ∞ any entry that is not finite.
        steepness = jnp.sum(jnp.minimum(jnp.abs(slope), 1) + 0 * gradient + 0 * x)
        idle = (state.idle >= _PATIENCE) & (self.tol > 0)
        target = self.f_hat
        if target is not None:
            # A damped step only ever approaches its target, so close enough counts.
            target, tol = (jnp.asarray(v, loss.dtype) for v in (target, self.tol))
            slack = tol * (state.first_loss - target) + 16 * _rounding(loss)
            target = target + jnp.where(idle, slack, 0)
        finite = jnp.isfinite(loss + steepness) & ~jnp.isnan(self.tol)
        status = loop.status_of(finite, loss, target, idle | (steepness == 0))
        return state._replace(status=status)

    def _is_idle(self, before: DescentState, x: Array, loss: Array) -> Array:
        """Whether θ barely moved, or the loss changed by no more than rounding."""
        tol = jnp.asarray(self.tol, x.dtype)
        move, size = jnp.max(jnp.abs(x - before.x)), jnp.max(jnp.abs(x))
        flat = jnp.abs(loss - before.loss) <= _rounding(loss)
        # A θ that grows fast is on its way to a scale at which the loss will notice.
        return (move <= tol * size) | (flat & (move <= _FAST * size))


def _rounding(loss: Array) -> Array:
    return jnp.finfo(loss.dtype).eps * jnp.abs(loss)
