"""Efron's correction, averaged over the events of each tie, in NumPy.

Let a tie hold m events, whose share of the risk set is q. Its l-th event sees the total
R (1 − q l / m), for l = 0, 1, … below m. It sees a column's mean as A + ρₗ G, where

    A = Σ pᵢ xᵢ over the risk set,    G = q A − Σ pᵢ xᵢ over the tie,
    ρₗ = l / (m − q l).

For q of shape (models, ties), `value` is the mean of log(1 − q l / m) over l, and
`moment` the mean of a power of ρₗ. Frequencies can make m a fraction, so event l counts
min(1, m − l) times. The loss then stays convex, and is continuous in the weights.
"""

import numpy as np

from jsp._families.arrays import scipy

# Up to this many terms for each tie on average, listing them beats the closed form.
_MOST_LISTED = 24
# From this argument on, three terms of Stirling's series are exact to rounding.
_STIRLING = 50.0
_LEAST_SHARE = 1e-100  # This floor on q keeps (m / q)² finite, and changes no sum.


class _Listed:
    """The means, from a list of the events."""

    def __init__(self, m: np.ndarray) -> None:
        self._sizes = np.ceil(m).astype(int) - 1  # The event l = 0 adds nothing.
        self._first = np.cumsum(self._sizes) - self._sizes
        step = 1 + np.arange(self._sizes.sum()) - self._first.repeat(self._sizes)
        m = m.repeat(self._sizes)
        self._fraction = np.minimum(step / m, np.nextafter(1, 0))
        self._mass = np.minimum(m - step, 1) / m

    def value(self, q: np.ndarray) -> np.ndarray:
        terms = np.log1p(-self._fraction * q.repeat(self._sizes, axis=1))
        return np.add.reduceat(self._mass * terms, self._first, axis=1)

    def moment(self, q: np.ndarray, power: int) -> np.ndarray:
        rho = self._fraction / (1 - self._fraction * q.repeat(self._sizes, axis=1))
        return np.add.reduceat(self._mass * rho**power, self._first, axis=1)


class _Summed:
    """The means by the gamma function, at a cost that does not depend on m.

    With x = m / q, the K whole terms are log Γ(x + 1) − log Γ(x + 1 − K) − K log x.
    That cancels for a large x, where Stirling's series is differenced by hand.
    """

    def __init__(self, m: np.ndarray) -> None:
        self._m = m
        self._whole, self._rest = np.divmod(m, 1)

    def value(self, q: np.ndarray) -> np.ndarray:
        x, high, low, near = self._arguments(q)
        whole, special = self._whole, scipy("special")

        def series(z: np.ndarray) -> np.ndarray:
            return (-1 / 24 + (7 / 2880 - 31 / 40320 / z**2) / z**2) / z

        sums = high * np.log1p(0.5 / x) + low * np.log1p((whole - 0.5) / low) - whole
        sums += series(high) - series(low)
        exact = special.gammaln(high[near] + 0.5) - special.gammaln(low[near] + 0.5)
        sums[near] = exact - (high - low)[near] * np.log(x[near])
        return (sums + special.xlogy(self._rest, (low - 0.5) / x)) / self._m

    def moment(self, q: np.ndarray, power: int) -> np.ndarray:
        x, high, low, near = self._arguments(q)
        whole, special = self._whole, scipy("special")
        top, bottom = high[near] + 0.5, low[near] + 0.5

        def digamma_series(z: np.ndarray) -> np.ndarray:
            return (1 / 24 + (-7 / 960 + 31 / 8064 / z**2) / z**2) / z**2

        def trigamma_series(z: np.ndarray) -> np.ndarray:
            return (-1 / 12 + (7 / 240 - 31 / 1344 / z**2) / z**2) / z / z**2

        # The sums are of powers of q ρₗ = l / (x − l).
        last = whole / np.where(self._rest > 0, low - 0.5, np.inf)
        inverses = np.log1p(whole / low) + digamma_series(high) - digamma_series(low)
        inverses[near] = special.digamma(top) - special.digamma(bottom)
        sums = x * inverses - whole
        if power == 2:
            tails = trigamma_series(low) - trigamma_series(high)
            squares = whole / (high * low) + tails
            squares[near] = special.zeta(2, bottom) - special.zeta(2, top)
            sums = x * (x * squares - 2 * inverses) + whole
        sums += self._rest * last**power
        return sums * (x / self._m) ** power / self._m

    def _arguments(self, q: np.ndarray) -> tuple[np.ndarray, ...]:
        """x, x + ½, x + ½ − K, and where x + ½ − K is too small for the series."""
        x = self._m / np.maximum(q, _LEAST_SHARE)
        # The floor keeps the last term's logarithm finite.
        low = np.maximum(x - self._whole + 0.5, np.nextafter(0.5, 1))
        return x, x + 0.5, low, low < _STIRLING


def correction(m: np.ndarray) -> _Listed | _Summed:
    """The correction of ties with m > 1."""
    return _Listed(m) if m.mean() <= _MOST_LISTED else _Summed(m)
