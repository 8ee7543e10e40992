"""Efron's correction for tied events whose weights are repeats, in NumPy.

At a time whose events weigh W in all, let q be their share of the risk. Breslow's term
W log R gains

    Σₗ mₗ log(1 − q l / W),    with mₗ = min(1, W − l), for l = 0, 1, … below W.

For a whole W that is Efron's rule on the repeated rows. It is convex in the predictors
and continuous in the weights, and it vanishes for W ≤ 1. Its derivatives need only the
first two moments Σₗ mₗ rₗ and Σₗ mₗ rₗ² of the odds rₗ = q l / (W − q l).
"""

from typing import Protocol

import numpy as np

from jsp._families.arrays import scipy

# Up to this many terms for each tie on average, listing them beats the closed form.
_MOST_LISTED = 24
# From this argument on, three terms of Stirling's series are exact to rounding.
_STIRLING = 50.0
_LEAST_SHARE = 1e-100  # Keeps (W / q)² finite, and changes no sum.


class Correction(Protocol):
    """Shares q have shape (models, ties)."""

    def value(self, q: np.ndarray) -> np.ndarray:
        """For each tie."""

    def moment(self, q: np.ndarray, power: int) -> np.ndarray:
        """The first or the second, for each tie."""


def correction(counts: np.ndarray) -> Correction:
    """For ties that each weigh more than 1."""
    return _Listed(counts) if counts.mean() <= _MOST_LISTED else _Summed(counts)


class _Listed:
    """Term by term."""

    def __init__(self, counts: np.ndarray) -> None:
        self._terms = np.ceil(counts).astype(int) - 1
        self._first = np.cumsum(self._terms) - self._terms
        step = 1 + np.arange(self._terms.sum()) - self._first.repeat(self._terms)
        count = counts.repeat(self._terms)
        self._fraction = np.minimum(step / count, np.nextafter(1, 0))
        self._mass = np.minimum(count - step, 1)

    def value(self, q: np.ndarray) -> np.ndarray:
        terms = self._mass * np.log1p(-self._gone(q))
        return np.add.reduceat(terms, self._first, axis=1)

    def moment(self, q: np.ndarray, power: int) -> np.ndarray:
        gone = self._gone(q)
        terms = self._mass * (gone / (1 - gone)) ** power
        return np.add.reduceat(terms, self._first, axis=1)

    def _gone(self, q: np.ndarray) -> np.ndarray:
        return q.repeat(self._terms, axis=1) * self._fraction


class _Summed:
    """By the gamma function, at a cost that does not depend on the counts.

    With x = W / q, the K whole terms are log Γ(x + 1) − log Γ(x + 1 − K) − K log x.
    That cancels for a large x, where Stirling's series is differenced by hand.
    """

    def __init__(self, counts: np.ndarray) -> None:
        self._counts, self._whole = counts, np.floor(counts)
        self._rest = counts - self._whole

    def value(self, q: np.ndarray) -> np.ndarray:
        x, high, low, near = self._arguments(q)
        whole, left = self._whole, low - 0.5

        def series(z: np.ndarray) -> np.ndarray:
            return (-1 / 24 + (7 / 2880 - 31 / 40320 / z**2) / z**2) / z

        sums = high * np.log1p(0.5 / x) + low * np.log1p((whole - 0.5) / low) - whole
        sums += series(high) - series(low)
        exact = scipy("special").gammaln(high[near] + 0.5) - scipy("special").gammaln(
            low[near] + 0.5
        )
        sums[near] = exact - (high - low)[near] * np.log(x[near])
        return sums + scipy("special").xlogy(self._rest, left / x)

    def moment(self, q: np.ndarray, power: int) -> np.ndarray:
        x, high, low, near = self._arguments(q)
        whole, ends = self._whole, (high[near] + 0.5, low[near] + 0.5)

        def digamma_series(z: np.ndarray) -> np.ndarray:
            return (1 / 24 + (-7 / 960 + 31 / 8064 / z**2) / z**2) / z**2

        def trigamma_series(z: np.ndarray) -> np.ndarray:
            return (-1 / 12 + (7 / 240 - 31 / 1344 / z**2) / z**2) / z / z**2

        odds = whole / np.where(self._rest > 0, low - 0.5, np.inf)
        last = self._rest * odds**power
        inverses = np.log1p(whole / low) + digamma_series(high) - digamma_series(low)
        inverses[near] = scipy("special").digamma(ends[0]) - scipy("special").digamma(
            ends[1]
        )
        if power == 1:
            return x * inverses - whole + last
        squares = whole / (high * low) + trigamma_series(low) - trigamma_series(high)
        squares[near] = scipy("special").zeta(2, ends[1]) - scipy("special").zeta(
            2, ends[0]
        )
        return x * (x * squares - 2 * inverses) + whole + last

    def _arguments(self, q: np.ndarray) -> tuple[np.ndarray, ...]:
        """x, x + ½, x + ½ − K, and where the last is too small for the series."""
        x = self._counts / np.maximum(q, _LEAST_SHARE)
        low = x - self._whole + 0.5
        low = np.maximum(
            low, np.nextafter(0.5, 1)
        )  # The last term's logarithm is finite.
        return x, x + 0.5, low, low < _STIRLING
