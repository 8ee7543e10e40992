"""The refit solver: each step proposes a support, fits it, and keeps it if better.

Polyak steps propose first, then exchanges until no swap helps. A restart replaces a
random part of the best support and exchanges again.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsp._base import lanes
from jsp._base.trees import select, take
from jsp._core import selection, target
from jsp._objectives.protocol import Objective
from jsp._solvers import iteration, loop
from jsp._solvers.solution import Status
from jsp._solvers.subset import newton as _newton
from jsp._solvers.subset import schedule as _schedule
from jsp._solvers.subset.exchange import Chain, Exchange, Pool
from jsp._solvers.subset.schedule import (
    DONE,
    EXCHANGE,
    POLYAK,
    RESTART,
    START,
    Schedule,
)
from jsp._solvers.subset.screen import Screen
from jsp._solvers.subset.support import Slots

_RESTART_WORK = 2**28  # Multiplications that pay for restarts at an effort of 1.
_FEWEST_RESTARTS, _MOST_RESTARTS = 4, 32
_PROPOSALS_PER_RESTART = 100
_DEPTH_PER_GAIN = 5.0  # The default step then expects the last gain again.


class Fit(NamedTuple):
    held: Array
    x: Array
    loss: Array


class SearchState(NamedTuple):
    best: Fit
    current: Fit  # Differs from `best` only after a restart.
    gradient: Array  # At `current`.
    diagonal: Array  # Of the Hessian, at the start.
    first_loss: Array
    depth: Array  # How far below the loss the next Polyak step aims.
    pool: Pool
    schedule: Schedule
    steps: Array
    step_size: Array
    status: Array

    @property
    def x(self) -> Array:
        return self.best.x

    @property
    def loss(self) -> Array:
        return self.best.loss

    @property
    def best_x(self) -> Array:
        return self.x

    @property
    def best_loss(self) -> Array:
        return self.loss


@dataclasses.dataclass(frozen=True)
class Search:
    objective: Objective
    method: iteration.Method
    slots: Slots
    f_hat: Array | None
    effort: Array
    seed: Array
    hurried: Array | bool  # Skip exact screens, unless restarts are cheap too.

    def init(self, x: Array, s: Array) -> SearchState:
        slots = self.slots
        x = iteration.admit(self.method, x, jnp.minimum(s, slots.capacity))
        loss, gradient = self.objective.value_and_grad(x)
        diagonal = self.objective.hessian_diagonal(x)
        fit = Fit(self._held(x), x, loss)
        nothing_to_fit = (fit.held[0] == slots.empty) & (slots.free.size == 0)
        phase = jnp.where(nothing_to_fit, POLYAK, START)
        state = SearchState(
            best=fit,
            current=fit,
            gradient=gradient,
            diagonal=jnp.ones_like(x) if diagonal is None else diagonal,
            first_loss=loss,
            depth=target.first_depth(x, gradient),
            pool=self._exchange.no_pool(x.dtype),
            schedule=_schedule.begin(phase, jnp.bool(True), self._limits),
            steps=jnp.int32(0),
            step_size=jnp.zeros_like(loss),
            status=jnp.int32(0),
        )
        return self.judge(state)

    def grow(self, state: SearchState, s: Array) -> SearchState:
        """Start again from a finished run's answer, with room for more units."""
        slots, moved = self.slots, (state.current.x != state.x).any()
        gradient = lanes.when(
            moved, lambda: self.objective.value_and_grad(state.x)[1], state.gradient
        )
        filled = jnp.sum(state.best.held < slots.empty, dtype=jnp.int32)
        room = jnp.minimum(s, slots.capacity) - filled
        phase = jnp.where(2 * room > slots.candidates, POLYAK, EXCHANGE)
        # The last pool serves again if it was made here, and no swap in it is banned.
        stale = state.schedule.stale | moved | state.pool.banned.any()
        schedule = _schedule.begin(phase, stale, self._limits)
        state = state._replace(current=state.best, gradient=gradient, schedule=schedule)
        return self.judge(state._replace(steps=jnp.int32(0)))

    def judge(self, state: SearchState) -> SearchState:
        """Set the status from the rest of the state and this call's target."""
        finite = jnp.isfinite(state.loss) & jnp.isfinite(state.gradient).all()
        done = state.schedule.phase == DONE
        finite = finite & ~jnp.isnan(self.effort)
        return state._replace(
            status=loop.status_of(finite, state.loss, self.f_hat, done)
        )

    def step(self, state: SearchState, s: Array) -> SearchState:
        """One proposal, or one whole restart."""
        s = jnp.minimum(s, self.slots.capacity)

        def unfinished(carry: tuple[SearchState, Array]) -> Array:
            state, tries = carry
            restarting = (state.schedule.restarts > 0) & (
                state.schedule.phase == EXCHANGE
            )
            wanted = (tries == 0) | (restarting & (tries < _PROPOSALS_PER_RESTART))
            return wanted & (state.status == Status.MAX_STEPS.value)

        state, _ = lax.while_loop(
            unfinished,
            lambda carry: (self._attempt(carry[0], s), carry[1] + 1),
            (state, jnp.int32(0)),
        )
        return state._replace(steps=state.steps + 1)

    def _attempt(self, state: SearchState, s: Array) -> SearchState:
        current, schedule = state.current, state.schedule
        phase, noise = schedule.phase, self._noise(state, current.loss)
        pool = lanes.when(
            (phase == EXCHANGE) & schedule.stale,
            lambda: self._pool(state, s),
            state.pool,
        )
        chain, size = lanes.when(
            phase != EXCHANGE,
            lambda: self._leap(state, s),
            (self._exchange.no_chain(current.x.dtype), jnp.zeros_like(state.step_size)),
        )
        chain = lanes.when(
            phase == EXCHANGE,
            lambda: self._exchange.chain(
                pool, current.x, s, schedule.chain_limit, noise
            ),
            chain,
        )
        forced = (phase == START) | (phase == RESTART)
        new = forced | (chain.moves > 0)
        to_beat = jnp.where(forced, jnp.inf, current.loss - noise)
        fit, gradient = lanes.when(
            new, lambda: self._fit(state, chain, to_beat), (current, state.gradient)
        )
        accepted = new & (fit.loss < to_beat)
        gain = current.loss - fit.loss
        swaps = jnp.arange(pool.banned.size, dtype=jnp.int32).reshape(pool.banned.shape)
        ban = (phase == EXCHANGE) & (chain.moves == 1) & (swaps == chain.first)
        is_best = accepted & ((fit.loss < state.loss) | (phase == START))
        # The drop from a far-off intercept says nothing about the loss's rounding.
        only_free = accepted & (phase == START) & (fit.held == self.slots.empty).all()
        state = state._replace(
            first_loss=jnp.where(only_free, fit.loss, state.first_loss),
            best=select(is_best, fit, state.best),
            current=select(accepted, fit, current),
            gradient=gradient,
            depth=jnp.where(gain > noise, _DEPTH_PER_GAIN * gain, state.depth),
            pool=pool._replace(banned=pool.banned | ban),
            schedule=_schedule.advance(schedule, self._limits, chain.moves, accepted),
            step_size=size,
        )
        return self.judge(state)

    def _pool(self, state: SearchState, s: Array) -> Pool:
        held, x, _ = state.current
        slots, schedule = self.slots, state.schedule
        screen = functools.partial(
            self._screen.candidates, held, x, state.gradient, state.diagonal, s
        )
        if self.objective.quadratic:
            wanted = screen(schedule.exact)
        else:
            last = slots.mask(state.pool.units) & ~slots.mask(held)
            wanted = lanes.when(~schedule.kept, lambda: screen(schedule.exact), last)
        candidates = selection.first_true(wanted, slots.candidates)
        return self._exchange.pool(held, candidates, x, state.gradient)

    def _leap(self, state: SearchState, s: Array) -> tuple[Chain, Array]:
        """The proposal of any phase but the exchange, and its step size."""
        slots, current, phase = self.slots, state.current, state.schedule.phase

        def polyak() -> tuple[Array, Array, Array]:
            x, size = iteration.move(
                self.method, current.x, state.gradient, state.depth, s, state.steps
            )
            return self._held(x), x, size

        def restart() -> tuple[Array, Array]:
            key = jax.random.fold_in(jax.random.key(self.seed), state.schedule.restarts)
            return slots.shaken(state.best.held, s, key), state.x

        start = current.held, current.x, jnp.zeros_like(state.step_size)
        held, x, size = lanes.when(phase == POLYAK, polyak, start)
        held, x = lanes.when(phase == RESTART, restart, (held, x))
        entering = (held < slots.empty) & (held[:, None] != current.held[None]).all(
            axis=1
        )
        z = take(x, slots.indices(self.method.layout, held))
        blank = self._exchange.no_chain(x.dtype)
        return blank._replace(held=held, z=z, moves=entering.sum(dtype=jnp.int32)), size

    def _fit(
        self, state: SearchState, chain: Chain, to_beat: Array
    ) -> tuple[Fit, Array]:
        """The fit on a proposed support, and the gradient there if it is to be kept."""
        slots, layout = self.slots, self.method.layout
        indices = slots.indices(layout, chain.held)
        loss = self.objective.restrict(indices)
        noise = functools.partial(self._noise, state)
        newton = _newton.Newton(loss, slots, layout.nonnegative, noise, to_beat)
        z, value = newton.fit(chain.z, indices < slots.size, chain.inverse)
        held = jnp.where(slots.per_slot(z != 0).any(axis=1), chain.held, slots.empty)
        gradient = lanes.when(
            value < to_beat, lambda: loss.full_grad(z), state.gradient
        )
        return Fit(held, slots.embed(indices, z), value), gradient

    def _held(self, x: Array) -> Array:
        return self.slots.holding(self.method.layout.magnitudes(x) > 0)

    def _noise(self, state: SearchState, loss: Array) -> Array:
        """The rounding error in a loss. The second term ends a loss's decay to zero."""
        scale = jnp.abs(loss) + 1e-3 * jnp.abs(state.first_loss - loss)
        return 2 * jnp.finfo(loss.dtype).eps * scale

    @property
    def _exchange(self) -> Exchange:
        return Exchange(self.objective, self.method.layout, self.slots)

    @property
    def _screen(self) -> Screen:
        return Screen(self.objective, self.method.layout, self.slots)

    @property
    def _limits(self) -> _schedule.Limits:
        slots = self.slots
        # A large problem affords no restart, until the effort is doubled.
        work = self.objective.work * (slots.parameters + 8) + slots.pool_work
        affordable = min(_RESTART_WORK / work, _MOST_RESTARTS)
        affordable = affordable if affordable >= _FEWEST_RESTARTS else 0.5
        restarts = self.effort * (affordable if slots.capacity < slots.empty else 0.0)
        return _schedule.Limits(
            chain=2 * slots.capacity + 8,
            pool=slots.candidates,
            refusals=max(4, slots.capacity // 16, int(affordable) // 4),
            restarts=jnp.floor(restarts).astype(jnp.int32),
            exact=self._screen.can_improve
            & (jnp.logical_not(self.hurried) | (restarts >= 0.5)),
            keeps=(restarts < 1) & (not self.objective.quadratic),
        )
