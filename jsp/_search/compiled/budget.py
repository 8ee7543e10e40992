"""How much searching a problem affords: its pools, its screens and its restarts."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jsp._search.compiled import propose, rounding, tuning
from jsp._search.compiled.curvature import Curvature
from jsp._search.compiled.phases import RestartPlan
from jsp._search.compiled.state import SearchState
from jsp._search.compiled.work import Work


@dataclasses.dataclass(frozen=True)
class SearchBudget:
    curvature: Curvature

    @property
    def work(self) -> Work:
        return Work(self.curvature, self.candidates)

    @property
    def candidates(self) -> int:
        """The number of candidates in a pool, whose Hessian then costs about a pass."""
        slots, width = self.curvature.slots, self.curvature.width
        fewest, most = tuning.POOL
        parameters = min(max(math.isqrt(slots.count * width), fewest), most)
        # A move costs the square of the pool's size, so very wide units get fewer.
        wide = min(tuning.FEWEST_CANDIDATES, fewest * most // width)
        wanted = max(parameters // width, slots.capacity // 2, wide)
        return slots.count if slots.count <= 2 * wanted else wanted

    @property
    def screens(self) -> bool:
        """Whether there are more units than a pool holds."""
        return self.candidates < self.curvature.slots.count

    @property
    def holds_exact_screen(self) -> bool:
        """Whether an exact screen is needed, and its Hessian rows fit in memory."""
        curvature = self.curvature
        entries = curvature.held * curvature.slots.count * curvature.width
        return self.screens and entries <= tuning.LARGEST_ARRAY

    @property
    def affords_exact_screen(self) -> bool:
        return self.curvature.source.affords_rows(self.curvature.held)

    @property
    def always_exact(self) -> bool:
        """Whether an exact screen costs no more than the rounds that it would save."""
        curvature = self.curvature
        products = curvature.source.work * curvature.held / tuning.MATMUL_SPEED
        return curvature.width == 1 and products <= tuning.POOL[0] * tuning.TURN

    @property
    def refusals(self) -> int:
        """How many single swaps in a row the true loss may refuse."""
        by_size = self.curvature.slots.capacity // tuning.PATIENCE
        return max(tuning.RESTARTS[0], by_size, int(self._random_restarts) // 2)

    @property
    def may_descend(self) -> bool:
        """Whether plain Polyak steps might end below what Newton's method finds."""
        objective = self.curvature.objective
        return not (objective.well_behaved or objective.quadratic)

    def restarts(self, state: SearchState, effort: Array) -> RestartPlan:
        """The restarts to make, once no single swap lowers the loss."""
        slots = self.curvature.slots
        effort = jnp.where((effort <= 1) & self._is_decisive(state), 0, effort)
        may_restart = (effort > 0) & (state.progress.credit > self.work.model)
        may_restart &= slots.capacity < slots.count
        random = jnp.floor(effort * self._random_restarts).astype(jnp.int32)
        return RestartPlan(
            descend=self._descends(state),
            forward=may_restart & ((random > 0) | state.coherent),
            random=jnp.where(may_restart, random, 0),
        )

    def credit(self, state: SearchState, earned: Array, effort: Array) -> Array:
        """The work that restarts may take: `effort` × the work `earned` by the search.

        A search of a few milliseconds is limited only in the number of its restarts. A
        descent is made at any effort, so it counts as a part of the search.
        """
        small = tuning.RESTART_SHARE * earned <= tuning.SMALL_WORK
        descent = tuning.RESTART_SHARE * propose.DESCENT_STEPS * self.work.gradient
        earned += jnp.where(self._descends(state), descent, 0)
        return jnp.where(small, jnp.inf, effort * earned)

    def _descends(self, state: SearchState) -> Array:
        work = self.curvature.objective.work * propose.DESCENT_STEPS
        return (state.irregular | (2 * work <= tuning.SMALL_WORK)) & self.may_descend

    def additions(self, credit: Array) -> Array:
        """How many units a round of forward selection adds, with this credit left.

        Exact forward selection adds one, and is used if all its rounds take at most
        half of the credit. A pool that holds every unit is exact with any number.
        """
        capacity, work = self.curvature.slots.capacity, self.work
        if not self.screens:
            return jnp.int32(capacity)
        rounds = credit / (2 * (work.model + work.screen))
        return jnp.clip(jnp.ceil(capacity / rounds), 1, capacity).astype(jnp.int32)

    def _is_decisive(self, state: SearchState) -> Array:
        """Whether the fit is so close that no restart can be expected to beat it.

        Either the loss is zero to rounding, or it is least squares on nearly orthogonal
        columns, which only one support can fit far better than chance would.
        """
        curvature, counted = self.curvature, self.curvature.slots.layout.counted
        explained = rounding.term_sizes(counted(state.diagonal), counted(state.x))
        size = jnp.minimum(explained, jnp.abs(state.first_loss))
        decisive = rounding.is_zero(state.loss, size)
        if not curvature.objective.quadratic:
            return decisive
        # The best s of d columns of noise reach a log ratio of about 2 s log(d) / n.
        chance = 2 * curvature.held * math.log(curvature.slots.size) / curvature.samples
        needed = max(tuning.BEYOND_CHANCE * chance, math.log(tuning.CLOSE_FIT))
        close = jnp.log(explained / state.loss) >= needed
        return decisive | (close & (state.distinct >= tuning.ORTHOGONAL))

    @property
    def _random_restarts(self) -> float:
        """The number of random restarts at an effort of 1: `SMALL_WORK` pays for them.

        A restart takes about one move for each slot, and four rounds that each make an
        exact screen. A problem too large for the fewest gets one for every 2 of effort.
        """
        work = self.work
        fewest, most = tuning.RESTARTS
        rounds = 4 * (work.model + work.screen)
        restart = rounds + self.curvature.slots.capacity * work.move
        affordable = tuning.SMALL_WORK / restart
        return min(affordable, most) if affordable >= fewest else 0.5
