"""The units that resemble a model's columns, and so may have to be adjusted for.

Units are judged by the quadratic model of the loss. A wide unit is held to the χ²
quantile for its width. A criterion's price for each level would let a factor that
clearly confounds go unnoticed.
"""

import dataclasses
import math

import numpy as np
from scipy import special

from jsp._fitting import linalg
from jsp._fitting.gathered import ONES
from jsp._fitting.prepared import Prepared
from jsp._fitting.problem import Fit
from jsp._fitting.units import Units
from jsp._search.numpy.gram import Gram

# A stand-in beats the true column by this much χ² with a chance of at most Φ(−3),
# whatever their correlation.
_CLEAR_LEAD = 9
_RIVALS = 3  # Rivals kept per column. Beside so many, a stand-in has little to show.
_SLACK = 4  # Added to 2 log d, the χ² that the best of d unrelated columns reaches.
_SUSPECT = 0.05  # A wide unit with a lower p-value than this is worth adjusting for.


class Overlap:
    """The partial correlation of each column in a fit with each unit outside the fit.

    The methods name units by their labels in `unit_of`.
    """

    def __init__(self, prepared: Prepared, fit: Fit) -> None:
        settings, point = prepared.settings, fit.point
        self._settings, self._support = settings, point.support
        # The search has dropped the exact copies of columns, which are the best rivals.
        optional = (prepared.moments.scale > 0) & ~settings.forced
        optional &= settings.in_first_parts
        units = Units.of(settings.unit_of, optional, settings.forced)
        problem = dataclasses.replace(prepared.problem, units=units)
        self._clustering = prepared.sample.count / prepared.count
        self._widths = widths = units.widths
        firsts = units.columns[np.cumsum(widths) - widths]
        self._labels = settings.unit_of[firsts]
        self._outside = ~np.isin(self._labels, settings.unit_of[point.support])

        eta, design = problem.predictors(point), problem.design
        slope, (weights,) = (
            derivative(eta, point.free)[0]
            for derivative in (problem.datafit.gradient, problem.datafit.diagonal)
        )
        total = weights.sum() + np.finfo(float).tiny
        slope, weights = slope / total, weights / total
        gram = Gram(problem, weights)
        held = np.append(point.support, np.full(int(settings.centred), ONES))
        root = linalg.inverse_root(gram.among(held))
        slopes = gram.read(held, slope).astype(float)
        white = root @ gram.rows(held)
        explained = linalg.block_grams(white, gram.blocks)
        left = [a - b for a, b in zip(gram.blocks, explained, strict=True)]
        resolution = max(linalg.RESOLUTION, float(np.finfo(design.dtype).eps))
        roots = linalg.block_roots(left, resolution * (gram.diagonal + 1))

        # Each column's part that the fit's other columns do not explain, at unit norm.
        own = root.T[: point.support.size]
        norms = np.linalg.norm(own, axis=1, keepdims=True) + linalg.RESOLUTION
        overlap = linalg.block_times(roots, (own / norms @ white).T).T
        # From here on, a gain is a χ².
        noise = math.sqrt(np.sum(slope**2)) + np.finfo(float).tiny ** 0.25
        slope = linalg.block_times(roots, slopes.T).T / noise
        signal = point.coef.T / norms / noise
        odds, along, self._gains = (  # The odds are R² / (1 − R²).
            linalg.block_sums(terms, widths, axis=1)
            for terms in (overlap**2, overlap * slope, slope**2)
        )
        # What each unit gains in each column's place, less what that column gains.
        self._lead = self._gains - (signal + along) ** 2 / (1 + odds)
        rows = np.maximum(prepared.sample.count - (widths - 1) / 2, 1)
        # A column's own pairs can neither replace it nor confound it.
        own_pairs = settings.built_on(point.support)[:, firsts]
        self._resemblance = rows * np.log1p(odds) * ~own_pairs

    def rivals(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a chosen unit, and one that would do nearly as well in its place.

        Either may be the true one, so neither can be tested without the other. The best
        rivals of all the chosen columns come before the second best.
        """
        chosen = ~self._settings.forced[self._support]
        lead = self._lead[chosen] - (self._widths - 1)  # Chance gains 1 for each level.
        close = (lead >= -_CLEAR_LEAD) & self._clearly_resembles[chosen]
        best = np.argsort(np.where(close, -lead, np.inf), axis=1)[:, :_RIVALS]
        rank, owner = np.nonzero(np.take_along_axis(close, best, axis=1).T)
        owners = self._settings.unit_of[self._support[chosen][owner]]
        return owners, self._labels[best[owner, rank]]

    def confounders(self) -> np.ndarray:
        """The wide units that clearly predict a forced column."""
        predicts = self._clearly_resembles[self._settings.forced[self._support]]
        return self._labels[predicts.any(axis=0) & (self._widths > 1)]

    def suspects(self, forced: bool) -> np.ndarray:
        """Wide units that may predict y or the forced or chosen columns, best first."""
        wide = np.flatnonzero(self._outside & (self._widths > 1))
        own = self._resemblance[self._settings.forced[self._support] == forced][:, wide]
        of_y, of_columns = (
            special.chdtrc(self._widths[wide], each.max(axis=0, initial=0))
            for each in (self._gains[:, wide], own)
        )
        p_values = np.minimum(of_y, of_columns * max(len(own), 1))
        order = np.argsort(p_values, kind="stable")
        return self._labels[wide[order[p_values[order] < _SUSPECT]]]

    def hinted(self, rate: float) -> np.ndarray:
        """Benjamini and Hochberg's discoveries among the other units, best first."""
        outside = np.flatnonzero(self._outside)
        p_values = special.chdtrc(
            self._widths[outside], self._gains[0, outside] / self._clustering
        )
        order = np.argsort(p_values, kind="stable")
        passes = p_values[order] <= rate * np.arange(1, outside.size + 1) / outside.size
        return self._labels[
            outside[order[: np.flatnonzero(passes).max(initial=-1) + 1]]
        ]

    @property
    def _clearly_resembles(self) -> np.ndarray:
        single = 2 * math.log(max(self._widths.size, 1)) + _SLACK
        widths, which = np.unique(self._widths, return_inverse=True)
        needed = special.chdtri(widths, special.chdtrc(1, single))[which]
        return (self._resemblance > needed) & self._outside
