"""The information criteria, as goals of the search. Lower is better."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy import special

from jsp._fitting.prepared import Prepared
from jsp._fitting.problem import Fit
from jsp._search.numpy.goals import Predictor, Shapes
from jsp._utils.caching import cached

CRITERIA = "ebic", "aic", "bic", "gic"
FRUGAL = "frugal"
_RISK = 0.1  # The chance that EBIC lets pure noise gain its way into a small table.
_TINY = 1e-300


def evidence(prepared: Prepared, count: float) -> float:
    """The n of the criteria: `count` rows, or for survival times their events."""
    sample = prepared.sample
    return max(count * prepared.family.informative(sample.y, sample.shares), 1)


@dataclasses.dataclass(frozen=True)
class Criterion:
    """−2 log-likelihood at the best dispersion, up to a constant, plus a penalty.

    Attributes:
        name: One of `CRITERIA`, or "cv", which charges AIC's price for each column of a
            unit but the first: held-out rows then judge the number of units. Or
            `FRUGAL`, which charges BIC's price for those columns.
        size: The most units in a model.
        shape_factors: Each output's mean deviance over its dispersion. That is 1 for
            normal noise, and far less for counts that are mostly zero. It changes
            little from one model to the next, so all share the chosen model's.
        observations: The sample size, if not the effective number of rows.
    """

    name: str
    prepared: Prepared
    size: int
    shape_factors: Any = 1.0
    observations: float | None = None

    def calibrated(self, fit: Fit) -> "Criterion":
        """The criterion with the shape factors of this fit."""
        family, y, *_ = self.prepared.response
        if not family.dispersed or self.prepared.problem.quadratic:
            return self
        eta = self.prepared.problem.predictors(fit.point)
        factors = family.shape_factors(eta, y, self.prepared.sample.shares)
        return dataclasses.replace(self, shape_factors=factors)

    def cost(self, fit: Fit) -> float:
        return float(self._misfit(fit.losses)) + self._penalty_of(fit)

    def price(self, fit: Fit, unit: int) -> float:
        """What one of the fit's units adds to its penalty, with those that need it."""
        rest = self.prepared.units.without(fit.units, unit)
        whole, without = (self._penalty(*self._tally(u)) for u in (fit.units, rest))
        return whole - without if without < math.inf else without

    def costs(self, fit: Fit, losses: Any, tallies: np.ndarray) -> np.ndarray:
        """The costs of models near `fit`, from their losses and summed tallies."""
        forced = self.prepared.units.forced.size
        rows = (tallies + np.array([0, forced, 0, 0])).tolist()
        return self._misfit_near(fit, losses) + [self._penalty(*row) for row in rows]

    def least(self, units: int, losses: np.ndarray) -> float:
        """The least cost of a model with this many units, and losses no lower."""
        columns = units + self.prepared.units.forced.size
        return float(self._misfit(losses)) + self._penalty(units, columns)

    def predictor(self, fit: Fit, shapes: Shapes) -> Predictor:
        # The penalty is worked out once for each pair of widths.
        dropped = np.bincount(shapes.dropped).nonzero()[0]
        added = np.bincount(shapes.added).nonzero()[0]
        penalties = np.empty((dropped.size, added.size))
        for i, less in enumerate(dropped.tolist()):
            for j, more in enumerate(added.tolist()):
                units = shapes.units - (less > 0) + (more > 0)
                penalties[i, j] = self._penalty(units, shapes.columns - less + more)
        penalties = penalties[dropped.searchsorted(shapes.dropped)]
        penalties = penalties[:, added.searchsorted(shapes.added)]
        return lambda losses, index: self._misfit_near(fit, losses) + penalties[index]

    def to_beat(self, fit: Fit, noise: float) -> float:
        return float(self._misfit_near(fit, fit.loss - noise)) + self._penalty_of(fit)

    def ceiling(self, fit: Fit) -> float:
        return np.inf

    def _penalty_of(self, fit: Fit) -> float:
        """The fit's penalty. Repeated columns count, but not those held at zero."""
        size, columns, *kinds = self._tally(fit.units)
        bounded = self.prepared.problem.bounds is not None
        return self._penalty(size, fit.columns.size if bounded else columns, *kinds)

    def _tally(self, chosen: np.ndarray) -> list[int]:
        """The arguments of `_penalty` for a model with these units."""
        units = self.prepared.units
        tally = [chosen.size, int(units.widths[chosen].sum())]
        if units.hierarchy is not None:
            tally = units.tallies(chosen).sum(axis=0).tolist()
        tally[1] += units.forced.size
        return tally

    def _misfit_near(self, fit: Fit, loss: Any) -> Any:
        """The misfit at `loss`, if the outputs share the change in proportion."""
        shares = (fit.losses + _TINY) / np.sum(fit.losses + _TINY)
        return self._misfit(fit.losses + np.multiply.outer(loss - fit.loss, shares))

    def _misfit(self, losses: np.ndarray) -> Any:
        count, floor = self._count, self.prepared.least_dispersion
        if not self.prepared.family.dispersed:
            return 2 * count * losses.sum(axis=-1)
        deviances = 2 * np.maximum(losses, self.prepared.problem.exact_loss)
        if not floor:
            return count * np.sum(self.shape_factors * np.log(deviances), axis=-1)
        dispersions = np.maximum(deviances / self.shape_factors, floor)
        terms = deviances / dispersions + self.shape_factors * np.log(dispersions)
        return count * terms.sum(axis=-1)

    @property
    def _count(self) -> float:
        return self.observations or self.prepared.count

    @cached
    def _penalty(self) -> Any:
        prepared, name = self.prepared, self.name
        n = evidence(prepared, self._count)
        d, forced = prepared.units.count, prepared.units.forced.size
        price = {
            "bic": math.log(n),
            "ebic": math.log(n),
            FRUGAL: math.log(n),
            "gic": math.log(max(d, 2)) * math.log(math.log(max(n, 3))),
        }.get(name, 2.0) * prepared.family.freedom(prepared.problem.outputs)

        mains, all_pairs, _ = prepared.units.kinds.tolist()
        fixed = prepared.settings.forced_units

        @functools.cache
        def penalty(units: int, columns: int, pairs: int = 0, bends: int = 0) -> float:
            if columns - forced > units and columns + 1 >= n:
                return math.inf  # Wide factors that leave no residual fit anything.
            if name in ("cv", FRUGAL):
                return price * (columns - units)
            if name != "ebic" or not 0 < units + bends <= d:
                return price * columns
            # The models of this shape are counted: the main effects among all, the
            # pairs among those main effects, and the refinements among the terms.
            share = (units - pairs + fixed) / max(mains + fixed, 1)
            subsets = _log_subsets(mains, units - pairs)
            subsets += _log_subsets(round(all_pairs * share**2), pairs)
            subsets += _log_subsets(units + fixed + bends, bends)
            return max(price * columns + 2 * subsets, _chance_gain(n, columns, subsets))

        return penalty


def _log_subsets(count: int, size: int) -> float:
    """log C(count, size). Past half it would fall, and make further columns cheap."""
    k = min(size, count // 2)
    return math.lgamma(count + 1) - math.lgamma(k + 1) - math.lgamma(count - k + 1)


def _chance_gain(n: float, columns: int, log_subsets: float) -> float:
    """A gain that the best of that many subsets rarely exceeds on pure noise.

    EBIC's own penalty falls short of this once the columns use up much of n. For one
    subset, the share of the noise left unexplained has a beta distribution.
    """
    chance = max(_RISK * math.exp(-log_subsets), _TINY)
    left = special.betaincinv(max(n - columns - 1, 1) / 2, max(columns, 1) / 2, chance)
    return -n * math.log(max(left, _TINY))
