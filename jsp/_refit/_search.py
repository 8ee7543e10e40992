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

from jsp import _core, _lanes, _loop, _selection, _target
from jsp._objective import Objective
from jsp._refit import _newton
from jsp._refit._exchange import Chain, Exchange, Pool
from jsp._refit._support import Slots
from jsp._solution import Status
from jsp._trees import select, take

_START, _POLYAK, _EXCHANGE, _RESTART = range(4)
_RESTART_WORK = 2**26  # Multiplications that all restarts may spend on one screen each.
_MOST_RESTARTS = 32


class Fit(NamedTuple):
    held: Array
    x: Array
    loss: Array


class SearchState(NamedTuple):
    best: Fit
    current: Fit  # Differs from `best` only during a restart.
    gradient: Array  # At `current`.
    first_loss: Array
    diagonal: Array
    phase: Array
    depth: Array  # How far below the loss the next Polyak step aims.
    failures: Array  # Proposals refused in this phase.
    pool: Pool
    stale: Array  # Whether `pool` was made at another point than `current`.
    chain_limit: Array
    restarts: Array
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
        return self.best.x

    @property
    def best_loss(self) -> Array:
        return self.best.loss


@dataclasses.dataclass(frozen=True)
class Search:
    objective: Objective
    method: _core.Method
    slots: Slots
    f_hat: Array | None
    effort: Array
    seed: Array

    def init(self, x: Array, s: Array) -> SearchState:
        x = _core.admit(self.method, x, self._level(s))
        loss, gradient = self.objective.value_and_grad(x)
        diagonal = self.objective.hessian_diagonal(x)
        diagonal = jnp.ones_like(x) if diagonal is None else diagonal
        fit = Fit(self._held(x), x, loss)
        nothing_to_fit = (fit.held[0] == self.slots.empty) & (self.slots.free.size == 0)
        zero = jnp.int32(0)
        state = SearchState(
            best=fit,
            current=fit,
            gradient=gradient,
            first_loss=loss,
            diagonal=diagonal,
            phase=jnp.where(nothing_to_fit, _POLYAK, _START).astype(jnp.int32),
            depth=_target.first_depth(x, gradient),
            failures=zero,
            pool=self._exchange(diagonal).empty_pool(),
            stale=jnp.bool(True),
            chain_limit=zero + self._longest_chain,
            restarts=zero,
            steps=zero,
            step_size=jnp.zeros_like(loss),
            status=zero,
        )
        return self._with_status(state, jnp.bool(False))

    def grow(self, state: SearchState, s: Array) -> SearchState:
        """Start again from a finished run's answer, with room for more units."""
        moved = (state.current.x != state.best.x).any()
        gradient = _lanes.when(
            moved, lambda: self.objective.value_and_grad(state.x)[1], state.gradient
        )
        room = self._level(s) - jnp.sum(state.best.held < self.slots.empty)
        few = (room <= self._exchange(state.diagonal).candidates // 2) & (
            state.steps > 0
        )
        zero = jnp.int32(0)
        state = state._replace(
            current=state.best,
            gradient=gradient,
            phase=jnp.where(few, _EXCHANGE, _POLYAK).astype(jnp.int32),
            failures=zero,
            stale=state.stale | moved,
            chain_limit=zero + self._longest_chain,
            restarts=zero,
            steps=zero,
        )
        return self._with_status(state, jnp.bool(False))

    def reopen(self, state: SearchState) -> SearchState:
        """Judge a stored state by this call's target."""
        return self._with_status(state, state.status == Status.CONVERGED.value)

    def step(self, state: SearchState, s: Array) -> SearchState:
        """One proposal, or one whole restart."""

        def unfinished(carry: tuple[SearchState, Array]) -> Array:
            state, tries = carry
            restarting = (state.restarts > 0) & (state.phase == _EXCHANGE)
            wanted = (tries == 0) | (restarting & (tries < 100))
            return wanted & (state.status == Status.MAX_STEPS.value)

        state, _ = lax.while_loop(
            unfinished,
            lambda carry: (self._attempt(carry[0], self._level(s)), carry[1] + 1),
            (state, jnp.int32(0)),
        )
        return state._replace(steps=state.steps + 1)

    def _attempt(self, state: SearchState, s: Array) -> SearchState:
        current, phase, slots = state.current, state.phase, self.slots
        exchange, noise = (
            self._exchange(state.diagonal),
            self._noise(state, current.loss),
        )
        pool = _lanes.when(
            (phase == _EXCHANGE) & state.stale,
            lambda: exchange.screen(current.held, current.x, state.gradient, s),
            state.pool,
        )
        x, size = _lanes.when(
            phase == _POLYAK,
            lambda: _core.move(
                self.method, current.x, state.gradient, state.depth, s, state.steps
            ),
            (current.x, jnp.zeros_like(state.step_size)),
        )
        held = _lanes.when(phase == _POLYAK, lambda: self._held(x), current.held)
        x, held = _lanes.when(
            phase == _RESTART, lambda: self._shake(state, s), (x, held)
        )
        z = take(x, slots.indices(self.method.layout, held))
        chain = _lanes.when(
            phase == _EXCHANGE,
            lambda: exchange.swap(pool, x, state.gradient, s, state.chain_limit, noise),
            Chain(held, z, jnp.int32(0), jnp.int32(0)),
        )
        forced = (phase == _START) | (phase == _RESTART)
        new = (
            forced
            | (chain.moves > 0)
            | (slots.mask(held) != slots.mask(current.held)).any()
        )
        to_beat = jnp.where(forced, jnp.inf, current.loss - noise)
        fit, gradient = _lanes.when(
            new, lambda: self._fit(state, chain, to_beat), (current, state.gradient)
        )
        accepted = new & (fit.loss < to_beat)
        state = state._replace(
            best=select(
                accepted & ((fit.loss < state.loss) | (phase == _START)),
                fit,
                state.best,
            ),
            current=select(accepted, fit, current),
            gradient=jnp.where(accepted, gradient, state.gradient),
            pool=pool,
            stale=accepted | (state.stale & (phase != _EXCHANGE)),
            step_size=size,
        )
        return self._schedule(state, chain, new, accepted, current.loss - fit.loss)

    def _schedule(
        self, state: SearchState, chain: Chain, new: Array, accepted: Array, gain: Array
    ) -> SearchState:
        """Choose the next phase, and adapt its settings to how this proposal fared."""
        phase = state.phase
        polyak, exchange = phase == _POLYAK, phase == _EXCHANGE
        refused = new & ~accepted
        # A refused chain is shortened; a refused single swap is banned.
        single = exchange & refused & (chain.moves == 1)
        banned = state.pool.banned
        at = jnp.arange(banned.size, dtype=jnp.int32).reshape(banned.shape)
        limit = jnp.where(accepted, 4 * state.chain_limit, chain.moves // 4)
        limit = jnp.where(exchange & new, limit, self._longest_chain)
        failures = jnp.where(accepted, 0, state.failures + (single | polyak))
        depth = jnp.where(accepted, DEPTH * gain, 4 * state.depth)

        settled = exchange & (~new | (failures >= self._patience))
        restarts = jnp.floor(self.effort * self._cheapness).astype(jnp.int32)
        finished = settled & (state.restarts >= restarts)
        to_exchange = (polyak & (refused | (failures >= UNCH))) | (
            (phase == _RESTART) & accepted
        )
        settled = settled | ((phase == _RESTART) & ~accepted)
        finished = settled & (state.restarts >= restarts)
        following = jnp.where(phase == _START, _POLYAK, phase)
        following = jnp.where(
            to_exchange, _EXCHANGE, jnp.where(settled, _RESTART, following)
        )
        state = state._replace(
            phase=following,
            depth=jnp.where(polyak, depth, state.depth),
            failures=jnp.where(following == phase, failures, 0),
            pool=state.pool._replace(banned=banned | (single & (at == chain.first))),
            chain_limit=jnp.clip(limit, 1, self._longest_chain),
            restarts=state.restarts + (settled & ~finished),
        )
        return self._with_status(state, finished)

    def _fit(
        self, state: SearchState, chain: Chain, to_beat: Array
    ) -> tuple[Fit, Array]:
        slots, layout = self.slots, self.method.layout
        indices = slots.indices(layout, chain.held)
        live, z, bounded = indices < slots.size, chain.z, None
        if layout.nonnegative:
            bounded = jnp.arange(z.size) >= slots.free.size
            z = jnp.where(bounded, jnp.maximum(z, 0), z)

        def whole_units(mask: Array) -> Array:
            whole = slots.per_slot(mask | ~live).all(axis=1)
            counted = jnp.repeat(whole, slots.units.width)
            return jnp.concatenate([jnp.zeros(slots.free.size, bool), counted]) & live

        loss = self.objective.restrict(indices)
        noise = functools.partial(self._noise, state)
        z, value = _newton.fit(loss, z, live, bounded, noise, to_beat, whole_units)
        held = jnp.where(slots.per_slot(z != 0).any(axis=1), chain.held, slots.empty)
        gradient = _lanes.when(
            value < to_beat, lambda: loss.full_grad(z), state.gradient
        )
        return Fit(held, slots.embed(indices, z), value), gradient

    def _shake(self, state: SearchState, s: Array) -> tuple[Array, Array]:
        """The best support with a random share of it replaced by random units."""
        slots = self.slots
        key = jax.random.fold_in(jax.random.key(self.seed), state.restarts)
        draws = jax.random.uniform(key, (slots.empty + 1,), jnp.float32)
        share, draws = draws[0], draws[1:]
        was_held = slots.mask(state.best.held)
        priority = jnp.where(
            was_held, jnp.where(draws < share * SHARE, 3, 0.5), 1 + draws
        )
        held = slots.holding(_selection.largest(priority, s))
        return state.best.x, held

    def _held(self, x: Array) -> Array:
        return self.slots.holding(self.method.layout.magnitudes(x) > 0)

    def _level(self, s: Array) -> Array:
        return jnp.minimum(s, self.slots.capacity)

    def _exchange(self, diagonal: Array) -> Exchange:
        return Exchange(self.objective, self.method.layout, self.slots, diagonal)

    def _noise(self, state: SearchState, loss: Array) -> Array:
        """The rounding error in a loss. The second term ends a loss's decay to zero."""
        scale = jnp.abs(loss) + 1e-3 * jnp.abs(state.first_loss - loss)
        return 2 * jnp.finfo(loss.dtype).eps * scale

    def _with_status(self, state: SearchState, converged: Array) -> SearchState:
        finite = jnp.isfinite(state.loss) & jnp.isfinite(state.gradient).all()
        finite = finite & ~jnp.isnan(self.effort)
        return state._replace(
            status=_loop.status_of(finite, state.loss, self.f_hat, converged)
        )

    @property
    def _longest_chain(self) -> int:
        return 2 * self.slots.capacity + 8

    @property
    def _cheapness(self) -> float:
        """Restarts per unit of effort: as many as a fixed amount of work pays for."""
        screen = self.objective.work * (self.slots.parameters + 8)
        return min(max(_RESTART_WORK / screen, 0.5), _MOST_RESTARTS)

    @property
    def _patience(self) -> int:
        return max(3, int(self._cheapness) // 2)


DEPTH = 5.0
UNCH = 3
SHARE = 1.0
