"""The χ² that a unit of a model can claim, under any noise, weights and clusters.

The likelihood's own figure must pass two checks. The sandwich allows for variances that
differ, and for rows that are dependent. Shuffling allows for skewed noise on few rows.
"""

import math

import numpy as np

from jsp._fitting.gathered import ONES
from jsp._fitting.linalg import inverse_root
from jsp._fitting.prepared import Prepared
from jsp._fitting.problem import Fit
from jsp._fitting.task import Sample
from jsp._search.numpy.model import shared_curvature
from jsp._sizing.evidence import shuffling
from jsp._sizing.evidence.noise import Noise
from jsp._utils.caching import cached

# A sandwich that agrees with the pooled variance counts as at least so many terms.
_POOLED_TERMS = 10
_LEAST_LEFT = 0.25  # HC3's terms are at most HC2's divided by this.
_MOST_LEVERAGE = 0.99  # A row with more has only rounding for a residual.
# The quadratic model is believed for a unit that has this many times what it needs.
_MARGIN = 2
_SKETCHED = 32  # So many dense rows give the leverages of a wide factor to a quarter.
_TINY = 1e-150


def is_in_doubt(prepared: Prepared) -> bool:
    """Whether a dispersion, unequal weights or groups may make the likelihood wrong."""
    sample = prepared.sample
    tilted = np.ptp(sample.single_shares) > 1e-9 * sample.single_shares.max()
    return bool(prepared.family.dispersed or tilted or sample.groups is not None)


class Worth:
    """The robust χ² of each unit in one fit.

    Args:
        sample: The prepared sample, or its rows with their weights read otherwise.
    """

    def __init__(self, prepared: Prepared, sample: Sample, fit: Fit) -> None:
        self._prepared, self._sample, self._fit = prepared, sample, fit
        problem, point = prepared.problem, fit.point
        self._noise = Noise(prepared, sample, problem.predictors(point), point.free)
        self._weights = shared_curvature(self._noise.curvature)[0]
        held = np.append(np.full(int(prepared.settings.centred), ONES), point.support)
        self._block = problem.gathered.matrix(held)
        self._root = inverse_root(self._block.gram(self._weights))
        n = sample.repeats.sum()
        lost = (held.size + sample.level_count) * prepared.family.dispersed
        self._dispersion = self._noise.dispersion * n / max(n - lost, 1)

    def margin(self, unit: int, needed: float) -> float:
        """The χ² of a unit and those that need it, over `needed`.

        Above 1 it is only a lower bound.
        """
        problem, fit = self._prepared.problem, self._fit
        rest = problem.units.without(fit.units, unit)
        if self._is_clear(np.setdiff1d(fit.units, rest, True), _MARGIN * needed):
            return _MARGIN
        without = problem.fit(rest, fit.point)
        change = self._noise.eta - problem.predictors(without.point)
        if problem.datafit.absorbs_shifts:
            change -= change @ self._weights
        gains = without.losses - fit.losses
        return self._statistic(change, without.point.free, gains, needed) / needed

    def _is_clear(self, leaving: np.ndarray, needed: float) -> bool:
        """Whether the units' χ² reaches `needed` by the quadratic model alone."""
        units, point = self._prepared.units, self._fit.point
        own = np.isin(point.support, units.columns[units.positions(leaving)])
        root = self._root[:, len(self._root) - own.size + np.flatnonzero(own)]
        back = inverse_root(root.T @ root)
        change = self._block.times(
            point.coef[:, own] @ back.T @ back @ root.T @ self._root
        )
        gains = self._noise.compared(change)[1].sum(axis=1) / 2
        return self._statistic(change, point.free, gains, needed, True) >= needed

    def _statistic(
        self,
        change: np.ndarray,
        free: np.ndarray,
        gains: np.ndarray,
        needed: float,
        roughly: bool = False,
    ) -> float:
        """The robust χ² of a change of η that lowers the losses by `gains`."""
        prepared, sample = self._prepared, self._sample
        before = Noise(prepared, sample, self._noise.eta - change, free)
        direction, information = before.compared(change)
        # An extreme row holds all the information before the change, and none after it.
        load = max(
            each.sum(axis=0) @ self._noise.loads / (each.sum() + _TINY)
            for each in (information, self._noise.compared(change)[1])
        )
        plain = 2 * np.sum(gains / np.ravel(self._dispersion)) / (load + _TINY)
        ratio, freedom = self._sandwich(change)
        found = plain if ratio <= 1 else _from_t(max(plain, 0) / ratio, freedom)
        # A few large rows leave the sandwich no degrees of freedom. If the χ² is near
        # `needed`, the ranks of all the rows may settle the matter.
        if found < needed <= _MARGIN * plain / max(ratio, 1) and not roughly:
            found = max(found, min(plain, self._ranked(before, direction)))
        levels = [before.by_row] * prepared.family.dispersed
        for level in levels + [before.by_group] * (sample.groups is not None):
            if found >= needed:
                found = min(found, self._shuffled(level(direction), needed, roughly))
        return found

    def _sandwich(self, change: np.ndarray) -> tuple[float, float]:
        """The sandwich over the pooled variance, and its degrees of freedom."""
        noise, sample = self._noise, self._sample
        direction, information = noise.compared(change)
        datafit = self._prepared.problem.datafit
        scores = datafit.scores(noise.eta, noise.free, change / self._dispersion)
        pooled = (information / self._dispersion).sum(axis=0) * noise.loads
        pooled, copies = sample.by_group(pooled) + _TINY, sample.group_repeats
        left = 1 - np.minimum(self._leverages(direction), _MOST_LEVERAGE)
        # As in HC3, a row that the columns bend to fit counts with its held-out error.
        left *= np.maximum(left / np.average(left, weights=copies), _LEAST_LEFT)
        robust = np.square(sample.by_group(scores.sum(axis=0))) / (copies * left)
        if (ratio := robust.sum() / pooled.sum()) <= 1:
            return ratio, math.inf
        # Under normal noise the sandwich's own terms count for a third of the design's.
        terms = min(_effective(pooled, copies) - 1, 3 * _effective(robust, copies))
        terms = max(terms, min(_POOLED_TERMS / ratio, copies.sum() - 1), 1)
        # Only the excess is uncertain, so the degrees of freedom grow as it shrinks.
        return ratio, terms * ratio / (ratio - 1)

    def _leverages(self, direction: np.ndarray) -> np.ndarray:
        """The share of each group's variance along a direction that the fit absorbs."""
        sample = self._sample
        if sample.groups is None:
            return self._row_leverages
        along = direction[np.square(direction).sum(axis=1).argmax()]
        fitted = sample.by_group((self._white * (self._weights * along)).T)
        whole = sample.by_group(self._weights * along**2)
        return np.square(fitted).sum(axis=1) / (whole + _TINY)

    @cached
    def _white(self) -> np.ndarray:
        """The fit's columns made orthonormal, as rows, or a random sketch of them."""
        root = self._root
        if self._block.is_sparse and len(root) > _SKETCHED:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (_SKETCHED, len(root)))
            root = signs @ root / math.sqrt(_SKETCHED)
        return self._block.times(root)

    @cached
    def _row_leverages(self) -> np.ndarray:
        own = np.square(self._white).sum(axis=0) * self._weights / self._sample.repeats
        return own + self._sample.level_leverages(self._weights)

    def _ranked(self, before: Noise, direction: np.ndarray) -> float:
        """The robust test of the residuals' ranks on those of the direction."""
        sample = self._sample
        copies, weights = sample.group_repeats, sample.shares
        left, right = (
            np.array([shuffling.normal_scores(row, sample.repeats) for row in rows])
            for rows in (before.slope / sample.shares, direction)
        )
        left, right = (ranks - (ranks @ weights)[:, None] for ranks in (left, right))
        products, squares = (
            sample.by_group(weights * (ranks * right).sum(axis=0))
            for ranks in (left, right)
        )
        # The residuals of a unit that helps fall along its direction.
        slope = min(products.sum() / (squares.sum() + _TINY), 0)
        variance = np.square(products - slope * squares) @ (1 / copies)
        freedom = max(_effective(squares + _TINY, copies) - 1, 1)
        return _from_t(np.square(slope * squares.sum()) / (variance + _TINY), freedom)

    def _shuffled(
        self, outputs: list[shuffling.Pairs], needed: float, roughly: bool
    ) -> float:
        share = self._prepared.family.freedom(len(outputs)) / len(outputs)
        best = 0.0
        for found in zip(*map(shuffling.statistics, outputs), strict=True):
            best = max(best, share * sum(found))
            if roughly or best >= needed:
                break
        return best


def _from_t(square: float, freedom: float) -> float:
    """The χ² with about the tail of this t²: (ν − 1/2) log(1 + t² / ν)."""
    return (freedom - 0.5) * math.log1p(square / freedom)


def _effective(terms: np.ndarray, copies: np.ndarray) -> float:
    """Kish's number of non-negative terms, each of which is a sum of equal copies."""
    return float(1 / (np.square(terms / terms.sum()) @ (1 / copies)))
