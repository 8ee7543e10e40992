"""Algorithm 1 as a solver: the core iteration, the best iterate and when to stop."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsp import _core, _loop
from jsp._objective import Objective

_PATIENCE = 20  # Idle steps in a row before a run counts as converged.


class DescentState(NamedTuple):
    x: Array
    loss: Array
    gradient: Array
    best_x: Array
    best_loss: Array
    idle: Array
    status: Array
    polyak: _core.PolyakState

    @property
    def steps(self) -> Array:
        return self.polyak.count

    @property
    def step_size(self) -> Array:
        return self.polyak.step_size


@dataclasses.dataclass(frozen=True)
class Descent:
    objective: Objective
    method: _core.Method
    f_hat: Array | None
    tol: Array

    def init(self, x: Array, s: Array) -> DescentState:
        x = _core.admit(self.method, x, s)
        loss, gradient = self.objective.value_and_grad(x)
        idle = jnp.zeros((), jnp.int32)
        status = self._status(x, loss, gradient, idle)
        polyak = _core.init(x.dtype)
        return DescentState(x, loss, gradient, x, loss, idle, status, polyak)

    def grow(self, state: DescentState, s: Array) -> DescentState:
        """Start again from a finished run's answer, with room for more units."""
        fresh = self.init(state.best_x, s)
        # Evaluated anew, the same point's loss can differ in its last bit.
        return fresh._replace(best_loss=jnp.minimum(fresh.loss, state.best_loss))

    def reopen(self, state: DescentState) -> DescentState:
        """Judge a stored state by this call's target and tolerance."""
        idle = jnp.where(self.tol > 0, state.idle, 0)
        status = self._status(state.x, state.loss, state.gradient, idle)
        return state._replace(idle=idle, status=status)

    def step(self, state: DescentState, s: Array) -> DescentState:
        x, polyak = _core.step(
            self.method,
            state.polyak,
            state.x,
            state.loss,
            state.gradient,
            s,
            self.f_hat,
        )
        loss, gradient = self.objective.value_and_grad(x)
        better = (loss < state.best_loss) & jnp.isfinite(loss)
        idle = jnp.where(self._is_idle(state, x, loss), state.idle + 1, 0)
        return DescentState(
            x,
            loss,
            gradient,
            jnp.where(better, x, state.best_x),
            jnp.where(better, loss, state.best_loss),
            idle,
            self._status(x, loss, gradient, idle),
            polyak,
        )

    def _is_idle(self, before: DescentState, x: Array, loss: Array) -> Array:
        """Whether θ barely moved, or the loss changed by no more than rounding."""
        tol = jnp.asarray(self.tol, x.dtype)
        still = jnp.max(jnp.abs(x - before.x)) <= tol * jnp.max(jnp.abs(x))
        flat = jnp.abs(loss - before.loss) <= jnp.finfo(x.dtype).eps * jnp.abs(loss)
        return (tol > 0) & (still | flat)

    def _status(self, x: Array, loss: Array, gradient: Array, idle: Array) -> Array:
        steepest = jnp.max(jnp.abs(self.method.layout.movable(gradient, x)))
        finite = jnp.isfinite(loss) & jnp.all(jnp.isfinite(gradient) & jnp.isfinite(x))
        converged = (steepest == 0) | (idle >= _PATIENCE)
        return _loop.status_of(finite, loss, self.f_hat, converged)
