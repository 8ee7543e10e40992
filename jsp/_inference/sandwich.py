"""Robust errors for a fit on groups of rows, with the corrections for small samples.

The plain sandwich is too small where a few rows or groups carry an estimate. Bell and
McCaffrey (2002) mend that by inflating each group's score for its leverage (CR2, which
is HC2 for single rows), and by Satterthwaite's degrees of freedom.
"""

from typing import NamedTuple

import numpy as np

from jsp._families.datafit import Datafit
from jsp._families.scales import or_one
from jsp._fitting.task import Sample

_FULL_LEVERAGE = 1 - 1e-8  # A group with more is fitted exactly, and shows no noise.
_HIDDEN = 0.01  # The share of a contrast's variance that may come from such groups.
_FEWEST_GROUPS = 1.5  # Kish's count. With fewer, one group holds 4/5 of the variance.
_NORMAL_KURTOSIS = 3
_EXACT_WORK = 2**31  # Past so many multiplications, degrees of freedom are approximate.


class Errors(NamedTuple):
    """The covariances of some contrasts.

    Attributes:
        plain: The sandwich with no correction.
        corrected: The sandwich corrected for leverage, which is CR2.
        guarded: The sandwich for far tails. With groups it is corrected twice (CR3).
        pooled: The covariance if the rows are independent and share one dispersion.
        terms: For each contrast, the effective number of terms in its sandwich.
        freedom: Each contrast's degrees of freedom.
        skewness: The skewness of each contrast's estimate.
    """

    plain: np.ndarray
    corrected: np.ndarray
    guarded: np.ndarray
    pooled: np.ndarray
    terms: np.ndarray
    freedom: np.ndarray
    skewness: np.ndarray

    @classmethod
    def none(cls) -> "Errors":
        return cls(*np.zeros((4, 0, 0)), *np.zeros((3, 0)))

    def take(self, at: np.ndarray) -> "Errors":
        return Errors(*(each[np.ix_(*[at] * each.ndim)] for each in self))


class Sandwich:
    """The sandwich covariance, in coordinates in which the Hessian is the identity.

    Args:
        block: The columns in those coordinates, as rows.
        skewness: The skewness of the noise in one row.
    """

    def __init__(
        self,
        datafit: Datafit,
        eta: np.ndarray,
        block: np.ndarray,
        sample: Sample,
        least_dispersion: float,
        skewness: float,
    ) -> None:
        free, self._sample, repeats = np.zeros(0), sample, sample.repeats
        slope = datafit.gradient(eta, free)[0]
        curvature = datafit.diagonal(eta, free)[0]
        # The rows of the equivalent least squares. Dividing the Hessian's product by
        # its diagonal also centres a column wherever the model compares rows.
        root = np.sqrt(np.maximum(curvature, np.finfo(float).tiny))
        design = (
            datafit.hessian_times(eta, free, (block[:, None], free))[0][:, 0] / root
        )
        scores = datafit.scores(eta, free, block)
        scores /= np.sqrt(1 - sample.level_leverages(root[0] ** 2))
        if datafit.absorbs_shifts:  # The baseline has leverage, as an intercept does.
            norm = np.linalg.norm(root)
            design = np.vstack([design, root / norm])
            scores = np.vstack([scores, slope / norm])
        noise, rows = slope / np.sqrt(repeats), repeats.sum()
        dispersion = np.sum(noise**2) / np.sum(curvature * sample.single_shares)
        spare = max(rows - len(block) - sample.level_count, 1)
        self._dispersion = max(dispersion * rows / spare, least_dispersion)
        self._skewness = skewness

        # Without groups, a repeated row stands for several that are independent.
        self._copies = sample.group_repeats
        self._each = copies = self._copies[sample.group_codes]
        self._design = (design / np.sqrt(copies)).T
        self._scores = sample.by_group((scores / copies).T)
        self._inflated_design, self._inflated_scores, self._hidden = _inflated(
            self._design, self._scores, sample.group_codes
        )
        # CR2 assumes independent rows, but columns absorb more of shared noise.
        self._guarded_scores = self._inflated_scores
        if sample.groups is not None:
            again = _inflated(self._design, self._inflated_scores, sample.group_codes)
            self._guarded_scores = again[1]

    def isolated(self, contrasts: np.ndarray) -> np.ndarray:
        """Whether each contrast rests on one group, whose noise cannot be measured."""
        contrasts = self._padded(contrasts)
        hidden = np.square(self._hidden @ contrasts).sum(axis=0)
        spread = self._count(self._sample.by_group(np.square(self._design @ contrasts)))
        too_hidden = hidden > _HIDDEN * np.square(contrasts).sum(axis=0)
        return too_hidden | (spread < _FEWEST_GROUPS)

    def errors(self, contrasts: np.ndarray) -> Errors:
        sample, copies, contrasts = self._sample, self._copies, self._padded(contrasts)
        root = np.sqrt(sample.single_shares)[:, None]
        plain, corrected = self._scores @ contrasts, self._inflated_scores @ contrasts
        guarded = self._guarded_scores @ contrasts
        pooled = root * (self._design @ contrasts)
        terms = self._count(corrected**2)
        order = self._design.shape[1]
        if (
            contrasts.shape[1] * order * (sample.rows + copies.size * order)
            <= _EXACT_WORK
        ):
            influences = root * (self._inflated_design @ contrasts)
            by_design = np.array([self._freedom(each) for each in influences.T])
        else:
            left = 1 - order / sample.repeats.sum()
            by_design = left * self._count(sample.by_group(pooled**2)) - 1
        # Satterthwaite's rule assumes normal noise. Rare events and outliers leave
        # fewer terms in the sandwich than the design alone suggests.
        freedom = np.maximum(np.minimum(by_design, _NORMAL_KURTOSIS * terms), 1)
        single = pooled / np.sqrt(
            (self._each @ pooled**2) * (sample.repeats / self._each)[:, None]
        )
        return Errors(
            plain.T * copies @ plain,
            corrected.T * copies @ corrected,
            guarded.T * copies @ guarded,
            self._dispersion * pooled.T * self._each @ pooled,
            terms,
            freedom,
            self._skewness * (sample.repeats @ single**3),
        )

    def _freedom(self, influence: np.ndarray) -> float:
        """tr(B)² / tr(B²), where B is the covariance of the groups' terms."""
        influence, copies = influence / np.linalg.norm(influence), self._copies
        own = self._sample.by_group(influence**2)
        fitted = self._sample.by_group(influence[:, None] * self._design)
        lost = np.square(fitted).sum(axis=1)
        square = copies * own @ (own - 2 * lost)
        square += np.square(fitted.T * copies @ fitted).sum()
        return float((copies @ (own - lost)) ** 2 / max(square, np.finfo(float).eps))

    def _count(self, terms: np.ndarray) -> np.ndarray:
        """Kish's effective number of groups, for each column of non-negative terms."""
        terms = terms + np.finfo(float).tiny
        return 1 / (self._copies @ np.square(terms / (self._copies @ terms)))

    def _padded(self, contrasts: np.ndarray) -> np.ndarray:
        """The contrasts as columns, with a zero for the baseline if there is one."""
        missing = self._design.shape[1] - contrasts.shape[1]
        return np.vstack([contrasts.T, np.zeros((missing, len(contrasts)))])


def _inflated(
    design: np.ndarray, scores: np.ndarray, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`design` and `scores` times (I − DᵀD)^(−1/2), for each group's rows D of design.

    Also returns the directions that some group alone determines.
    """
    design, scores, hidden = design.copy(), scores.copy(), []
    sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
    firsts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        rows = order[firsts[alike, None] + np.arange(size)]
        own = design[rows]
        if size == 1:
            singular = np.linalg.norm(own, axis=2)
            axes = own / or_one(singular)[..., None]
        else:
            _, singular, axes = np.linalg.svd(own, full_matrices=False)
        full = singular**2 > _FULL_LEVERAGE
        growth = np.where(full, np.inf, 1 - singular**2)[..., None] ** -0.5 - 1
        design[rows] += own @ axes.swapaxes(1, 2) @ (growth * axes)
        scores[alike] += (scores[alike, None] @ axes.swapaxes(1, 2) @ (growth * axes))[
            :, 0
        ]
        hidden.append(axes[full])
    return design, scores, np.concatenate(hidden)
