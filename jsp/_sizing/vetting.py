"""Stepwise selection by robust evidence, from the model that a criterion prefers."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import special

from jsp._fitting.linalg import block_sums
from jsp._fitting.prepared import Prepared
from jsp._fitting.problem import Fit
from jsp._fitting.task import Sample
from jsp._search.numpy import screen
from jsp._search.numpy.gram import Gram
from jsp._sizing import sizes as sizing
from jsp._sizing.criteria import Criterion
from jsp._sizing.evidence.worth import Worth, is_in_doubt

# A unit stays if it is significant at this false discovery rate among all the units.
_RISK = 0.05
# A unit needs at most the criterion's price less this χ², which doubles the p-value.
# So the robust figure's own noise seldom overrules a likelihood that is right.
_SLACK = 1.5
_NEARLY_ALL = 0.99  # A criterion that counts this share of the rows is strict for none.
_MISSES = 3  # A list of candidates is given up after so many have failed.
_PROBES = 16  # Random signs that estimate every column's sandwich in one pass.


def vetted(prepared: Prepared, name: str, fit: Fit, most: int | None = None) -> Fit:
    """The fit less the units whose evidence holds only under the likelihood.

    Under weights or clusters the criterion allows for the worst column, so units that
    pay their own price are also added, up to `most`.
    """
    if not is_in_doubt(prepared):
        return fit
    sample = prepared.sample
    prices = _Prices(prepared, name, sample)
    fit = _pruned(prepared, prices, fit)
    if prepared.count < _NEARLY_ALL * prices.count and (
        sample.sampled or sample.groups is not None
    ):
        most = sizing.largest(prepared, prices.count) if most is None else most
        fit = _pruned(prepared, prices, _grown(prepared, prices, fit, most))
    return fit


def doubted_if_sampled(prepared: Prepared, name: str, fit: Fit) -> np.ndarray:
    """The fit's units that would not stay if its frequencies were sampling weights."""
    weights = prepared.sample.sample_weights
    sample = dataclasses.replace(
        prepared.sample, sample_weights=weights / weights.mean(), sampled=True
    )
    margins = _margins(prepared, sample, _Prices(prepared, name, sample), fit)
    return fit.units[margins < 1]


class _Prices:
    """The χ² that one unit of a model needs, to enter and to stay."""

    def __init__(self, prepared: Prepared, name: str, sample: Sample) -> None:
        self.count = float(sample.repeats.sum())
        self._criterion = Criterion(name, prepared, 0, observations=self.count)
        self._units = prepared.units
        self._freedom = prepared.family.freedom(prepared.problem.outputs)

    def to_enter(self, fit: Fit, unit: int) -> float:
        return max(self._criterion.price(fit, unit), self._significant(fit, unit))

    def to_stay(self, fit: Fit, unit: int) -> float:
        price = self._criterion.price(fit, unit)
        return min(max(self._significant(fit, unit), price / 2), price - _SLACK)

    def _significant(self, fit: Fit, unit: int) -> float:
        units = self._units
        rest = units.without(fit.units, unit)
        width = units.widths[fit.units].sum() - units.widths[rest].sum()
        level = _RISK * fit.units.size / units.count
        return float(special.chdtri(width * self._freedom, level))


def _margins(
    prepared: Prepared, sample: Sample, prices: _Prices, fit: Fit
) -> np.ndarray:
    margins = np.full(fit.units.size, np.inf)
    exact = prepared.family.dispersed and fit.loss <= prepared.problem.noise(0)
    if margins.size and not exact:  # Without noise there is no chance to allow for.
        worth = Worth(prepared, sample, fit)
        for i, unit in enumerate(fit.units.tolist()):
            if (needed := prices.to_stay(fit, unit)) > 0:
                margins[i] = worth.margin(unit, needed)
    return margins


def _pruned(prepared: Prepared, prices: _Prices, fit: Fit) -> Fit:
    while True:
        margins = _margins(prepared, prepared.sample, prices, fit)
        if not (failed := np.count_nonzero(margins < 1)):
            return fit
        # One unit may pass once another has left, so only the weakest leave at first.
        weakest = fit.units[np.argsort(margins, kind="stable")[: max(failed // 4, 1)]]
        fit = prepared.problem.fit(
            prepared.units.without(fit.units, weakest), fit.point
        )


def _grown(prepared: Prepared, prices: _Prices, fit: Fit, most: int) -> Fit:
    problem, plain = prepared.problem, Gram(prepared.problem)
    while fit.loss > problem.noise(0):
        before, tried = fit, set(fit.units.tolist())
        for ranked in _candidates(prepared, plain, before):
            misses = 0
            for unit in (each for each in ranked.tolist() if each not in tried):
                if misses == _MISSES or fit.size >= most:
                    break
                tried.add(unit)
                units = prepared.units.closed(np.union1d(fit.units, unit))
                trial = problem.fit(units, fit.point)
                new = np.setdiff1d(units, fit.units).tolist()
                grew = fit.units.size < trial.units.size and trial.size <= most
                if grew and all(_pays(prepared, prices, trial, each) for each in new):
                    fit = trial
                else:
                    misses += 1
        if fit is before:
            break
    return fit


def _pays(prepared: Prepared, prices: _Prices, fit: Fit, unit: int) -> bool:
    needed = prices.to_enter(fit, unit)
    worth = Worth(prepared, prepared.sample, fit)
    return needed < np.inf and worth.margin(unit, needed) >= 1


def _candidates(prepared: Prepared, plain: Gram, fit: Fit) -> Iterator[np.ndarray]:
    """Two rankings of the units: by gain / width, and by gain / sandwich variance."""
    problem, sample, units = prepared.problem, prepared.sample, prepared.units
    exact = screen.is_affordable(problem, fit.point.support.size + 2)
    if exact and units.hierarchy is None:
        gains = screen.Screen(problem, plain, fit, renewed=False).additions()
    else:
        gains = screen.quick_scores(problem, plain, fit)
    slope = problem.datafit.gradient(problem.predictors(fit.point), fit.point.free)[0]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, sample.rows))
    probes = signs[:, sample.group_codes] * slope[np.arange(_PROBES) % len(slope)]
    probes -= probes.sum(axis=1, keepdims=True) * sample.shares
    sums = problem.design.correlate(probes)[:, units.columns].astype(float)
    variances = block_sums(np.square(sums).sum(axis=0), units.widths)
    for scores in (
        gains / units.widths,
        gains / (variances + np.finfo(float).tiny ** 0.5),
    ):
        order = np.argsort(-scores, kind="stable")
        yield order[gains[order] > problem.noise(fit.loss)]
