"""Cox's proportional hazards model: the partial likelihood, with ties and strata."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jsp._base import checks
from jsp._matrices import checked_matrix, dtype_for
from jsp.losses import _inputs, _risk_sets
from jsp.losses._arrays import Values, constant, namespace
from jsp.losses._callable import Loss
from jsp.losses._datafit import Datafit, Pair
from jsp.losses._risk_sets import RiskSets
from jsp.losses._scans import accumulate, running_max

_LOG_OF_ZERO = -1e30  # Finite, so that a difference of two is no NaN.


def cox(
    X: Any,
    time: ArrayLike,
    event: ArrayLike,
    *,
    strata: Any = None,
    ties: str = "efron",
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
) -> Loss:
    """Cox regression: the negative log partial likelihood, divided by Σᵢ wᵢ.

    At a time with m events, let R be the sum of wⱼ exp ηⱼ over the rows at risk, T the
    same over those events, and w̄ their mean weight. That time adds

        w̄ Σₗ log(R − T l / m) − Σ wᵢ ηᵢ,    for l = 0, …, m − 1.

    Breslow's rule leaves out T. A row censored at that time is still at risk. The cost
    is O(n log n). There is no intercept, since a shift of η changes nothing.

    Args:
        X: (n, d): dense, sparse, or sharded.
        time: (n,), non-negative numbers or durations, in any order. Unless they are
            traced, their order and ties are decided in their own precision.
        event: (n,): True or 1 for an event, False or 0 for a censored row.
        strata: (n,) labels. Each stratum has a baseline hazard of its own.
        ties: "efron" or "breslow".
        weights: (n,), non-negative. A row of weight 0 is left out.
        ridge: The strength of the penalty ridge ‖θ‖² / 2.

    Returns:
        The loss, of θ of shape (d,). A larger η means an earlier event.

    Raises:
        ValueError: If a time is negative or missing, events are coded otherwise, there
            is no event, `ties` is unknown, or shapes disagree.

    Examples:
        >>> from jsp.losses import cox
        >>> loss = cox([[1.0], [0.0]], time=[2.0, 5.0], event=[True, False])
        >>> print(f"{loss([0.0]):.4f}")  # log(2) / 2
        0.3466
    """
    X = checked_matrix(X)
    datafit = Cox.of(time, event, strata, ties, weights, X.shape)
    return _inputs.linear_loss(X, _inputs.stored(datafit, dtype_for(X)), 1, ridge)


class _Risks(NamedTuple):
    """In the risk sets' order. Each is in units of exp(`level`), so none overflows."""

    level: Values  # The largest log risk among the rows at risk.
    own: Values  # w exp η
    decay: Values  # From the previous row's units to this one's; 0 across strata.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cox(Datafit):
    sets: RiskSets

    absorbs_shifts = True

    @classmethod
    def of(
        cls,
        time: Any,
        event: Any,
        strata: Any = None,
        ties: str = "efron",
        weights: Any = None,
        shape: tuple[int, ...] | None = None,
    ) -> "Cox":
        """In float64 NumPy, unless an argument is traced. `shape` is that of X."""
        shape = shape or np.shape(checks.as_array(time, "time"))[:1]
        return cls(_risk_sets.of(time, event, strata, ties, weights, shape))

    @property
    def well_behaved(self) -> bool:
        return True

    def _risks(self, eta: Values) -> _Risks:
        sets, xp = self.sets, namespace(eta)
        kept = sets.weights > 0
        log_risk = eta[0][sets.order] + xp.log(xp.where(kept, sets.weights, 1))
        log_risk = xp.where(kept, log_risk, _LOG_OF_ZERO)
        level = running_max(constant(log_risk), sets.same_stratum)[sets.last]
        fall = xp.where(sets.same_stratum, xp.roll(level, 1) - level, _LOG_OF_ZERO)
        return _Risks(level, xp.exp(log_risk - level), xp.exp(fall))

    def _sums(self, risks: _Risks, values: Values, backward: bool = False) -> Values:
        """Running sums of `values` (p, 1 or 2, n): over a stratum, then over a tie."""
        decays = [risks.decay, self.sets.same_tie][: values.shape[1]]
        stacked = namespace(values).stack([a.astype(values.dtype) for a in decays])
        return accumulate(values, stacked[None], backward)

    def _at_risk(self, risks: _Risks, values: Values) -> Values:
        """Σⱼ wⱼ exp ηⱼ vⱼ over each event's risk set, for each row v of `values`."""
        sets, terms = self.sets, (risks.own[None] * values)[:, None]
        if sets.fraction is None:
            return self._sums(risks, terms)[:, 0][:, sets.last]
        sums = self._sums(risks, namespace(terms).repeat(terms, 2, axis=1))
        return (
            (sums[:, 0][:, sets.last]) - sets.fraction[None] * sums[:, 1][:, sets.last]
        )

    def _exposed(self, risks: _Risks, values: Values) -> Values:
        """The transpose of `_at_risk`: sums over the events that a row risks."""
        sets, xp = self.sets, namespace(values)
        if sets.fraction is None:
            sums = self._sums(risks, values[:, None], backward=True)[:, 0]
        else:
            terms = xp.stack([values, sets.fraction[None] * values], axis=1)
            both = self._sums(risks, terms, backward=True)
            sums = both[:, 0] - both[:, 1]
        return risks.own[None] * sums[:, sets.first]

    def _totals(self, risks: _Risks) -> Values:
        return self._at_risk(risks, namespace(risks.own).ones_like(risks.own[None]))

    def value(self, eta: Values, free: Values) -> Values:
        sets, risks, xp = self.sets, self._risks(eta), namespace(eta)
        # The level is the same for tied events, whose weights and mean weights add up
        # alike. Taking it from η first keeps a large η from cancelling.
        lead = sets.events * (risks.level - eta[0][sets.order])
        return (lead + sets.mean_events * xp.log(self._totals(risks)[0])).sum()

    def _expected(self, risks: _Risks) -> Values:
        """Each row's expected share of the events, as (1, n)."""
        return self._exposed(risks, self.sets.mean_events[None] / self._totals(risks))

    def gradient(self, eta: Values, free: Values) -> Pair:
        residuals = self._expected(self._risks(eta)) - self.sets.events[None]
        return residuals[:, self.sets.rank], free

    def diagonal(self, eta: Values, free: Values) -> Pair:
        """An upper bound, close for a column whose mean in the risk sets is small."""
        return self._expected(self._risks(eta))[:, self.sets.rank], free

    def hessian_times(self, eta: Values, free: Values, directions: Pair) -> Pair:
        sets, risks = self.sets, self._risks(eta)
        moves = directions[0][:, 0][:, sets.order]
        scale = sets.mean_events[None] / self._totals(risks) ** 2
        shared = self._exposed(risks, scale * self._at_risk(risks, moves))
        changes = self._expected(risks) * moves - shared
        return changes[:, sets.rank][:, None], directions[1]

    def log_hazards(self, eta: np.ndarray) -> np.ndarray:
        """The log of each row's step in the baseline cumulative hazard, in NumPy."""
        sets, risks = self.sets, self._risks(eta)
        steps = sets.mean_events * sets.weights.sum() / self._totals(risks)[0]
        with np.errstate(divide="ignore"):
            return (np.log(steps) - risks.level)[sets.rank]
