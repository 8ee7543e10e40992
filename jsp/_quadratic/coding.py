"""Coding many signals with one dictionary, a chunk at a time.

Forward selection takes each batch of a chunk in turn. Signals then need very different
numbers of swaps, so each round gathers the unfinished ones into batches for one move,
and a finished signal costs nothing.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsp._quadratic import exchange, forward
from jsp._quadratic.atoms import Atoms, SupportFit, observed_scales
from jsp._quadratic.exchange import AtomSwap
from jsp._utils import lanes
from jsp._utils.numerics import divide, norm


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """What fixes the program.

    The signals are split into `shards` runs side by side, so that the compiler can
    leave each run on the device that holds it. A run is coded in chunks of
    `batches` batches, each of `lanes` signals.
    """

    s: int
    nonnegative: bool
    lanes: int
    batches: int
    shards: int


class _Signal(NamedTuple):
    """A signal of unit norm, with the parts of its `Atoms` that are its own."""

    values: Array
    enough: Array  # The misfit at which its search ends.
    observed: Array | None
    scales: Array | None


class _Search(NamedTuple):
    """A search in progress, which goes on while its next move has a gain."""

    fit: SupportFit
    move: AtomSwap
    feasible: Array  # For non-negative codes, the last feasible values.
    place: Array  # The signal's index in its chunk.
    lowest: Array  # The signal's least misfit so far.


class _Codes(NamedTuple):
    """The searches of one chunk, and the best codes that they have found."""

    searches: _Search
    supports: Array  # The atoms of each signal's best code, in the signals' order.
    values: Array


def encode(
    dictionary: Array, signals: Array, observed: Array | None, tol: Array, plan: Plan
) -> Array:
    """Codes of shape (atoms, signals). A signal that is not finite gets NaN."""
    norms = norm(jnp.abs(dictionary.T))
    rows = divide(dictionary.T, norms[:, None])

    def encode_chunk(chunk: Array, seen: Array | None) -> Array:
        own = chunk.T.astype(rows.dtype)
        own, seen = (own, None) if seen is None else (jnp.where(seen.T, own, 0), seen.T)
        finite = jnp.isfinite(own).all(axis=1) & jnp.isfinite(norms).all() & (tol >= 0)
        sizes = norm(jnp.abs(own))[:, None]
        own = jnp.where(finite[:, None], divide(own, sizes), 0)
        scales = None if seen is None else observed_scales(rows, seen)
        enough = divide(jnp.sqrt(tol), sizes[:, 0]) ** 2
        supports, values = _search(rows, _Signal(own, enough, seen, scales), plan)
        if scales is not None:
            values *= jnp.take_along_axis(scales, supports, axis=1)
        values = jnp.where(values == 0, 0, values * sizes / norms[supports])
        codes = jnp.where(finite[None], jnp.zeros((len(rows), 1), rows.dtype), jnp.nan)
        return codes.at[supports, jnp.arange(len(own))[:, None]].add(values)

    def encode_run(run: tuple[Array, Array | None]) -> Array:
        count = run[0].shape[1]
        chunks = -(-count // (plan.lanes * plan.batches))
        size = -(-count // chunks)

        def add_chunk(index: Array, codes: Array) -> Array:
            # The last chunk overlaps the one before it, so that nothing is padded.
            start = jnp.minimum(index * size, count - size)
            chunk = jax.tree.map(
                lambda a: lax.dynamic_slice_in_dim(a, start, size, 1), run
            )
            return lax.dynamic_update_slice_in_dim(
                codes, encode_chunk(*chunk), start, 1
            )

        blank = jnp.zeros((len(rows), count), rows.dtype)
        return lax.fori_loop(0, chunks, add_chunk, blank)

    if plan.shards == 1:
        return encode_run((signals, observed))
    runs = jax.tree.map(
        lambda a: a.reshape(len(a), plan.shards, -1), (signals, observed)
    )
    return jax.vmap(encode_run, 1, 1)(runs).reshape(len(rows), -1)


def _search(rows: Array, signals: _Signal, plan: Plan) -> tuple[Array, Array]:
    """The support and the values of each signal, once no move helps it."""
    count = len(signals.values)
    width = -(-count // -(-count // plan.lanes))

    def batches(chunk: _Codes) -> Array:
        active = jnp.sum(chunk.searches.move.gain > 0, dtype=jnp.int32)
        return lanes.highest(-(-active // width))

    def one_round(chunk: _Codes) -> _Codes:
        active = chunk.searches.move.gain > 0
        order = jnp.argsort(~active, stable=True)
        left = jnp.arange(order.size) < active.sum()

        def one_batch(index: Array, chunk: _Codes) -> _Codes:
            # Rows only move forwards, so each is read before it is overwritten.
            own, goes_on = (a.reshape(-1, width)[index] for a in (order, left))
            batch = _only(goes_on, jax.tree.map(lambda a: a[own], chunk.searches))
            advance = functools.partial(_advance, rows, signals, plan)
            return _store(chunk, *jax.vmap(advance)(batch), index * width)

        chunk = lax.fori_loop(0, batches(chunk), one_batch, chunk)
        return chunk._replace(searches=_only(left, chunk.searches))

    places = jnp.arange(count + -count % width, dtype=jnp.int32)
    begin = functools.partial(_begin, rows, signals, plan)
    searches = _only(places < count, lax.map(begin, places, batch_size=width))
    start = _Codes(searches, searches.fit.support[:count], searches.fit.values[:count])
    end = lax.while_loop(lambda chunk: batches(chunk) > 0, one_round, start)
    return end.supports, end.values


def _only(going: Array, search: _Search) -> _Search:
    """The searches, of which all others are ended."""
    gain = jnp.where(going, search.move.gain, 0)
    return search._replace(move=search.move._replace(gain=gain))


def _begin(rows: Array, signals: _Signal, plan: Plan, place: Array) -> _Search:
    """Forward selection knows no signs, so a non-negative code begins empty."""
    signal = jax.tree.map(lambda a: a[place], signals)
    atoms, most = Atoms(rows, *signal[2:]), 0 if plan.nonnegative else plan.s
    fit = forward.selected(atoms, signal.values, plan.s, most, signal.enough)
    move = _next_move(fit, jnp.inf, fit.values, plan)
    search = _Search(fit, move, fit.values, place, fit.misfit)
    return _only(fit.misfit > signal.enough, search)


def _advance(
    rows: Array, signals: _Signal, plan: Plan, search: _Search
) -> tuple[_Search, Array]:
    """Make one move for one signal, and say whether its code is the best so far.

    A new code that is no better ends the search, so rounding cannot cause a cycle.
    """
    signal, move = jax.tree.map(lambda a: a[search.place], signals), search.move
    fit, accepted = exchange.apply(
        Atoms(rows, *signal[2:]), signal.values, search.fit, move
    )
    moved = move.gain > 0
    infeasible = jnp.any(fit.values.real < 0) & plan.nonnegative
    improved = moved & ~infeasible & (fit.misfit < search.lowest)
    lowest = jnp.where(improved, fit.misfit, search.lowest)
    feasible = jnp.where(accepted, move.feasible, search.feasible)
    following = _next_move(fit, jnp.where(accepted, jnp.inf, move.gain), feasible, plan)
    goes_on = (improved | (moved & (infeasible | ~accepted))) & (lowest > signal.enough)
    return _only(
        goes_on, _Search(fit, following, feasible, search.place, lowest)
    ), improved


def _next_move(
    fit: SupportFit, refused: Array | float, feasible: Array, plan: Plan
) -> AtomSwap:
    if plan.nonnegative:
        return exchange.best_nonnegative_move(fit, jnp.asarray(refused), feasible)
    return exchange.best_move(fit, jnp.asarray(refused))


def _store(chunk: _Codes, batch: _Search, improved: Array, start: Array) -> _Codes:
    """Put a batch in the rows from `start` on, and record the codes that improved."""
    write = functools.partial(
        lax.dynamic_update_slice_in_dim, start_index=start, axis=0
    )
    places = jnp.where(improved, batch.place, len(chunk.values))
    return _Codes(
        jax.tree.map(write, chunk.searches, batch),
        chunk.supports.at[places].set(batch.fit.support, mode="drop"),
        chunk.values.at[places].set(batch.fit.values, mode="drop"),
    )
