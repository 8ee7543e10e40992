"""Least squares on overlapping columns, and float64 answers to compare with.

A unit is the set of columns with one label. Y has a column per output.
"""

from typing import NamedTuple

import numpy as np

_DEPENDENT = 1e-10  # A direction with less of its squared norm left adds nothing.


class Problem(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    labels: np.ndarray
    s: int

    def loss(self, theta: np.ndarray) -> float:
        theta = np.asarray(theta, float).reshape(self.X.shape[1], -1)
        return float(np.sum((self.X @ theta - self.Y) ** 2) / (2 * len(self.Y)))

    def units(self, theta: np.ndarray) -> list[int]:
        used = np.asarray(theta).reshape(self.X.shape[1], -1).any(axis=1)
        return np.unique(self.labels[used]).tolist()

    def best_addition(self, units: list[int]) -> tuple[float, int]:
        """The lowest loss with one more unit, and that unit."""
        basis = np.linalg.qr(self.X[:, np.isin(self.labels, units)]).Q
        rest, residual = (A - basis @ (basis.T @ A) for A in (self.X, self.Y))
        count = self.labels.max() + 1
        blocks = rest.T[np.argsort(self.labels, kind="stable")]
        blocks = blocks.reshape(count, -1, len(rest))
        values, vectors = np.linalg.eigh(blocks @ blocks.mT)
        overlaps = np.sum((vectors.mT @ (blocks @ residual)) ** 2, axis=2)
        distinct = values > _DEPENDENT * np.mean(np.sum(self.X**2, axis=0))
        gains = np.sum(overlaps / np.where(distinct, values, np.inf), axis=1)
        left = np.sum(residual**2) - gains.max()
        return float(left / (2 * len(rest))), int(gains.argmax())

    def forward(self) -> float:
        """The loss after adding, s times, the unit that lowers it most."""
        units: list[int] = []
        for _ in range(self.s):
            loss, unit = self.best_addition(units)
            units.append(unit)
        return loss

    def best_swap(self, units: list[int]) -> float:
        """The lowest loss within one swap or addition of these units."""
        rests = [[u for u in units if u != dropped] for dropped in units]
        rests += [units] * (len(units) < self.s)
        return min(self.best_addition(rest)[0] for rest in rests)


def spikes(seed: int, p: int, k: int, outputs: int = 1, width: int = 1) -> Problem:
    """k log-normal spikes, or runs of `width` spikes, under a Gaussian blur."""
    rng, index = np.random.default_rng(seed), np.arange(p)
    X, labels = np.exp(-((index[:, None] - index) ** 2) / 18), index // width
    active = np.isin(labels, rng.choice(p // width, k, replace=False))
    theta = active[:, None] * rng.lognormal(np.log(1e4), 1, (p, outputs))
    return _rounded(X, X @ theta + rng.standard_normal((p, outputs)), labels, k)


def series(
    seed: int, n: int, d: int, k: int, omega: float, outputs: int = 1, width: int = 1
) -> Problem:
    """AR(1) columns. Groups are scattered, so that each overlaps several others."""
    rng = np.random.default_rng(seed)
    X, labels = rng.standard_normal((n, d)), rng.permutation(d) // width
    for j in range(1, d):
        X[:, j] = omega * X[:, j - 1] + np.sqrt(1 - omega**2) * X[:, j]
    active = np.isin(labels, rng.choice(d // width, k, replace=False))
    theta = active[:, None] * rng.standard_normal((d, outputs))
    return _rounded(X, X @ theta + 0.5 * rng.standard_normal((n, outputs)), labels, k)


def _rounded(X: np.ndarray, Y: np.ndarray, labels: np.ndarray, s: int) -> Problem:
    """Exactly representable in float32, so that every solver sees the same data."""
    return Problem(*(A.astype(np.float32).astype(float) for A in (X, Y)), labels, s)
