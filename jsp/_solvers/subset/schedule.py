"""The order of a search: which kind of proposal comes next, and when to stop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

START, POLYAK, EXCHANGE, RESTART, DONE = range(5)

_FEW_MOVES = 3  # After a chain this short, the gradient has little more to show.


class Schedule(NamedTuple):
    phase: Array
    stale: Array  # Whether the pool must be made anew.
    exact: Array  # Whether it is, or will be, made by an exact screen.
    kept: Array  # Whether it will take the last pool's units, in place of a screen.
    refusals: Array  # Single swaps refused from this pool.
    chain_limit: Array
    restarts: Array


class Limits(NamedTuple):
    chain: int
    pool: int
    refusals: int
    restarts: Array
    exact: Array  # Whether only an exact screen can show that no swap helps.
    keeps: Array  # Whether an exact screen's units serve again after a few moves.


def begin(phase: Array, stale: Array, limits: Limits) -> Schedule:
    zero, no = jnp.int32(0), jnp.bool(False)
    phase = phase.astype(jnp.int32)
    return Schedule(phase, stale, no, no, zero, zero + limits.chain, zero)


def advance(now: Schedule, limits: Limits, moves: Array, accepted: Array) -> Schedule:
    """The schedule after a proposal that brought in `moves` units."""
    polyak, exchange = now.phase == POLYAK, now.phase == EXCHANGE
    refused = exchange & ~accepted & (moves > 0)
    refusals = now.refusals + (refused & (moves == 1)).astype(jnp.int32)
    exhausted = exchange & ~accepted & ((moves == 0) | (refusals >= limits.refusals))
    look_closer = exhausted & limits.exact & ~now.exact
    settled = (exhausted & ~look_closer) | ((now.phase == RESTART) & ~accepted)

    # Polyak steps go on while they change more units than a pool could.
    leaping = (now.phase == START) | (polyak & accepted & (2 * moves > limits.pool))
    phase = jnp.where(leaping, POLYAK, EXCHANGE)
    phase = jnp.where(
        settled, jnp.where(now.restarts < limits.restarts, RESTART, DONE), phase
    )
    stale = ~exchange | accepted | look_closer
    nearly = exchange & limits.exact & (moves <= _FEW_MOVES)
    # A refused chain is tried again shorter; a refused single swap gets banned.
    limit = jnp.where(refused, moves // 4, 4 * now.chain_limit)
    return Schedule(
        phase.astype(jnp.int32),
        stale,
        jnp.where(stale, look_closer | nearly, now.exact),
        limits.keeps & nearly & now.exact,
        jnp.where(stale, 0, refusals),
        jnp.clip(limit, 1, limits.chain),
        now.restarts + (phase == RESTART).astype(jnp.int32),
    )
