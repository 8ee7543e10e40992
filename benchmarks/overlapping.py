"""Least squares on overlapping columns, and float64 answers to compare with.

    python -m benchmarks.overlapping [--seeds N] [KIND ...]

A unit is the set of columns with one label. Y has a column per output.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jsp
from benchmarks.measure import markdown

_DEPENDENT = 1e-18  # A direction with less of its squared norm left adds nothing.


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


def spectra(
    seed: int, s: int = 15, outputs: int = 1, width: int = 1, noise: float = 1e-4
) -> Problem:
    """Mixtures of 25 broad peaks, whose first 12 amounts are to be predicted.

    The columns are standardised. With this `noise` their condition number is about 10⁶.
    """
    rng, grid = np.random.default_rng(seed), np.linspace(0, 1, 100)
    peaks = np.exp(-(((grid - rng.random((25, 1))) / 0.15) ** 2) / 2)
    amounts = rng.lognormal(size=(200, 25)) * 0.75 ** np.arange(25)
    X = amounts @ peaks + noise * rng.standard_normal((200, 100))
    Y = np.column_stack([amounts[:, k:12].sum(axis=1) for k in range(outputs)])
    X, Y = ((A - A.mean(axis=0)) / A.std(axis=0) for A in (X, Y))
    Y += 0.05 * rng.standard_normal(Y.shape)
    return _rounded(X, Y, np.arange(100) // width, s)


def _rounded(X: np.ndarray, Y: np.ndarray, labels: np.ndarray, s: int) -> Problem:
    """Exactly representable in float32, so that every solver sees the same data."""
    return Problem(*(A.astype(np.float32).astype(float) for A in (X, Y)), labels, s)


def structure_of(problem: Problem) -> jsp.structures.Structure | None:
    if problem.labels.max() + 1 < len(problem.labels):
        return jsp.structures.groups(problem.labels)
    return jsp.structures.rows() if problem.Y.shape[1] > 1 else None


KINDS: dict[str, Callable[[int], Problem]] = {
    "spikes": lambda seed: spikes(seed, 300, 30),
    "spikes-rows": lambda seed: spikes(seed, 300, 30, outputs=4),
    "spikes-groups": lambda seed: spikes(seed, 300, 12, width=3),
    "spikes-groups-of-rows": lambda seed: spikes(seed, 300, 15, outputs=3, width=2),
    "series-rows": lambda seed: series(seed, 100, 600, 15, 0.95, outputs=3),
    "series-groups": lambda seed: series(seed, 150, 600, 8, 0.95, width=4),
    "spectra": spectra,
    "spectra-rows": lambda seed: spectra(seed, outputs=3),
    "spectra-groups": lambda seed: spectra(seed, 4, width=5),
}


def soundness(kind: str, seeds: int) -> list[str]:
    """How a float32 refit compares with float64 answers, over many seeds."""
    ratios, gains, limited = [], [], 0
    for problem in map(KINDS[kind], range(seeds)):
        loss, structure = (
            jsp.losses.squared(problem.X, problem.Y),
            structure_of(problem),
        )
        found = jsp.solve(
            loss, loss.zeros(), problem.s, structure=structure, refit=True
        )
        value = problem.loss(found.theta)
        ratios.append(value / problem.forward())
        gains.append(1 - problem.best_swap(problem.units(found.theta)) / value)
        limited += bool(found.precision_limited)
    figures = f"{np.median(ratios):.2g}", f"{max(ratios):.3f}", f"{max(0, *gains):.3%}"
    return [kind, *figures, str(limited)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="kind", help=", ".join(KINDS))
    parser.add_argument("--seeds", type=int, default=100)
    options = parser.parse_args()
    if unknown := set(options.kinds) - set(KINDS):
        parser.error(f"unknown kinds: {sorted(unknown)}")
    header = ["kind", "loss / forward selection's: median", "worst"]
    header += ["the best swap gains", "precision_limited"]
    rows = [soundness(kind, options.seeds) for kind in options.kinds or KINDS]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
