"""Wald's intervals for single coefficients, and his test of a whole unit."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from jsp._inference.refit import Contrasts

# A sandwich of few terms is often far too small, as when a rare level has had no
# outlier yet. The pooled variance then makes up for it, and counts as this many terms.
_POOLED_TERMS = 10
# k contrasts are tested jointly if each has k times this many degrees of freedom.
_FREEDOM_PER_CONTRAST = 2
# The joint test takes the least freedom, so each also needs this share of the median.
_SHARE_OF_MEDIAN = 1 / 4
# A sample that misses the long tail has too low an estimate and too small an error. By
# Cornish and Fisher, the quantile z then grows by (2z² + 1) / 6z times the skewness.
_PER_SKEWNESS = 0.75


class Estimates(NamedTuple):
    """Student's t for each of some coefficients, with NaN where there is none.

    Attributes:
        skewness: The estimate's skewness, which lengthens one side of the interval.
        unbiased: The value less its bias. The interval spans those around both values.
    """

    value: np.ndarray
    error: np.ndarray
    freedom: np.ndarray
    skewness: np.ndarray
    unbiased: np.ndarray

    @classmethod
    def unknown(cls, count: int) -> "Estimates":
        return cls(*np.full((len(cls._fields), count), np.nan))

    def interval(self, risk: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = -special.stdtrit(self.freedom, risk / 2)
        return (
            np.minimum(self.value, self.unbiased) - t * self._error_towards(-1),
            np.maximum(self.value, self.unbiased) + t * self._error_towards(1),
        )

    @property
    def p_values(self) -> np.ndarray:
        error = self._error_towards(-np.sign(self.value))
        return 2 * special.stdtr(self.freedom, -np.abs(self.unbiased) / error)

    def _error_towards(self, side: Any) -> np.ndarray:
        return self.error * (1 + _PER_SKEWNESS * np.maximum(side * self.skewness, 0))


def estimates(found: Contrasts, far_tails: bool) -> Estimates:
    """Each contrast's estimate, standard error and degrees of freedom.

    `far_tails` is for p-values that must bear a correction for multiplicity. The
    sandwich's own noise matters most there, so the pooled variance is then a floor.
    """
    errors = found.errors
    robust = (errors.guarded if far_tails else errors.corrected).diagonal()
    pooled = errors.pooled.diagonal()
    share = 1.0 if far_tails else _POOLED_TERMS / (_POOLED_TERMS + errors.terms)
    table = np.array(Estimates.unknown(len(found.obstacles)))
    variance = robust + share * np.maximum(pooled - robust, 0)
    table[:, found.valid] = (
        found.values,
        np.sqrt(variance),
        errors.freedom,
        errors.skewness,
        found.values * (1 - found.inflation),
    )
    return Estimates(*table)


def whole(found: Contrasts) -> float:
    """The p-value for all the contrasts being zero, or NaN if none can be tested.

    Well-determined contrasts share Hotelling's test. A rare level would leave that test
    no degrees of freedom, so it is tested alone. Bonferroni's bound joins the tests.
    """
    errors, count = found.errors, found.values.size
    if not count:
        return np.nan
    alone = estimates(found, far_tails=True).p_values[found.valid]
    order = np.argsort(-errors.freedom, kind="stable")
    needed = _FREEDOM_PER_CONTRAST * np.arange(1.0, count + 1)
    needed = np.maximum(needed, _SHARE_OF_MEDIAN * np.median(errors.freedom))
    joint = order[errors.freedom[order] >= needed]
    if joint.size < 2:
        return min(count * float(alone.min()), 1.0)
    among, size = np.ix_(joint, joint), joint.size
    scale = errors.pooled.diagonal()[joint] ** -0.5
    robust, pooled = (
        each[among] * np.outer(scale, scale) for each in (errors.guarded, errors.pooled)
    )
    ratios, axes = linalg.eigh(robust, pooled)
    statistic = np.sum(
        (scale * found.values[joint] @ axes) ** 2 / np.maximum(ratios, 1)
    )
    statistic *= (1 - found.inflation) ** 2
    freedom = errors.freedom[joint].min()
    left = freedom - size + 1
    together = special.fdtrc(size, left, statistic * left / (freedom * size))
    rest = np.delete(alone, joint).min(initial=1.0)
    return min(count * float(min(together / size, rest)), 1.0)


def spanning(factors: list[np.ndarray], means: np.ndarray) -> np.ndarray:
    """Contrasts that are all zero just when the coefficients of some columns are.

    `factors` holds masks of each factor's indicators. Levels are compared with the
    level of greatest mean, since the reference may be rare or have few events.
    """
    contrasts = np.eye(means.size)
    for at in map(np.flatnonzero, factors):
        if at.size and means[at].max() > 1 - means[at].sum():
            contrasts[at, at[means[at].argmax()]] = -1
    return contrasts
