"""Sums between rows and the runs of positions that they span, in NumPy or JAX.

A difference of two running sums loses every digit when the terms outside a span dwarf
those inside. So a span is cut into pieces of 1, 2, 4, … positions, by the bits of its
length, and nothing is ever subtracted. That takes log₂ n passes, and no more memory
than the terms. Every sum carries its own scale, so none overflows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jsp._families.arrays import Values, namespace

LOG_OF_ZERO = -1e30  # It is finite, so that a difference of two is no NaN.


def log_risks(eta: Values, weights: Values) -> Values:
    """log(w exp η)."""
    xp, kept = namespace(eta), weights > 0
    return xp.where(kept, eta + xp.log(xp.where(kept, weights, 1)), LOG_OF_ZERO)


class Scaled(NamedTuple):
    """The numbers exp(`level`) `values`. Both have two axes, and `level` broadcasts."""

    level: Values
    values: Values

    def plus(self, other: "Scaled") -> "Scaled":
        level = namespace(self.level).maximum(self.level, other.level)
        return Scaled(level, self.in_units(level) + other.in_units(level))

    def in_units(self, level: Values) -> Values:
        return self.values * namespace(level).exp(self.level - level)

    def rolled(self, shift: Values) -> "Scaled":
        return Scaled(*(namespace(a).roll(a, shift, -1) for a in self))

    def only(self, mask: Values) -> "Scaled":
        where = namespace(self.level).where
        return Scaled(where(mask, self.level, LOG_OF_ZERO), where(mask, self.values, 0))

    def zeros(self, size: int) -> "Scaled":
        level, values = (namespace(a).zeros_like(a, shape=(len(a), size)) for a in self)
        return Scaled(level + LOG_OF_ZERO, values)


def spread(rows: Scaled, start: Values, length: Values, size: int) -> Scaled:
    """At each of `size` positions, the sum over the rows whose span holds it."""
    bits = size.bit_length()

    def halve(turn: Values, pieces: Scaled) -> Scaled:
        width = 1 << (bits - 1 - turn)
        # No piece passes the end, so the roll brings only zeros to the front.
        halves = pieces.plus(pieces.rolled(width))
        used, at = _piece(start, length, width)
        return _added(halves, at, rows.only(used[None]))

    return _repeat(bits, halve, rows.zeros(size))


def collect(terms: Scaled, start: Values, length: Values) -> Scaled:
    """For each row, the sum over the positions in its span."""

    def double(turn: Values, carry: tuple[Scaled, Scaled]) -> tuple[Scaled, Scaled]:
        sums, pieces = carry
        width = 1 << turn
        used, at = _piece(start, length, width)
        own = Scaled(*(a[:, at] for a in pieces)).only(used[None])
        return sums.plus(own), pieces.plus(pieces.rolled(-width))

    bits = terms.values.shape[-1].bit_length()
    return _repeat(bits, double, (terms.zeros(len(start)), terms))[0]


def _repeat(turns: int, step: Callable[[Values, Any], Any], carry: Any) -> Any:
    """`step(turn, carry)` for each turn: one compiled loop if the carry is JAX's."""
    if namespace(*jax.tree.leaves(carry)) is not np:
        return jax.lax.fori_loop(0, turns, step, carry)
    for turn in range(turns):
        carry = step(turn, carry)
    return carry


def _piece(start: Values, length: Values, width: Values) -> tuple[Values, Values]:
    """Whether each span has a piece of this width, and where that piece starts."""
    used = (length & width) > 0
    return used, namespace(used).where(used, start + (length & (width - 1)), 0)


def _added(sums: Scaled, at: Values, terms: Scaled) -> Scaled:
    if namespace(sums.level, terms.level) is not np:
        level = sums.level.at[:, at].max(terms.level)
        values = sums.in_units(level).at[:, at].add(terms.in_units(level[:, at]))
        return Scaled(level, values)
    level = sums.level.copy()
    for row, new in zip(level, terms.level, strict=True):
        np.maximum.at(row, at, new)
    values = sums.in_units(level)
    for row, new in zip(values, terms.in_units(level[:, at]), strict=True):
        np.add.at(row, at, new)
    return Scaled(level, values)
