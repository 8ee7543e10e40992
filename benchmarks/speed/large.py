"""Memory, and the time of an iteration as X grows."""

from collections.abc import Iterator

import jax
import numpy as np
import scipy.sparse

import jsp
from benchmarks.measure import Target, isolated, megabytes, peak_bytes
from benchmarks.speed import tools
from benchmarks.speed.tools import Row
from jsp._utils.snapshots import adopt

_S = 50
_MEMORY = [
    ("JAX array", False, 0.3),
    ("JAX array", True, 0.3),
    ("NumPy array", False, 1.2),
    ("NumPy array", True, 1.2),
    ("estimator", True, 1.3),
]


def memory(quick: bool) -> Iterator[Row]:
    """Peak memory beyond the caller's X and a tiny run's, in float32 copies of X."""
    n, d = (6_000, 4_000) if quick else (25_000, 10_000)
    size = 4 * n * d
    for source, refit, bound in _MEMORY[:1] if quick else _MEMORY:
        tiny = isolated(_dense_peak, 300, 3000, source, refit)
        extra = isolated(_dense_peak, n, d, source, refit) - tiny - size
        figure = f"{n:,} × {d:,}, {source}, refit={refit}"
        sizes = megabytes(extra), megabytes(size)
        yield Row(figure, *sizes, extra / size, Target(bound))


def linearity(quick: bool) -> Iterator[Row]:
    """An iteration with ten times the rows or columns. Linear time gives 10."""
    side = 1000 if quick else 5000
    base = _dense_run(side, side, 50)
    for n, d in [(10 * side, side), (side, 10 * side)]:
        large, small = tools.per_iteration([_dense_run(n, d, 50), base])
        figure = f"{n:,} × {d:,} against {side:,} × {side:,}"
        yield tools.time_row(figure, large, small, 12)


def scale(quick: bool) -> Iterator[Row]:
    """An iteration on a very wide or tall X with s = 10, against one pass over X."""
    long = 30_000 if quick else 1_000_000
    for short in [100] if quick else [100, 250]:
        for n, d in [(short, long), (long, short)]:
            yield from _against_pass(n, d, 10)


def sparse(quick: bool) -> Iterator[Row]:
    """A sparse X: the whole process's memory, and an iteration against SciPy."""
    shape = (2_000, 100_000, 10**6) if quick else (20_000, 1_000_000, 10**7)
    label = "{:,} × {:,} with {:,} non-zeros".format(*shape)
    for refit in [False] if quick else [False, True]:
        peak = isolated(_sparse_peak, *shape, refit)
        figure = f"{label}: peak, refit={refit}"
        yield Row(figure, megabytes(peak), megabytes(2e9), peak / 2e9, Target(1))
    X, y = _sparse_problem(*shape)
    theta = np.ones(X.shape[1], np.float32)
    products = tools.fastest(
        [lambda A=A: (A @ theta, A.T @ y) for A in (X.tocsr(), X.tocsc())]
    )
    run = tools.run(jsp.losses.squared(X, y), _S)
    yield tools.against_reference("an iteration against Xθ and Xᵀr", run, products, 2)


def _dense_run(n: int, d: int, s: int) -> tools.Call:
    return tools.run(jsp.losses.squared(*tools.gaussian(n, d, s)), s)


def _against_pass(n: int, d: int, s: int) -> Iterator[Row]:
    X, y = tools.gaussian(n, d, s)
    one_pass = tools.fastest_pass(X)
    for source, array in [("NumPy", X), ("JAX", adopt(X))]:
        run = tools.run(jsp.losses.squared(array, y), s)
        yield tools.against_reference(f"{n:,} × {d:,}, {source}", run, one_pass, 2)


def _sparse_problem(
    n: int, d: int, nonzeros: int
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    rng = np.random.default_rng(0)
    where = [rng.integers(size, size=nonzeros, dtype=np.int32) for size in (n, d)]
    values = rng.standard_normal(nonzeros, dtype=np.float32)
    X = scipy.sparse.csr_array((values, tuple(where)), shape=(n, d))
    noise = rng.standard_normal(n, dtype=np.float32)
    return X, X @ (np.arange(d) < _S).astype(np.float32) + 0.1 * noise


def _dense_peak(n: int, d: int, source: str, refit: bool) -> int:
    X, y = tools.gaussian(n, d, _S)
    if source == "estimator":
        from jsp.estimators import SparsePolyakRegressor

        SparsePolyakRegressor(_S).fit(X, y)
        return _peak()
    return _peak_of_fit(adopt(X) if source == "JAX array" else X, y, _S, refit)


def _sparse_peak(n: int, d: int, nonzeros: int, refit: bool) -> int:
    return _peak_of_fit(*_sparse_problem(n, d, nonzeros), _S, refit)


def _peak_of_fit(X: object, y: np.ndarray, s: int, refit: bool) -> int:
    loss = jsp.losses.squared(X, y)
    jax.block_until_ready(jsp.solve(loss, loss.zeros(), s, refit=refit, max_steps=50))
    return _peak()


def _peak() -> int:
    """The host's peak, plus the accelerator's if there is one."""
    device = jax.devices()[0]
    stats = {} if device.platform == "cpu" else device.memory_stats() or {}
    return peak_bytes() + stats.get("peak_bytes_in_use", 0)
