"""Robust errors for a fit on groups of rows, with the corrections for small samples.

The plain sandwich is too small where a few rows or groups carry an estimate. Bell and
McCaffrey (2002) mend that by inflating each group's score for its leverage (CR2, which
is HC2 for single rows), and by Satterthwaite's degrees of freedom.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jsp._families.datafit import Datafit

_FULL_LEVERAGE = 1 - 1e-8  # A group with more is fitted exactly, and shows no noise.
_HIDDEN = 0.01  # The share of a contrast's variance that may come from such groups.
_FEWEST_GROUPS = 1.5  # Effectively. With fewer, one holds four fifths of the variance.
_NORMAL_KURTOSIS = 3


class Errors(NamedTuple):
    """The covariances of some contrasts.

    Attributes:
        plain: The sandwich with no correction.
        corrected: That with the correction for leverage.
        pooled: That of independent rows which share one dispersion.
        terms: For each contrast, the effective number of terms in its sandwich.
        freedom: Its degrees of freedom.
    """

    plain: np.ndarray
    corrected: np.ndarray
    pooled: np.ndarray
    terms: np.ndarray
    freedom: np.ndarray

    @classmethod
    def none(cls) -> "Errors":
        return cls(*np.zeros((3, 0, 0)), *np.zeros((2, 0)))


class Sandwich:
    """For parameters in whose coordinates the Hessian is the identity.

    Args:
        block: The columns of those parameters, as rows.
        groups: An integer for each row.
    """

    def __init__(
        self,
        datafit: Datafit,
        eta: np.ndarray,
        block: np.ndarray,
        shares: np.ndarray,
        groups: np.ndarray,
        least_dispersion: float,
    ) -> None:
        free, self._shares, rows = np.zeros(0), shares, shares.size
        slope, curvature = (
            datafit.gradient(eta, free)[0],
            datafit.diagonal(eta, free)[0],
        )
        # The rows of the equivalent least squares. Dividing the Hessian's product by
        # its diagonal also centres a column wherever the model compares rows.
        root = np.sqrt(np.maximum(curvature, np.finfo(float).tiny))
        design = (
            datafit.hessian_times(eta, free, (block[:, None], free))[0][:, 0] / root
        )
        scores = datafit.scores(eta, free, block)
        if datafit.absorbs_shifts:  # The baseline has leverage, as an intercept does.
            norm = np.linalg.norm(root)
            design = np.vstack([design, root / norm])
            scores = np.vstack([scores, slope / norm])
        dispersion = np.sum(slope**2) / np.sum(curvature * shares)
        self._dispersion = max(
            dispersion * rows / (rows - len(block)), least_dispersion
        )

        codes = np.unique(groups, return_inverse=True)[1]
        self._sums = sparse.csr_array((np.ones(rows), (codes, np.arange(rows))))
        self._design, self._scores = design.T, self._sums @ scores.T
        self._inflated_design, self._inflated_scores, self._hidden = _inflated(
            self._design, self._scores, codes
        )

    def isolated(self, contrasts: np.ndarray) -> np.ndarray:
        """Whether each rests on one group, whose noise nothing can then measure."""
        contrasts = self._padded(contrasts)
        hidden = np.square(self._hidden @ contrasts).sum(axis=0)
        spread = _effective_count(self._sums @ np.square(self._design @ contrasts))
        too_hidden = hidden > _HIDDEN * np.square(contrasts).sum(axis=0)
        return too_hidden | (spread < _FEWEST_GROUPS)

    def errors(self, contrasts: np.ndarray) -> Errors:
        contrasts, root = self._padded(contrasts), np.sqrt(self._shares)[:, None]
        plain, corrected = self._scores @ contrasts, self._inflated_scores @ contrasts
        pooled = root * (self._design @ contrasts)
        terms = _effective_count(corrected**2)
        by_design = [
            self._freedom(each)
            for each in (root * (self._inflated_design @ contrasts)).T
        ]
        # Satterthwaite's rule assumes normal noise. Rare events and outliers leave
        # fewer terms in the sandwich than the design alone suggests.
        freedom = np.maximum(np.minimum(by_design, _NORMAL_KURTOSIS * terms), 1)
        return Errors(
            plain.T @ plain,
            corrected.T @ corrected,
            self._dispersion * pooled.T @ pooled,
            terms,
            freedom,
        )

    def _freedom(self, influence: np.ndarray) -> float:
        """tr(B)² / tr(B²), where B is the covariance of the groups' terms."""
        influence = influence / np.linalg.norm(influence)
        own = self._sums @ influence**2
        fitted = self._sums @ (influence[:, None] * self._design)
        lost = np.square(fitted).sum(axis=1)
        square = own @ (own - 2 * lost) + np.square(fitted.T @ fitted).sum()
        return float((own - lost).sum() ** 2 / max(square, np.finfo(float).eps))

    def _padded(self, contrasts: np.ndarray) -> np.ndarray:
        """As columns, with a zero for the baseline if there is one."""
        missing = self._design.shape[1] - contrasts.shape[1]
        return np.vstack([contrasts.T, np.zeros((missing, len(contrasts)))])


def _inflated(
    design: np.ndarray, scores: np.ndarray, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Both times (I − DᵀD)^(−1/2), where D is the group's own rows of the design.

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
            axes = own / np.where(singular > 0, singular, 1)[..., None]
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


def _effective_count(terms: np.ndarray) -> np.ndarray:
    """Kish's, for each column of non-negative terms."""
    terms = terms + np.finfo(float).tiny
    return 1 / np.square(terms / terms.sum(axis=0)).sum(axis=0)
