"""How the loss's slopes at one model would vary from sample to sample."""

from typing import Any

import numpy as np

from jsp._fitting.prepared import Prepared
from jsp._fitting.task import Sample
from jsp._sizing.evidence.shuffling import Pairs
from jsp._utils.caching import cached

_TINY = 1e-150


class Noise:
    """The noise at one η. Arrays are (outputs, rows), summed over a row's observations.

    Args:
        sample: The prepared sample, or its rows with their weights read otherwise.

    Attributes:
        slope: The derivative of the loss by η.
        curvature: The expected derivative of `slope` by η.
    """

    def __init__(
        self, prepared: Prepared, sample: Sample, eta: np.ndarray, free: np.ndarray
    ) -> None:
        self._sample, self.eta, self.free = sample, eta, free
        self._family, self._y = prepared.response[:2]
        self._datafit, self._floor = prepared.problem.datafit, prepared.least_dispersion
        self.slope = self._datafit.gradient(eta, free)[0]
        self.curvature = self._datafit.diagonal(eta, free)[0] + _TINY
        if self._family.dispersed:  # The observed curvature depends on the noise.
            expected = self._family.curvature(eta, self._family.mean(eta)) + _TINY
            expected *= sample.shares
            self.curvature = expected * _ratio_of_sums(self.curvature, expected)

    @cached
    def loads(self) -> np.ndarray:
        """Each row's variance over its curvature, up to the dispersion.

        A sampling weight multiplies the noise, and a precision does not. The residuals
        tell which of the two the weights are.
        """
        sample = self._sample
        if not (sample.sampled and self._family.dispersed):
            return sample.single_shares
        squares = (self.slope**2 / self.curvature).sum(axis=0)
        return min(
            (sample.single_shares, np.full(sample.rows, 1 / sample.rows)),
            key=lambda own: np.log(np.mean(squares / own) + _TINY) + np.log(own).mean(),
        )

    @cached
    def dispersion(self) -> Any:
        """Pearson's dispersion for each output, with rows weighted by information."""
        if not self._family.dispersed:
            return 1.0
        single = self._sample.single_shares
        squares = self.slope**2 / (self._sample.repeats * self.loads * single)
        found = _ratio_of_sums(squares, self.curvature / single)
        return np.maximum(found, self._floor + _TINY)

    def compared(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The part of a change of η that the loss sees, and each row's information."""
        if self._datafit.separable:
            return change, self.curvature * change**2
        directions = change[None], 0 * self.free[None]
        moved = self._datafit.hessian_times(self.eta, self.free, directions)[0][0]
        seen = moved / self.curvature
        total = max(np.sum(moved * change), 0)
        information = moved * seen * (total / (np.sum(moved * seen) + _TINY))
        if (strata := self._family.strata(self._y)) is not None:
            # A row's risk sets depend on its own time, and its stratum does not.
            sums, mass = (
                np.bincount(strata, self.curvature[0] * v) for v in (change[0], 1)
            )
            seen = change - sums[strata] / mass[strata]
        return seen, information

    def by_row(self, direction: np.ndarray) -> list[Pairs]:
        """Each output's pairs, one for each row, where the law of y is not known."""
        repeats = self._sample.repeats
        spread = np.sqrt(self.loads * self.curvature / repeats)
        raw = self._sample.single_shares * self._family.residuals(self.eta, self._y)
        parts = self.slope / repeats / spread, raw / spread, direction * spread
        return [Pairs(*own, repeats) for own in zip(*parts, strict=True)]  # type: ignore[misc]

    def by_group(self, direction: np.ndarray) -> list[Pairs]:
        """Each output's pairs, one per group. The within-group sum counts as normal."""
        variances = self.dispersion * self.loads * self.curvature
        parts = self.slope, self.curvature, variances, direction
        # A trend that all the rows at risk share is no part of a column's variance.
        seen = self.compared(direction)[1].sum() / (
            np.sum(self.curvature * direction**2) + _TINY
        )
        return [self._between(seen, *own) for own in zip(*parts, strict=True)]

    def _between(
        self,
        seen: float,
        slope: np.ndarray,
        curvature: np.ndarray,
        variance: np.ndarray,
        direction: np.ndarray,
    ) -> Pairs:
        groups, repeats = self._sample.group_codes, self._sample.repeats
        sums, mass, own, moment = (
            np.bincount(groups, values)
            for values in (slope, curvature, variance, curvature * direction)
        )
        shared = max(np.sum(sums**2 - own), 0) / np.sum(mass**2)
        spread, part = np.sqrt(own + shared * mass**2), curvature / mass[groups]
        left = np.square(slope - part * sums[groups]) @ (1 / repeats)
        scale = left / (abs(variance @ (1 - part / repeats)) + _TINY)
        within = direction - (moment / mass)[groups]
        extra = slope @ within, min(scale, 1) * min(seen, 1) * variance @ within**2
        residuals, means = sums / spread, moment / mass
        return Pairs(residuals, residuals, means * spread, np.ones(sums.size), extra)


def _ratio_of_sums(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top.sum(axis=1, keepdims=True) / bottom.sum(axis=1, keepdims=True)
