"""One round of the search: choose a pool, exchange within it, and fit."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jsp._base import lanes
from jsp._base.trees import take
from jsp._core import selection
from jsp._objectives.protocol import Restriction
from jsp._solvers import iteration
from jsp._solvers.subset import phases, propose
from jsp._solvers.subset.budget import Budget
from jsp._solvers.subset.curvature import Curvature
from jsp._solvers.subset.exchange import Pool
from jsp._solvers.subset.phases import CLEAR, EXACT, FORWARD, PERTURB, PROPOSE
from jsp._solvers.subset.screen import Screen
from jsp._solvers.subset.state import COHERENT, SearchState
from jsp._solvers.subset.trials import Trials

_OPTIMISM = 1.25  # The model of a loss that is not quadratic can be this far off.
_MOVES_PER_SLOT = 2  # Rounding builds up along a chain, so a new model takes over.


@dataclasses.dataclass(frozen=True)
class Round:
    """A round from `state`. Without `thorough`, it makes no dear exact screen."""

    curvature: Curvature
    method: iteration.Method
    seed: Array
    thorough: Array | bool
    state: SearchState
    s: Array

    def run(self) -> SearchState:
        state, curvature = self.state, self.curvature
        slots, phase = curvature.slots, state.phase
        used, step_size = self._support()
        held = slots.holding(used)
        exact, final = self._screen_kind()
        units = jnp.concatenate([held, self._candidates(used, held, exact)])
        indices = slots.indices(units)
        loss = curvature.objective.restrict(indices)
        pool, diagonal = self._model(loss, units, indices)

        noise = self._noise(pool.z, diagonal)
        forced = (phase == CLEAR) | (phase == PERTURB)
        to_beat = jnp.where(forced, jnp.inf, state.loss - noise)
        irregular = state.irregular
        if not curvature.objective.well_behaved:
            irregular |= (diagonal < 0).any()
        smooth = ~irregular | curvature.objective.well_behaved
        fits_only = (phase == CLEAR) | (phase == phases.DESCEND)
        chain = _MOVES_PER_SLOT * slots.capacity
        most = jnp.select([fits_only, phase == FORWARD], [0, 1], chain)
        # A restart keeps out the units that it has dropped.
        banned = (phase == PERTURB) & (jnp.arange(units.size) < slots.capacity)
        optimism = 1 if curvature.objective.quadratic else _OPTIMISM
        fitted, moves, improved = Trials(loss, pool, noise, to_beat, smooth).run(
            self.s,
            most.astype(jnp.int32),
            jnp.broadcast_to(banned, (slots.capacity, units.size)),
            jnp.where(final & ~forced, optimism, 1).astype(noise.dtype),
            Budget(curvature).refusals,
        )

        z, keep = fitted.z.T.ravel(), improved | (fitted.value <= state.loss)
        x = jnp.zeros_like(state.x).at[indices].set(z, mode="drop")
        outcome = phases.Outcome(improved, fitted.converged, moves, final)
        return state._replace(
            x=jnp.where(keep, x, state.x),
            loss=jnp.where(keep, fitted.value, state.loss),
            gradient=lanes.when(improved, lambda: loss.full_grad(z), state.gradient),
            phase=phases.after_round(phase, outcome),
            distinct=jnp.minimum(state.distinct, pool.least_distinct()),
            irregular=irregular | fitted.kinked,
            step_size=step_size,
        )

    def _support(self) -> tuple[Array, Array]:
        """The units to start from, and the size of the step that proposed them."""
        state = self.state
        x, step_size = lanes.when(
            state.phase == PROPOSE,
            lambda: propose.polyak_step(self.method, state.x, state.gradient, self.s),
            (state.x, jnp.zeros_like(state.step_size)),
        )
        return self.curvature.slots.used(x), step_size

    def _screen_kind(self) -> tuple[Array, Array]:
        """Whether this round's screen is exact, and whether none is better."""
        budget, phase = Budget(self.curvature), self.state.phase
        worthwhile = self.state.coherent | budget.affords_exact_screen
        worthwhile = (worthwhile & self.thorough) | budget.always_exact
        available = worthwhile & budget.holds_exact_screen
        due = (phase == EXACT) | (phase == FORWARD)
        due |= (phase == phases.QUICK) & budget.always_exact
        return available & due, due | ~available

    def _candidates(self, used: Array, held: Array, exact: Array) -> Array:
        state, budget = self.state, Budget(self.curvature)
        count, perturbs = self.curvature.slots.empty, state.phase == PERTURB
        draws = propose.uniform(self.seed, state.restart, 1, count)
        if not budget.screens:
            omitted = used | (perturbs & (draws > 0.5))
            return jnp.where(omitted, count, jnp.arange(count, dtype=jnp.int32))
        screen = Screen(self.curvature, state.x, state.gradient, state.diagonal)
        scores = jnp.where(perturbs, draws, screen.quick())
        if budget.holds_exact_screen:
            scores = lanes.when(exact, lambda: screen.exact(held, self.s), scores)
        best = selection.largest(jnp.where(used, 0, scores), budget.candidates)
        return selection.first_true(best, budget.candidates)

    def _model(
        self, loss: Restriction, units: Array, indices: Array
    ) -> tuple[Pool, Array]:
        """The quadratic model on the pool, and its Hessian's diagonal."""
        state, curvature = self.state, self.curvature
        slots, layout = curvature.slots, self.method.layout
        kept = (units[: slots.capacity] < slots.empty) & (state.phase != CLEAR)
        survivors = propose.survivors(kept, self.seed, state.restart)
        kept = jnp.where(state.phase == PERTURB, survivors, kept)

        def on_pool(vector: Array) -> Array:
            return curvature.table(take(vector, indices))

        z, gradient = on_pool(state.x), on_pool(state.gradient)
        bounds = layout.bounds(state.x)
        if bounds is not None:
            # Without its slope, the model leaves a member that is at a bound there.
            member = (jnp.arange(len(z)) < curvature.held)[:, None]
            movable = on_pool(layout.movable(state.gradient, state.x))
            gradient = jnp.where(member, movable, gradient)
            bounds = on_pool(bounds[0]), on_pool(bounds[1])
        hessian = curvature.among(loss, indices, z.ravel())
        # A gradient proposes near copies together. Exchanges fill their slots better.
        least = jnp.where(state.phase == PROPOSE, COHERENT, 0)
        pool = Pool.of(curvature, units, kept, least, z, gradient, hessian, bounds)
        return pool, jnp.diagonal(hessian)

    def _noise(self, z: Array, diagonal: Array) -> Array:
        """The loss's rounding error: its own, and that of the terms that cancel in it.

        The last part ends the decay to zero of a loss that has no minimum.
        """
        loss, eps = jnp.abs(self.state.loss), jnp.finfo(z.dtype).eps
        terms = jnp.sum(jnp.abs(diagonal)[:, None] * z * z) / 2
        floor = 1e-3 * jnp.minimum(jnp.abs(self.state.first_loss), 1)
        return eps * (
            2 * loss + jnp.sqrt(loss) * jnp.sqrt(terms) / 4 + eps * terms + floor
        )
