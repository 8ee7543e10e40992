"""Sums over risk sets in JAX: in fixed shapes, with a term at each sorted position.

Running sums double their reach log₂ n times (Hillis and Steele). That is one small loop
to compile, it suits accelerators, and rounding errors grow only as log n.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jsp._families.arrays import Values
from jsp._families.cox import spans
from jsp._families.cox.risk_sets import RiskSets
from jsp._families.cox.spans import LOG_OF_ZERO, Scaled
from jsp._families.datafit import Pair


class JaxSums:
    """Each risk set's unit is its largest w exp η, so that no sum overflows.

    Under Efron's rule the l-th of m tied events sees the sum over the risk set, less
    l / m times the sum over the tie.
    """

    def __init__(self, sets: RiskSets, eta: Array) -> None:
        self._sets = sets
        self.events, self.counts = sets.events[None], sets.mean_events[None]
        self._log_risks = spans.log_risks(eta, sets.weights[None])
        self._fixed = jax.lax.stop_gradient(self._log_risks)  # Units have no gradient.
        self._links = []
        if sets.span is None:
            level = _running_max(self._fixed[0], sets.same_stratum)[sets.last]
            # Within a stratum, a running sum is converted from each unit to the next.
            fall = jnp.where(sets.same_stratum, jnp.roll(level, 1) - level, LOG_OF_ZERO)
            self._links.append(jnp.exp(fall))
        else:
            level = self._spread(jnp.ones_like(eta)).level[0]
        if sets.multiplicity is not None:
            self._links.append(sets.same_tie.astype(level.dtype))
            earlier = jnp.arange(len(level), dtype=sets.first.dtype) - sets.first
            self._fraction = (earlier.astype(level.dtype) / sets.multiplicity)[None]
        self._level, self.lowered = level[None], eta - level[None]
        self._risks = jnp.exp(self._log_risks - self._level)
        self._totals = self._sums(jnp.ones_like(eta))

    def log_totals(self) -> Array:
        return jnp.log(self._totals)

    def means(self, columns: Array) -> Pair:
        return self._sums(columns) / self._totals, None

    def allotted(self, amounts: Array, gaps: None) -> Array:
        sets, terms = self._sets, amounts / self._totals
        parts = [terms] if sets.span is None else []
        if sets.multiplicity is not None:
            parts.append(-self._fraction * terms)
        result: Values = 0
        if parts:
            sums = functools.reduce(jnp.add, self._running(parts, backward=True))
            result = self._risks * sums[:, sets.first]
        if sets.span is not None:
            spanned = spans.collect(Scaled(-self._level, terms), sets.first, sets.span)
            result += spanned.in_units(-self._log_risks)
        return result

    @property
    def expected(self) -> Array:
        return self.allotted(self.counts, None)

    def _sums(self, columns: Array) -> Array:
        """Σ w exp(η) x over the risk set that each event sees."""
        sets, parts = self._sets, [self._risks * columns] * len(self._links)
        sums = [each[:, sets.last] for each in self._running(parts)] if parts else []
        whole = sums[0] if sets.span is None else self._spread(columns).values
        return whole if sets.multiplicity is None else whole - self._fraction * sums[-1]

    def _spread(self, columns: Array) -> Scaled:
        """Σ w exp(η) x over each whole risk set, where rows may enter late."""
        rows = Scaled(self._fixed, columns * jnp.exp(self._log_risks - self._fixed))
        return spans.spread(rows, self._sets.first, self._sets.span, columns.shape[1])

    def _running(self, parts: list[Array], backward: bool = False) -> list[Array]:
        """One loop's running sums: within strata unless rows enter late, then ties."""
        sums = _accumulate(jnp.stack(parts, 1), jnp.stack(self._links)[None], backward)
        return [sums[:, k] for k in range(len(parts))]


def _accumulate(values: Array, decay: Array, backward: bool) -> Array:
    """Sᵢ = valuesᵢ + decayᵢ Sᵢ₋₁, or its transpose. The first decay must be 0."""

    def double(turn: Array, carry: Pair) -> Pair:
        sums, factor = carry
        reach = -(1 << turn) if backward else 1 << turn
        behind = (jnp.roll(a, reach, -1) for a in carry)
        return sums + factor * next(behind), factor * next(behind)

    start = values, jnp.roll(decay, -1, -1) if backward else decay
    return jax.lax.fori_loop(0, (values.shape[-1] - 1).bit_length(), double, start)[0]


def _running_max(values: Array, linked: Values) -> Array:
    """The maximum since the last position not `linked`. The first must not be."""

    def double(turn: Array, carry: Pair) -> Pair:
        largest, joined = carry
        joint = jnp.maximum(largest, jnp.roll(largest, 1 << turn))
        return jnp.where(joined, joint, largest), joined & jnp.roll(joined, 1 << turn)

    turns = (len(values) - 1).bit_length()
    return jax.lax.fori_loop(0, turns, double, (values, linked))[0]
