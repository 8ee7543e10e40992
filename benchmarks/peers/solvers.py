"""How each solver is called.

A set-up function does what is not timed, such as imports, and returns the timed call,
which gives θ as a NumPy array. Only the process that runs a solver imports it.
"""

import functools
import os
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import measure
from benchmarks.cases import Case

Fit = Callable[[], np.ndarray]

_REPEATS = 5
_SLOW_SECONDS = 3.0


def _jsp(case: Case, X: np.ndarray, y: np.ndarray) -> Fit:
    import jsp

    def fit() -> np.ndarray:
        loss, structure = getattr(jsp.losses, case.family)(X, y), None
        if case.classes > 1:
            structure = jsp.structures.rows()
        elif case.group_size > 1:
            structure = jsp.structures.groups(case.labels)
        solution = jsp.solve(
            loss, loss.zeros(), case.k, structure=structure, refit=True
        )
        return np.asarray(solution.theta)

    return fit


def _opaque_loss(family: str) -> Callable[[Any, Any], Any]:
    """The loss as a user would write it. jsp and SCOPE get the same function."""
    import jax.numpy as jnp

    def squared(theta: Any, data: Any) -> Any:
        return jnp.mean((data[0] @ theta - data[1]) ** 2) / 2

    def logistic(theta: Any, data: Any) -> Any:
        eta = data[0] @ theta
        return jnp.mean(jnp.logaddexp(0, eta) - data[1] * eta)

    return {"squared": squared, "logistic": logistic}[family]


def _jsp_opaque(case: Case, X: np.ndarray, y: np.ndarray) -> Fit:
    import jsp

    loss_fn, zeros = _opaque_loss(case.family), np.zeros(case.d, np.float32)
    return lambda: np.asarray(
        jsp.solve(loss_fn, zeros, case.k, args=((X, y),), refit=True).theta
    )


def _scope(case: Case, X: np.ndarray, y: np.ndarray) -> Fit:
    import jax
    from skscope import ScopeSolver

    # NumPy arrays would be copied again for every evaluation of the loss.
    data = jax.block_until_ready(jax.device_put((X, y), jax.devices("cpu")[0]))
    loss_fn = _opaque_loss(case.family)
    return lambda: ScopeSolver(case.d, case.k, case.n, thread=os.cpu_count()).solve(
        loss_fn, data, jit=True
    )


def _abess(case: Case, X: np.ndarray, y: np.ndarray) -> Fit:
    import abess

    model = {
        "squared": abess.LinearRegression,
        "logistic": abess.LogisticRegression,
        "poisson": abess.PoissonRegression,
        "multinomial": abess.MultinomialRegression,
    }[case.family](
        support_size=case.k,
        group=case.labels if case.group_size > 1 else None,
        fit_intercept=False,
        thread=os.cpu_count(),
    )
    # The columns have one scale already, and normalising only costs it time.
    return lambda: model.fit(X, y, is_normal=False).coef_


def _omp(case: Case, X: np.ndarray, y: np.ndarray) -> Fit:
    from sklearn.linear_model import orthogonal_mp

    return lambda: orthogonal_mp(X, y, n_nonzero_coefs=case.k, precompute=False)


def _l0learn(case: Case, X: np.ndarray, y: np.ndarray, algorithm: str = "CD") -> Fit:
    import fastsparsegams

    logistic = case.family == "logistic"
    response = 2 * y - 1 if logistic else y

    def fit() -> np.ndarray:
        # It takes a penalty, not a size: keep the largest fit on its path within s.
        model = fastsparsegams.fit(
            X,
            response,
            loss="Logistic" if logistic else "SquaredError",
            algorithm=algorithm,
            max_support_size=case.k,
            # The default path is so coarse that it often jumps past s.
            scale_down_factor=0.97,
            num_lambda=1000,
            intercept=False,
            screen_size=min(1000, case.d - 1),
        )
        path = model.coeffs[0].toarray().T
        allowed = [theta for theta in path if np.count_nonzero(theta) <= case.k]
        return max(reversed(allowed), key=np.count_nonzero)

    return fit


class Solver(NamedTuple):
    set_up: Callable[[Case, np.ndarray, np.ndarray], Fit]
    dtype: type
    order: str  # The memory layout in which it gets X.
    families: tuple[str, ...] = ("squared", "logistic")
    groups: bool = False
    caches: bool = False  # Whether a later call reuses the first one's compilation.
    min_omega: float = 0.0

    def takes(self, case: Case) -> bool:
        fits = case.family in self.families and (self.groups or case.group_size == 1)
        return fits and case.omega >= self.min_omega


_ALL = ("squared", "logistic", "poisson", "multinomial")
SOLVERS = {
    "jsp": Solver(_jsp, np.float32, "C", _ALL, groups=True, caches=True),
    "jsp-opaque": Solver(_jsp_opaque, np.float32, "C", caches=True),
    "abess": Solver(_abess, np.float64, "F", _ALL, groups=True),
    "scope": Solver(_scope, np.float32, "C"),  # It compiles anew in every call.
    "omp": Solver(_omp, np.float32, "F", ("squared",)),
    "l0learn": Solver(_l0learn, np.float64, "F"),
    # Its swaps take some 20 times as long, so they run only on correlated columns.
    "l0learn-swaps": Solver(
        functools.partial(_l0learn, algorithm="CDPSI"),
        np.float64,
        "F",
        ("squared",),
        min_omega=0.9,
    ),
}


def run(name: str, case: Case, file: Path, y: np.ndarray) -> dict[str, Any]:
    """Time one solver, in a process of its own, on the X stored in `file`."""
    solver = SOLVERS[name]
    fit = solver.set_up(case, np.load(file), y.astype(solver.dtype))
    cold, theta = measure.timed(fit)
    peak = measure.peak_bytes()
    later: list[float] = []
    if solver.caches or cold < _SLOW_SECONDS:
        while len(later) < _REPEATS and sum(later) < _SLOW_SECONDS:
            later.append(measure.timed(fit)[0])
    warm = statistics.median(later or [cold])
    return {
        "cold": cold,
        "warm": warm,
        "repeats": len(later),
        "peak": peak,
        "theta": theta,
    }
