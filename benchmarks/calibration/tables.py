"""The grid's cells, and a table drawn from one.

The noise is a function of one normal draw for each row. Rows of a cluster share part of
that draw, so each row alone still follows the model, with the same coefficients.
"""

import functools
import itertools
import zlib
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, special, stats
from sklearn import datasets

# About the standard error of a standardised coefficient, in a table of one row.
FAMILIES = {
    "gaussian": 1.0,
    "huber": 1.0,
    "quantile": 1.25,
    "logistic": 2.2,
    "multinomial": 2.4,
    "ordinal": 2.0,
    "poisson": 0.8,
    "negative_binomial": 1.0,
    "gamma": 0.8,
    "tweedie": 1.0,
    "cox": 1.3,
}
LOG_LINKS = "poisson", "negative_binomial", "gamma", "tweedie"
SHAPES = {"tall": (600, 20), "square": (300, 240), "wide": (200, 600)}
COLUMNS = "normal", "skewed", "rare", "collinear", "outlying", "real"
NOISES = "normal", "skewed", "unequal"
DESIGNS = "plain", "weights", "clusters", "matched"
SIGNALS = "none", "strong", "weak"

# Column 0 is the treatment. Under a strong signal the first of these confounds it.
STRONG, WEAK = (5, 10, 15), tuple(range(1, 16))
_CLUSTERS, _SHARED = 50, 0.5  # Their number, and their share of any variance.
_RARE = 0.03
_LARGEST_LOG = 6  # Under a log link, no column moves the predictor further.


class Cell(NamedTuple):
    family: str
    shape: str = "tall"
    columns: str = "normal"
    noise: str = "normal"
    design: str = "plain"
    signal: str = "none"


class Table(NamedTuple):
    """`params` are for `fit`."""

    X: np.ndarray
    y: np.ndarray
    coef: np.ndarray
    params: dict[str, Any]


def every_cell() -> list[Cell]:
    """Labels and times have no law of noise to vary."""
    cells = itertools.product(FAMILIES, SHAPES, COLUMNS, NOISES, DESIGNS, SIGNALS)
    lawless = "logistic", "multinomial", "ordinal", "cox"
    return [
        cell
        for cell in map(Cell._make, cells)
        if cell.noise == "normal" or cell.family not in lawless
    ]


def draw(cell: Cell, seed: int, strength: float = 10) -> Table:
    """`strength` is each strong effect in the standard errors of a plain design."""
    rng = np.random.default_rng([seed, zlib.crc32(" ".join(cell).encode())])
    (n, d), params = SHAPES[cell.shape], {}
    shocks, groups = rng.normal(size=(n, d + 1)), None
    if cell.design in ("clusters", "matched"):
        groups = rng.integers(_CLUSTERS, size=n)
        groups = groups if cell.design == "clusters" else np.arange(n) // 2
        shared = rng.normal(size=(groups.max() + 1, d + 1))[groups]
        shocks = np.sqrt(1 - _SHARED) * shocks + np.sqrt(_SHARED) * shared
        params["sample_groups"] = groups
    if cell.design == "weights":
        params["sample_weight"] = rng.lognormal(5, 1, n)
    X = _columns(cell.columns, shocks[:, 1:], rng)
    bulk = np.clip(X, *np.quantile(X, [0.005, 0.995], axis=0))
    spread = np.where(bulk.std(axis=0) > 0, bulk.std(axis=0), X.std(axis=0) + 1)
    standard = (bulk - bulk.mean(axis=0)) / spread

    unit, coef = FAMILIES[cell.family] / np.sqrt(n), np.zeros(d)
    if cell.signal == "strong":
        coef[list(STRONG)] = strength * unit * np.array([1, -1, 1])
    if cell.signal == "weak":
        coef[list(WEAK)] = 2 * unit
    if cell.signal != "none":
        drivers = standard[:, STRONG[:1] if cell.signal == "strong" else WEAK].sum(
            axis=1
        )
        latent = 0.7 * drivers / (drivers.std() or 1) + 0.7 * shocks[:, 1]
        X[:, 0] = latent > np.quantile(latent, 0.9 if cell.columns == "rare" else 0.5)
        spread[0], standard[:, 0] = X[:, 0].std(), stats.zscore(X[:, 0])
        coef[0] = unit * (strength if cell.signal == "strong" else 3)
    coef /= spread
    centred = X - np.median(X, axis=0)
    if cell.family in LOG_LINKS:
        limit = _LARGEST_LOG / np.maximum(abs(centred).max(axis=0), 1e-9)
        coef = np.clip(coef, -limit, limit)
    eta = centred @ coef
    if cell.family == "cox" and cell.design == "matched":
        params, shocks = {"strata": groups}, rng.normal(size=(n, 1))
        eta = eta + shared[:, 1 + STRONG[0]]
    scale = np.minimum(0.4 + 0.8 * abs(standard[:, 0]), 3)
    return Table(X, _response(cell, eta, shocks[:, 0], scale, rng), coef, params)


def _columns(kind: str, shocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    n, d = shocks.shape
    match kind:
        case "skewed":
            return np.exp(1.5 * shocks)
        case "rare":
            return 1.0 * (shocks > special.ndtri(1 - _RARE))
        case "collinear":
            return signal.lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], shocks)
        case "outlying":
            X = shocks.copy()
            X[rng.integers(n, size=d), np.arange(d)] = 10 ** rng.uniform(1, 3, d)
            return X
        case "real":  # Each block of columns takes other rows of one of the tables.
            blocks = [
                rng.permutation(
                    table[rng.choice(len(table), n, n > len(table))], axis=1
                )
                for table in itertools.islice(
                    itertools.cycle(_real_tables()), d // 8 + 1
                )
            ]
            return np.hstack(
                [block[:, block.std(axis=0) > 0][:, :10] for block in blocks]
            )[:, :d]
    return shocks.copy()


@functools.cache
def _real_tables() -> list[np.ndarray]:
    """Wisconsin's tumours and UCI's digits, as scikit-learn ships them."""
    return [datasets.load_breast_cancer().data, datasets.load_digits().data]


def _response(
    cell: Cell,
    eta: np.ndarray,
    z: np.ndarray,
    scale: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    u, n = special.ndtr(z), z.size
    match cell.family:
        case "logistic":
            return 1 * (eta + special.logit(u) > 0.8)
        case "ordinal":
            return np.digitize(eta + special.logit(u), [-1, 0.5, 2])
        case "multinomial":
            chances = special.softmax(np.outer(eta, [-0.7, 0, 0.7]), axis=1)
            return (u[:, None] > chances.cumsum(axis=1)[:, :2]).sum(axis=1)
        case "cox":
            log_time = np.log(-special.log_ndtr(z)) - eta
            event, end = np.exp(np.clip(log_time, -500, 500)), rng.exponential(3, n)
            return np.column_stack([np.minimum(event, end), event < end])
    if cell.family not in LOG_LINKS:
        noise = {"normal": z, "skewed": np.expm1(1.2 * z) / 2, "unequal": z * scale}
        return eta + noise[cell.noise]
    # A log-normal factor of mean 1 adds the skewed or the unequal part.
    sigma = {"normal": 0, "skewed": 1, "unequal": scale / 2.5}[cell.noise]
    mean = np.exp(np.minimum(eta, 15) + sigma * rng.normal(size=n) - sigma**2 / 2)
    match cell.family:
        case "poisson":
            return stats.poisson.ppf(u, 2 * mean)
        case "negative_binomial":
            return stats.nbinom.ppf(u, 2, 1 / (1 + mean))
        case "gamma":
            return stats.gamma.ppf(u, 2) * mean
    return rng.gamma(stats.poisson.ppf(u, 2 * np.sqrt(mean)), np.sqrt(mean) / 2)
