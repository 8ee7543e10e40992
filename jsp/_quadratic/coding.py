"""Coding many signals with one dictionary, a chunk at a time.

A chunk is searched in rounds, each of one move for every signal that is not yet final.
Signals need very different numbers of swaps, so each round gathers the unfinished ones
into batches, and a finished signal costs nothing.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsp._quadratic import exchange
from jsp._quadratic.exchange import SupportFit
from jsp._utils.numerics import divide, norm

# A round's last batch is partly idle, which wastes little in a chunk of this many.
_BATCHES_PER_CHUNK = 32
_SHARDS = "jsp_shards"


class _Searches(NamedTuple):
    """Searches in progress, one to a row."""

    fit: SupportFit
    place: Array  # The signal's index in its chunk.
    lowest: Array  # The signal's least misfit so far.
    active: Array


class _Codes(NamedTuple):
    """The searches of one chunk, and the best codes that they have found."""

    searches: _Searches
    supports: Array  # The atoms of each signal's best code, in the signals' order.
    values: Array
    rounds: Array


def encode(
    dictionary: Array,
    signals: Array,
    s: int,
    nonnegative: bool,
    lanes: int,
    shards: int,
) -> Array:
    """Codes of shape (atoms, signals). A signal that is not finite gets NaN.

    The signals are split into `shards` runs side by side, so that the compiler can
    leave each run on the device that holds it.
    """
    norms = norm(dictionary.T)
    atoms = divide(dictionary.T, norms[:, None])

    def encode_chunk(chunk: Array) -> Array:
        rows = chunk.T.astype(atoms.dtype)
        finite = jnp.isfinite(rows).all(axis=1) & jnp.isfinite(norms).all()
        scales = norm(rows)[:, None]
        rows = jnp.where(finite[:, None], divide(rows, scales), 0)
        supports, values = _search(atoms, rows, s, nonnegative, lanes, shards > 1)
        values = jnp.where(values == 0, 0, values * scales / norms[supports])
        codes = jnp.where(finite, jnp.zeros((len(atoms), 1), atoms.dtype), jnp.nan)
        return codes.at[supports, jnp.arange(len(rows))[:, None]].add(values)

    def encode_run(run: Array) -> Array:
        count = run.shape[1]
        chunks = -(-count // (lanes * _BATCHES_PER_CHUNK))
        size = -(-count // chunks)

        def add_chunk(index: Array, codes: Array) -> Array:
            # The last chunk overlaps the one before it, so that nothing is padded.
            start = jnp.minimum(index * size, count - size)
            chunk = lax.dynamic_slice_in_dim(run, start, size, axis=1)
            return lax.dynamic_update_slice_in_dim(codes, encode_chunk(chunk), start, 1)

        blank = jnp.zeros((len(atoms), count), atoms.dtype)
        return lax.fori_loop(0, chunks, add_chunk, blank)

    if shards == 1:
        return encode_run(signals)
    runs = signals.reshape(len(signals), shards, -1)
    return jax.vmap(encode_run, 1, 1, axis_name=_SHARDS)(runs).reshape(len(atoms), -1)


def _search(
    atoms: Array, signals: Array, s: int, nonnegative: bool, lanes: int, sharded: bool
) -> tuple[Array, Array]:
    """The support and the values of each signal, once no move helps it."""
    count = len(signals)
    lanes = min(lanes, count)

    def batches(chunk: _Codes) -> Array:
        needed = -(-jnp.sum(chunk.searches.active, dtype=jnp.int32) // lanes)
        # With one count for all shards, `vmap` keeps the loops and branches cheap.
        return lax.pmax(needed, _SHARDS) if sharded else needed

    def one_round(chunk: _Codes) -> _Codes:
        order = jnp.argsort(~chunk.searches.active, stable=True)
        left = jnp.arange(order.size) < chunk.searches.active.sum()
        advance = functools.partial(
            _advance, atoms, signals, chunk.rounds < s, nonnegative
        )

        def one_batch(index: Array, chunk: _Codes) -> _Codes:
            # Rows only move forwards, so each is read before it is overwritten.
            rows, active = (a.reshape(-1, lanes)[index] for a in (order, left))
            batch = jax.tree.map(lambda a: a[rows], chunk.searches)
            batch, improved = jax.vmap(advance)(batch._replace(active=active))
            return _store(chunk, batch, improved, index * lanes)

        chunk = lax.fori_loop(0, batches(chunk), one_batch, chunk)
        searches = chunk.searches._replace(active=chunk.searches.active & left)
        return chunk._replace(searches=searches, rounds=chunk.rounds + 1)

    places = jnp.arange(count + -count % lanes, dtype=jnp.int32)
    fits = jax.vmap(lambda signal: exchange.empty(atoms, signal, s))(signals[places])
    searches = _Searches(fits, places, fits.misfit, places < count)
    start = _Codes(searches, fits.support[:count], fits.values[:count], jnp.int32(0))
    end = lax.while_loop(lambda chunk: batches(chunk) > 0, one_round, start)
    return end.supports, end.values


def _advance(
    atoms: Array, signals: Array, has_room: Array, nonnegative: bool, search: _Searches
) -> tuple[_Searches, Array]:
    """Make one move for one signal, and say whether its code is the best so far.

    A new code that is no better ends the search, so rounding cannot cause a cycle.
    """
    if nonnegative:
        move = exchange.best_nonnegative_move(atoms, search.fit)
    else:
        move = exchange.best_move(atoms, search.fit, has_room)
    fit = exchange.apply(atoms, signals[search.place], search.fit, move)
    moved = search.active & (move.gain > 0)
    infeasible = jnp.any(fit.values < 0) & nonnegative
    improved = moved & ~infeasible & (fit.misfit < search.lowest)
    active = improved | (moved & (infeasible | (fit.refused < jnp.inf)))
    lowest = jnp.where(improved, fit.misfit, search.lowest)
    return _Searches(fit, search.place, lowest, active), improved


def _store(chunk: _Codes, batch: _Searches, improved: Array, start: Array) -> _Codes:
    """Put a batch in the rows from `start` on, and record the codes that improved."""
    write = functools.partial(
        lax.dynamic_update_slice_in_dim, start_index=start, axis=0
    )
    places = jnp.where(improved, batch.place, len(chunk.values))
    return chunk._replace(
        searches=jax.tree.map(write, chunk.searches, batch),
        supports=chunk.supports.at[places].set(batch.fit.support, mode="drop"),
        values=chunk.values.at[places].set(batch.fit.values, mode="drop"),
    )
