"""The refit solver. A step is one round, or one whole restart."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax

from jsp._base import lanes, numerics
from jsp._base.trees import select
from jsp._objectives.protocol import Objective
from jsp._solvers import iteration, loop, start, stored
from jsp._solvers.subset import phases, propose
from jsp._solvers.subset.budget import Budget
from jsp._solvers.subset.curvature import Curvature
from jsp._solvers.subset.phases import DESCEND, DONE, PROPOSE, QUICK, SETTLED
from jsp._solvers.subset.rounds import Round
from jsp._solvers.subset.slots import Slots
from jsp._solvers.subset.state import SearchState

_ROUNDS_PER_RESTART = 100  # Beside one per slot, for forward selection.


@dataclasses.dataclass(frozen=True)
class Search:
    """Without `thorough`, the search ends before any exact screen that is dear."""

    objective: Objective
    method: iteration.Method
    slots: Slots
    f_hat: Array | None
    effort: Array
    seed: Array
    thorough: Array | bool = True

    def init(self, x: Array, s: Array) -> SearchState:
        admit = functools.partial(iteration.admit, self.method, s=s)
        x, loss, gradient = start.first_point(
            self.objective, self.method.layout, admit, x, self.f_hat
        )
        diagonal, zero = self._curvature.diagonal(x), jnp.int32(0)
        objective = self.objective
        may_be_concave = objective.cheap_diagonal and not objective.well_behaved
        state = SearchState(
            version=jnp.int32(stored.VERSION),
            x=x,
            loss=loss,
            gradient=gradient,
            start=x,
            diagonal=diagonal,
            first_loss=loss,
            phase=zero,
            restart=zero,
            distinct=jnp.ones_like(loss),
            irregular=(diagonal < 0).any() if may_be_concave else jnp.bool(False),
            steps=zero,
            step_size=jnp.zeros_like(loss),
            status=zero,
        )
        return self.grow(state, s)

    def grow(self, state: SearchState, s: Array) -> SearchState:
        """Start again from a finished run's answer, with room for more units."""
        warm = (self.method.layout.counted(state.x) != 0).any()
        phase, zero = jnp.where(warm, QUICK, PROPOSE).astype(jnp.int32), jnp.int32(0)
        return self.judge(state._replace(phase=phase, restart=zero, steps=zero))

    def resume(self, state: SearchState, s: Array) -> SearchState:
        """A finished search goes on if s leaves it room."""
        used = self.slots.used(state.x).sum(dtype=jnp.int32)
        reopens = (state.phase == DONE) & (used < self.method.layout.limits(s).sum())
        return self.judge(state._replace(phase=jnp.where(reopens, QUICK, state.phase)))

    def judge(self, state: SearchState) -> SearchState:
        """Set the status from the rest of the state and this call's target."""
        largest = numerics.largest_magnitudes(state.gradient, state.x)
        numbers = jnp.stack([state.loss, state.step_size, *largest])
        finite = jnp.isfinite(numbers).all() & ~jnp.isnan(self.effort)
        done = state.phase == DONE
        return state._replace(
            status=loop.status_of(finite, state.loss, self.f_hat, done)
        )

    def step(self, state: SearchState, s: Array) -> SearchState:
        restarts = phases.is_restart(state.phase)

        def goes_on(carry: tuple[SearchState, Array]) -> Array:
            walk, rounds = carry
            returned = ((walk.x != 0) == (state.x != 0)).all()
            unfinished = (walk.phase != SETTLED) & ~returned
            allowed = rounds < _ROUNDS_PER_RESTART + self.slots.capacity
            return (rounds == 0) | (restarts & unfinished & allowed)

        def advance(carry: tuple[SearchState, Array]) -> tuple[SearchState, Array]:
            parts = self._curvature, self.method, self.seed, self.thorough
            return Round(*parts, carry[0], s).run(), carry[1] + 1

        walk, _ = lax.while_loop(
            goes_on, advance, (self._descended(state, s), jnp.int32(0))
        )
        failed = state._replace(phase=jnp.int32(SETTLED), distinct=walk.distinct)
        state = select(restarts & ~(walk.loss < state.loss), failed, walk)
        return self.judge(self._restarted(state)._replace(steps=state.steps + 1))

    def _restarted(self, state: SearchState) -> SearchState:
        """With the next restart begun, if the state has settled."""
        wanted = Budget(self._curvature).restarts(state, self.effort)
        phase, restart = phases.after_settling(state.restart, wanted)
        return select(
            state.phase == SETTLED, state._replace(phase=phase, restart=restart), state
        )

    def _descended(self, state: SearchState, s: Array) -> SearchState:
        if not Budget(self._curvature).may_descend:
            return state

        def descend() -> SearchState:
            x = propose.descent(self.objective, self.method, state.start, s, self.f_hat)
            loss, gradient = self.objective.value_and_grad(x)
            return state._replace(x=x, loss=loss, gradient=gradient)

        return lanes.when(state.phase == DESCEND, descend, state)

    @functools.cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self.objective, self.slots)
