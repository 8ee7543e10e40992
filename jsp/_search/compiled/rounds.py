"""One round of the search: choose a pool, exchange within it, and fit."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jsp._polyak import selection
from jsp._polyak.method import Method
from jsp._search.compiled import phases, propose, rounding, tuning
from jsp._search.compiled.budget import SearchBudget
from jsp._search.compiled.curvature import Curvature
from jsp._search.compiled.exchange import ExchangePool, Rules
from jsp._search.compiled.phases import CLEAR, EXACT, FORWARD, PERTURB, PROPOSE, QUICK
from jsp._search.compiled.screen import UnitScores, UnitScreen
from jsp._search.compiled.state import SearchState
from jsp._search.compiled.trials import ChainTrial, ChainTrials
from jsp._search.compiled.work import Tally
from jsp._utils import draws, lanes


@dataclasses.dataclass(frozen=True)
class Round:
    """A round from `state`.

    Attributes:
        screens_below: As in `SwapSearch`.
        additions: The number of units to add, in a round of forward selection.
    """

    curvature: Curvature
    method: Method
    seed: Array
    screens_below: Array | float
    additions: Array
    state: SearchState
    s: Array

    def run(self) -> tuple[SearchState, Array]:
        """The state after the round, and the work that it took."""
        state, curvature, phase = self.state, self.curvature, self._phase
        slots, budget = curvature.slots, SearchBudget(curvature)
        used, step_size = self._support()
        held = slots.holding(used)
        candidates, refined = self._candidates(used, held)
        units = jnp.concatenate([held, candidates])
        indices = slots.indices(units)
        loss = curvature.objective.restrict(indices, slots.tail)
        # A gradient proposes near copies together. Exchanges fill their slots better.
        least = jnp.where(phase == PROPOSE, tuning.COHERENT, 0).astype(state.x.dtype)
        kept = self._kept(held)
        point = state.x, state.gradient
        pool = ExchangePool.of(curvature, loss, units, *point, kept, least)

        irregular = state.irregular
        if not curvature.objective.well_behaved:
            irregular |= (pool.diagonal < 0).any()
        smooth = ~irregular | curvature.objective.well_behaved
        noise_at = functools.partial(self._loss_error, pool)
        rules = self._rules(units.size, noise_at(pool.point.z))
        to_beat = jnp.where(self._leaves_support, jnp.inf, state.loss)
        trials = ChainTrials(loss, pool, noise_at, to_beat, smooth)
        trial = trials.run(rules, budget.refusals)

        fitted, improved = trial.fitted, trial.confirmed
        z = fitted.z.T.ravel()
        keep = improved | (fitted.value <= state.loss)
        x = jnp.zeros_like(state.x).at[indices].set(z, mode="drop")
        outcome = phases.Outcome(
            improved, fitted.converged, trial.moves, self._is_final
        )
        after = state._replace(
            x=jnp.where(keep, x, state.x),
            loss=jnp.where(keep, fitted.value, state.loss),
            gradient=lanes.when(improved, lambda: loss.full_grad(z), state.gradient),
            distinct=jnp.minimum(state.distinct, pool.least_distinct()),
            irregular=irregular | fitted.kinked,
            step_size=step_size,
        ).with_progress(
            phase=phases.after_round(phase, outcome),
            limited=~irregular & self._is_limited(pool, trial, rules.noise),
        )
        counts = trial.all_moves, trial.all_evaluations
        tally = Tally(self._is_exact, refined, pool.from_root, *counts)
        return after, budget.work.of(tally)

    @functools.cached_property
    def _phase(self) -> Array:
        return self.state.progress.phase

    @property
    def _leaves_support(self) -> Array:
        """Whether this round begins a restart, and so is kept whatever its loss."""
        return (self._phase == CLEAR) | (self._phase == PERTURB)

    @functools.cached_property
    def _may_be_exact(self) -> Array:
        """Whether this search makes exact screens at all."""
        budget = SearchBudget(self.curvature)
        worthwhile = self.state.coherent | budget.affords_exact_screen
        worthwhile &= self.state.distinct < self.screens_below
        wanted = worthwhile | budget.always_exact
        return wanted & budget.holds_exact_screen

    @functools.cached_property
    def _is_exact(self) -> Array:
        """Whether this round's pool comes from an exact screen."""
        due = (self._phase == EXACT) | (self._phase == FORWARD)
        due |= (self._phase == QUICK) & SearchBudget(self.curvature).always_exact
        return due & self._may_be_exact

    @property
    def _is_final(self) -> Array:
        """Whether no better pool exists, so that finding no swap settles the search."""
        return self._is_exact | ~self._may_be_exact

    def _support(self) -> tuple[Array, Array]:
        """The units to start from, and the size of the step that proposed them."""
        state = self.state
        x, step_size = lanes.when(
            self._phase == PROPOSE,
            lambda: propose.polyak_step(self.method, state.x, state.gradient, self.s),
            (state.x, jnp.zeros_like(state.step_size)),
        )
        return self.curvature.slots.used(x), step_size

    def _kept(self, held: Array) -> Array:
        """The slots whose units stay in the support."""
        filled = (held < self.curvature.slots.empty) & (self._phase != CLEAR)
        survivors = propose.survivors(filled, self.seed, self.state.restart)
        return jnp.where(self._phase == PERTURB, survivors, filled)

    def _candidates(self, used: Array, held: Array) -> tuple[Array, Array]:
        """The pool's candidates, and how many units the screen had to refine."""
        state, slots = self.state, self.curvature.slots
        budget = SearchBudget(self.curvature)
        perturbs, none = self._phase == PERTURB, jnp.int32(0)
        random = draws.uniform(self.seed, 2 * state.restart + 1, slots.count)
        if not budget.screens:
            omitted = used | (perturbs & (random > 0.5))
            everything = jnp.arange(slots.count, dtype=jnp.int32)
            return jnp.where(omitted, slots.empty, everything), none
        screen = UnitScreen(self.curvature, state.x, state.gradient, state.diagonal)
        found = UnitScores(jnp.where(perturbs, random, screen.quick()), none)
        if budget.holds_exact_screen:
            exact = functools.partial(screen.exact, used, held, self.s)
            found = lanes.when(self._is_exact, exact, found)
        best = selection.largest(jnp.where(used, 0, found.scores), budget.candidates)
        return selection.first_true(best, budget.candidates), found.refined

    def _rules(self, units: int, noise: Array) -> Rules:
        phase, capacity = self._phase, self.curvature.slots.capacity
        fits_only = (phase == CLEAR) | (phase == phases.DESCEND)
        # Rounding builds up along a chain, so a new model takes over from a long one.
        longest = 2 * capacity
        most = jnp.select([fits_only, phase == FORWARD], [0, self.additions], longest)
        # A restart keeps out the units that it has dropped.
        banned = (phase == PERTURB) & (jnp.arange(units) < capacity)
        hopeful = self._is_final & ~self._leaves_support
        optimism = 1 if self.curvature.objective.quadratic else tuning.OPTIMISM
        return Rules(
            self.s,
            most.astype(jnp.int32),
            jnp.broadcast_to(banned, (capacity, units)),
            noise,
            jnp.where(hopeful, optimism, 1).astype(noise.dtype),
        )

    def _loss_error(self, pool: ExchangePool, z: Array) -> Array:
        state = self.state
        terms = rounding.term_sizes(pool.diagonal[:, None], z)
        samples = self.curvature.samples
        return rounding.loss_error(state.loss, state.first_loss, terms, samples)

    def _is_limited(self, pool: ExchangePool, trial: ChainTrial, noise: Array) -> Array:
        """Whether more digits might have found a clearly lower loss in this pool."""
        loss = self.state.loss
        terms = rounding.term_sizes(pool.diagonal[:, None], pool.point.z)
        matters = rounding.TOLERANCE * jnp.abs(loss)
        hidden = pool.hidden_gain() - trial.cheapest > jnp.maximum(matters, noise)
        limited = hidden | trial.singular
        if self.curvature.objective.quadratic:
            samples = self.curvature.samples
            limited |= rounding.cancellation(loss, terms, samples) > matters
        return limited & ~rounding.is_zero(loss, terms)
