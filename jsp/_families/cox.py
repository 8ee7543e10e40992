"""Cox's proportional hazards model: the partial likelihood, with ties and strata."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jsp._families import risk_sets, spans
from jsp._families.arrays import Values, constant, namespace
from jsp._families.datafit import Datafit, Pair
from jsp._families.family import Family, HeldOut
from jsp._families.partial_likelihood import PartialLikelihood
from jsp._families.risk_sets import RiskSets
from jsp._families.scans import accumulate, running_max
from jsp._families.spans import LOG_OF_ZERO, Scaled
from jsp._utils import checks


@dataclasses.dataclass(frozen=True)
class CoxFamily(Family):
    """y has four rows: the times, events, strata (from 0) and entry times (or −∞).

    Under Efron's rule a row of weight 2 is tied with its copy, unless it is `sampled`.
    """

    name: ClassVar[str] = "cox"
    ratio: ClassVar[str] = "hazard ratio"
    censored: ClassVar[bool] = True
    absorbs_shifts: ClassVar[bool] = True

    ties: str = "efron"
    sampled: bool = False

    def lacks(self, y: np.ndarray, classes: Any) -> str | None:
        return None if y[1].any() else "holds no event"

    def kinds(self, y: np.ndarray) -> np.ndarray:
        return y[1]

    def strata(self, y: np.ndarray) -> np.ndarray:
        return y[2].astype(int)

    def informative(self, y: np.ndarray, shares: np.ndarray) -> float:
        return float(y[1] @ shares)

    def outputs(self, y: np.ndarray) -> int:
        return 1

    def datafit(self, y: np.ndarray, weights: np.ndarray) -> Datafit:
        return PartialLikelihood(y, weights, self.ties, self.sampled)

    def held_out(
        self, y: np.ndarray, weights: np.ndarray, train: np.ndarray, test: np.ndarray
    ) -> HeldOut:
        """What the test rows add to the training rows' partial likelihood.

        That is Verweij and van Houwelingen's score. It needs no risk set among the
        test rows alone, so it works for folds of one row.
        """
        rows = np.concatenate([train, test])
        both, own = (self.datafit(y[:, at], weights[at]) for at in (rows, train))
        share = weights[train].sum() / weights[rows].sum()

        def deviance(eta: np.ndarray, free: np.ndarray) -> np.ndarray:
            trained = own.losses(eta[..., : train.size], free)
            return 2 * (both.losses(eta, free) - share * trained)[..., 0] / (1 - share)

        return HeldOut(rows, deviance)

    def log_likelihood(
        self, eta: np.ndarray, free: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> float:
        return -float(weights.sum() * self.datafit(y, weights).value(eta, free))


class _Risks(NamedTuple):
    """In the risk sets' order. Each is in units of exp(`level`), so none overflows."""

    level: Values  # The largest log risk among the rows at risk.
    log_own: Values  # log(w exp η), in no unit.
    own: Values  # w exp η
    # From the previous row's units to this one's, and 0 across strata. With entry times
    # there are no running sums over a stratum, and this is None.
    decay: Values | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cox(Datafit):
    """The datafit of `losses.cox`, in fixed shapes. Only the weights' ratios matter."""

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
        entry: Any = None,
    ) -> "Cox":
        """In float64 NumPy, unless an argument is traced. `shape` is that of X."""
        shape = shape or np.shape(checks.as_array(time, "time"))[:1]
        return cls(risk_sets.of(time, event, strata, ties, weights, shape, entry))

    @property
    def well_behaved(self) -> bool:
        return True

    def _risks(self, eta: Values) -> _Risks:
        sets, xp = self.sets, namespace(eta)
        kept = sets.weights > 0
        log_risk = eta[0][sets.order] + xp.log(xp.where(kept, sets.weights, 1))
        log_risk = xp.where(kept, log_risk, LOG_OF_ZERO)
        if sets.span is None:
            level = running_max(constant(log_risk), sets.same_stratum)[sets.last]
            fall = xp.where(sets.same_stratum, xp.roll(level, 1) - level, LOG_OF_ZERO)
            decay = xp.exp(fall)
        else:
            level = self._spread(constant(log_risk), xp.ones_like(eta)).level[0]
            decay = None
        return _Risks(level, log_risk, xp.exp(log_risk - level), decay)

    def _spread(self, log_risk: Values, values: Values) -> Scaled:
        """`_at_risk` before Efron's correction, for rows that may enter late."""
        sets, scale = self.sets, constant(log_risk)[None]
        rows = Scaled(scale, values * namespace(values).exp(log_risk[None] - scale))
        return spans.spread(rows, sets.first, sets.span, len(log_risk))

    def _sums(self, risks: _Risks, values: Values, backward: bool = False) -> Values:
        """Running sums of `values` (p, 1 or 2, n): over a stratum, then over a tie."""
        decays: list[Values] = [risks.decay, self.sets.same_tie][: values.shape[1]]
        stacked = namespace(values).stack([a.astype(values.dtype) for a in decays])
        return accumulate(values, stacked[None], backward)

    def _over_ties(self, values: Values, backward: bool = False) -> Values:
        linked = self.sets.same_tie[None].astype(values.dtype)
        return accumulate(values, linked, backward)

    def _at_risk(self, risks: _Risks, values: Values) -> Values:
        """Σⱼ wⱼ exp ηⱼ vⱼ over each event's risk set, for each row v of `values`."""
        sets, terms = self.sets, (risks.own[None] * values)[:, None]
        if sets.span is not None:
            totals = self._spread(risks.log_own, values).values
            if sets.fraction is None:
                return totals
            tied = self._over_ties(terms[:, 0])[:, sets.last]
            return totals - sets.fraction[None] * tied
        if sets.fraction is None:
            return self._sums(risks, terms)[:, 0][:, sets.last]
        sums = self._sums(risks, namespace(terms).repeat(terms, 2, axis=1))
        totals, tied = (sums[:, k][:, sets.last] for k in range(2))
        return totals - sets.fraction[None] * tied

    def _exposed(self, risks: _Risks, values: Values) -> Values:
        """The transpose of `_at_risk`: sums over the events that a row risks."""
        sets, xp = self.sets, namespace(values)
        if sets.span is not None:
            terms = Scaled(-risks.level[None], values)
            whole = spans.collect(terms, sets.first, sets.span)
            exposure = whole.in_units(-risks.log_own[None])
            if sets.fraction is None:
                return exposure
            tied = self._over_ties(sets.fraction[None] * values, backward=True)
            return exposure - risks.own[None] * tied[:, sets.first]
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
