"""Cox's model as the estimators see it."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from jsp._families.cox import risk_sets
from jsp._families.cox.likelihood import Cox
from jsp._families.family import Family, HeldOut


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

    def datafit(self, y: np.ndarray, weights: np.ndarray) -> Cox:
        entry = None if (y[3] == -np.inf).all() else y[3]
        weights = np.asarray(weights, float)
        efron = self.ties == "efron"
        sets = risk_sets.of(y[0], y[1], y[2], entry, weights, efron, self.sampled)
        return Cox(sets, self.sampled)

    def held_out(
        self, y: np.ndarray, weights: np.ndarray, train: np.ndarray, test: np.ndarray
    ) -> HeldOut:
        """What the test rows add to the training rows' partial likelihood.

        This score, by Verweij and van Houwelingen, needs no risk set among the test
        rows alone, so it works for folds of one row.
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
