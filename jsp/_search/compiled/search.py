"""The refit solver. A block is one round, and a step is a round or a whole restart."""

import dataclasses
import functools
import math

import jax.numpy as jnp
from jax import Array

from jsp._objectives.protocol import Objective
from jsp._polyak import loop, start
from jsp._polyak.loop import Record
from jsp._polyak.method import Method
from jsp._polyak.solution import History
from jsp._search.compiled import phases, propose, tuning
from jsp._search.compiled.budget import SearchBudget
from jsp._search.compiled.curvature import Curvature
from jsp._search.compiled.phases import DESCEND, DONE, PROPOSE, QUICK, SETTLED
from jsp._search.compiled.rounds import Round
from jsp._search.compiled.slots import Slots
from jsp._search.compiled.state import Restart, SearchState
from jsp._utils import lanes, numerics
from jsp._utils.trees import select


@dataclasses.dataclass(frozen=True)
class SwapSearch:
    """The search for the best subset.

    Attributes:
        screens_below: An exact screen that takes time is made only once the support has
            left some column less than this share of its curvature.
    """

    objective: Objective
    method: Method
    slots: Slots
    f_hat: Array | None
    effort: Array
    seed: Array
    screens_below: Array | float = math.inf

    def init(self, x: Array, s: Array) -> SearchState:
        admit = functools.partial(self.method.admit, s=s)
        x, loss, gradient = start.first_point(
            self.objective, self.method.layout, admit, x, self.f_hat
        )
        diagonal = self._budget.curvature.diagonal(x)
        objective = self.objective
        may_be_concave = objective.cheap_diagonal and not objective.well_behaved
        irregular = (diagonal < 0).any() if may_be_concave else jnp.bool(False)
        state = SearchState.at(x, loss, gradient, diagonal, irregular)
        return self.grow(state, s)

    def grow(self, state: SearchState, s: Array) -> SearchState:
        """Start again from a finished run's answer, with room for more units."""
        warm = (self.method.layout.counted(state.x) != 0).any()
        phase, zero = jnp.where(warm, QUICK, PROPOSE), jnp.int32(0)
        state = state.with_progress(phase=phase, limited=False, credit=0.0)
        return self._with_status(state._replace(restart=zero, steps=zero))

    def resume(self, state: SearchState, s: Array) -> SearchState:
        """A finished search goes on if s leaves it room."""
        used = self.slots.used(state.x).sum(dtype=jnp.int32)
        phase = state.progress.phase
        reopens = (phase == DONE) & (used < self.method.layout.limits(s).sum())
        phase = jnp.where(reopens, QUICK, phase)
        return self._with_status(state.with_progress(phase=phase))

    def _with_status(self, state: SearchState) -> SearchState:
        """Set the status from the rest of the state and this call's target."""
        largest = numerics.largest_magnitudes(state.gradient, state.x)
        numbers = jnp.stack([state.loss, state.step_size, *largest])
        finite = jnp.isfinite(numbers).all() & ~jnp.isnan(self.effort)
        done = state.progress.phase == DONE
        status = loop.status_of(finite, state.loss, self.f_hat, done)
        return state._replace(status=status)

    def cursor(self, state: SearchState) -> Restart:
        return Restart.to(state, jnp.int32(0), jnp.float32(0))

    def block(
        self,
        state: SearchState,
        pending: Restart,
        s: Array,
        most: Array,
        record: Record,
    ) -> tuple[SearchState, Restart, History | None]:
        after = self._round(state, pending, s)
        return loop.single((state, pending), after, most, record)

    def _round(
        self, state: SearchState, pending: Restart, s: Array
    ) -> tuple[SearchState, Restart]:
        here = select(pending.rounds > 0, pending.end(state), state)
        additions = self._budget.additions(state.progress.credit)
        settings = self._budget.curvature, self.method, self.seed, self.screens_below
        here = self._descend_if_due(here, s)
        after, work = Round(*settings, additions, here, s).run()
        rounds, work = pending.rounds + 1, pending.work + work

        goes_on = self._goes_on(state, after, rounds, work)
        pending = Restart.to(after, *select(goes_on, (rounds, work), (0, 0)))
        end_step = functools.partial(self._end_step, state, after, work)
        return lanes.when(~goes_on, end_step, state), pending

    @property
    def is_tiny(self) -> bool:
        """Whether a round with the best of all swaps costs next to nothing."""
        return self._budget.always_exact or not self._budget.screens

    def would_restart(self, state: SearchState) -> Array:
        """Whether a search that settled here would try other supports."""
        unlimited = state.with_progress(credit=math.inf)
        wanted = self._budget.restarts(unlimited, self.effort)
        return wanted.forward | (wanted.random > 0)

    def _goes_on(
        self, state: SearchState, after: SearchState, rounds: Array, work: Array
    ) -> Array:
        """Whether a restart from `state` has yet to settle, and may still do so."""
        phase, _, credit = state.progress
        returned = ((after.x != 0) == (state.x != 0)).all()
        unfinished = (after.progress.phase != SETTLED) & ~returned
        allowed = rounds < tuning.ROUNDS_PER_RESTART + self.slots.capacity
        allowed &= (work < credit) | (phase == DESCEND)
        return phases.is_restart(phase) & unfinished & allowed

    def _end_step(
        self, state: SearchState, after: SearchState, work: Array
    ) -> SearchState:
        """The state once a step ends at `after`. A restart is kept only if lower."""
        fails = phases.is_restart(state.progress.phase) & ~(after.loss < state.loss)
        failed = state._replace(distinct=after.distinct).with_progress(phase=SETTLED)
        after = self._update_credit(select(fails, failed, after), work)
        after = self._begin_restart(after)
        return self._with_status(after._replace(steps=state.steps + 1))

    def _update_credit(self, state: SearchState, work: Array) -> SearchState:
        """Work before the first restart earns credit, and all later work spends it."""
        phase, _, credit = state.progress
        earned = credit + tuning.RESTART_SHARE * work
        final = self._budget.credit(state, earned, self.effort)
        earned = jnp.where(phase == SETTLED, final, earned)
        credit = jnp.where(state.restart == 0, earned, credit - work)
        return state.with_progress(credit=credit)

    def _begin_restart(self, state: SearchState) -> SearchState:
        """Enter the next restart's phase, or DONE, if the state has settled."""
        wanted = self._budget.restarts(state, self.effort)
        phase, restart = phases.after_settling(state.restart, wanted)
        begun = state._replace(restart=restart).with_progress(phase=phase)
        return select(state.progress.phase == SETTLED, begun, state)

    def _descend_if_due(self, state: SearchState, s: Array) -> SearchState:
        if not self._budget.may_descend:
            return state

        def descend() -> SearchState:
            x = propose.descent(self.objective, self.method, state.start, s, self.f_hat)
            loss, gradient = self.objective.value_and_grad(x)
            return state._replace(x=x, loss=loss, gradient=gradient)

        return lanes.when(state.progress.phase == DESCEND, descend, state)

    @functools.cached_property
    def _budget(self) -> SearchBudget:
        return SearchBudget(Curvature(self.objective, self.slots))
