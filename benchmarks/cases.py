"""Seeded synthetic problems, and the float64 objective that scores every solver."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special


class Case(NamedTuple):
    """A problem with k true units: features, or groups of neighbouring features."""

    family: str  # The name of its loss in `jsp.losses`.
    n: int
    d: int
    k: int
    omega: float  # The correlation of neighbouring features.
    scale: float = 1.0  # The standard deviation of a true coefficient.
    classes: int = 1
    group_size: int = 1

    def shrunk(self, factor: int = 8) -> "Case":
        """A small version, for quick modes."""
        units = self.d // self.group_size // factor
        return self._replace(
            n=self.n // factor, d=units * self.group_size, k=-(-self.k // factor)
        )

    @property
    def labels(self) -> np.ndarray:
        """The unit of each feature."""
        return np.arange(self.d) // self.group_size


class Data(NamedTuple):
    """C-ordered float32 arrays. `y` holds labels, or for Cox the times and events."""

    X: np.ndarray
    y: np.ndarray
    theta: np.ndarray  # The true coefficients, of shape (d,) or (d, classes).


PLAIN_CASES = {
    "wide-linear": Case("squared", 1000, 20000, 20, 0.5),
    "wide-logistic": Case("logistic", 1000, 20000, 20, 0.5),
    "correlated-linear": Case("squared", 600, 5000, 30, 0.9),
    "mid-logistic": Case("logistic", 2500, 5000, 50, 0.2),
    "paper-linear": Case("squared", 12776, 5000, 300, 0.5),
    "paper-logistic": Case("logistic", 12776, 5000, 300, 0.5),
}
MODEL_CASES = {
    "multinomial": Case("multinomial", 2000, 5000, 20, 0.5, classes=4),
    # With coefficients of size 1, the counts would run into the millions.
    "poisson": Case("poisson", 2000, 5000, 20, 0.5, scale=0.25),
    "groups": Case("squared", 2000, 10000, 20, 0.5, group_size=5),
    "cox": Case("cox", 1000, 5000, 20, 0.5, scale=0.5),
    "ordinal": Case("ordinal", 2000, 5000, 20, 0.5),
}
CASES = PLAIN_CASES | MODEL_CASES
_CUT_POINTS = -3.0, 0.0, 3.0


def ar1_features(rng: np.random.Generator, n: int, d: int, omega: float) -> np.ndarray:
    """Rows that are stationary series x_t = ω x_(t−1) + ε_t with ε_t ~ N(0, 1)."""
    features = rng.standard_normal((d, n), dtype=np.float32)
    features[0] /= np.sqrt(1 - omega**2)
    if omega:
        for t in range(1, d):
            features[t] += np.float32(omega) * features[t - 1]
    return np.ascontiguousarray(features.T)


def generate(case: Case, seed: int = 0) -> Data:
    """Draw features, coefficients on a random support, and responses."""
    rng = np.random.default_rng(seed)
    X = ar1_features(rng, case.n, case.d, case.omega)
    units = rng.choice(case.d // case.group_size, case.k, replace=False)
    active = np.isin(case.labels, units)
    outputs = (case.classes,) if case.classes > 1 else ()
    theta = np.zeros((case.d, *outputs), np.float32)
    theta[active] = case.scale * rng.standard_normal((active.sum(), *outputs))
    if outputs:  # A shift shared by all classes changes nothing, so fix it.
        theta -= theta.mean(axis=1, keepdims=True)
    eta = _predictor(X, theta)
    draw = {
        "squared": lambda: eta + rng.standard_normal(case.n),
        "logistic": lambda: rng.random(case.n) < special.expit(eta),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "multinomial": lambda: np.argmax(eta + rng.gumbel(size=eta.shape), axis=1),
        "cox": lambda: _survival(rng, eta),
        "ordinal": lambda: np.searchsorted(_CUT_POINTS, rng.logistic(eta)),
    }
    return Data(X, draw[case.family]().astype(np.float32), theta)


def _survival(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    """Columns of times and events. The times are ranks, so that no two are tied."""
    failure, censoring = rng.exponential(np.exp(-eta)), rng.exponential(5, len(eta))
    ranks = np.minimum(failure, censoring).argsort().argsort()
    return np.column_stack([ranks + 1, failure <= censoring])


def objective(family: str, X: np.ndarray, y: np.ndarray, theta: np.ndarray) -> float:
    """The mean loss in float64, with no intercept and no ridge.

    It equals that of `jsp.losses`, except that Poisson's is shifted to be 0 at a
    perfect fit (half the mean deviance), so that a ratio of two losses has a meaning.
    An ordinal loss is taken at the best cut points for θ.
    """
    eta, y = _predictor(X, theta), np.asarray(y, np.float64)
    terms = {
        "squared": lambda: (eta - y) ** 2 / 2,
        "logistic": lambda: np.logaddexp(0, eta) - y * eta,
        "poisson": lambda: special.kl_div(y, np.exp(eta)),
        "multinomial": lambda: (
            special.logsumexp(eta, axis=1) - eta[np.arange(len(y)), y.astype(int)]
        ),
        "cox": lambda: _cox_terms(eta, *y.T),
        "ordinal": lambda: _ordinal_terms(eta, y.astype(int)),
    }
    return float(terms[family]().mean())


def _cox_terms(eta: np.ndarray, time: np.ndarray, event: np.ndarray) -> np.ndarray:
    latest_first = np.argsort(-time)
    eta = eta[latest_first]
    return event[latest_first] * (np.logaddexp.accumulate(eta) - eta)


def _ordinal_terms(eta: np.ndarray, levels: np.ndarray) -> np.ndarray:
    def terms(first_and_log_gaps: np.ndarray) -> np.ndarray:
        first, gaps = first_and_log_gaps[0], np.exp(first_and_log_gaps[1:])
        cuts = np.r_[-np.inf, first, first + np.cumsum(gaps), np.inf]
        below, upto = (special.expit(cuts[levels + k] - eta) for k in (0, 1))
        return -np.log(upto - below)

    return terms(optimize.minimize(lambda c: terms(c).mean(), np.zeros(levels.max())).x)


def support(case: Case, theta: np.ndarray) -> np.ndarray:
    """The units that have a non-zero coefficient."""
    return np.unique(case.labels[np.nonzero(theta)[0]])


def _predictor(X: np.ndarray, theta: np.ndarray) -> np.ndarray:
    theta = np.asarray(theta, np.float64)
    used = np.unique(np.nonzero(theta)[0])
    return X[:, used].astype(np.float64) @ theta[used]
