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

_REPEATS = 9
_SLOW_SECONDS = 3.0
_COMPILING = "jaxpr_to_mlir_module_duration", "backend_compile_duration"


def _jsp(
    case: Case,
    X: np.ndarray,
    y: np.ndarray,
    effort: float = 1.0,
    in_numpy: bool = False,
) -> Fit:
    import jsp

    def fit() -> np.ndarray:
        responses = y.T if case.family == "cox" else [y]
        loss, structure = getattr(jsp.losses, case.family)(X, *responses), None
        if case.classes > 1:
            structure = jsp.structures.rows()
        elif case.group_size > 1:
            structure = jsp.structures.groups(case.labels)
        options = {"structure": structure, "effort": effort}
        if in_numpy:
            theta = jsp.best_subset(loss, case.k, **options).theta
        else:
            theta = jsp.solve(loss, loss.zeros(), case.k, refit=True, **options).theta
        return np.asarray(getattr(theta, "coef", theta))

    return fit


def _plain_loss(family: str) -> Callable[[Any, Any], Any]:
    """The loss as a user would write it. jsp and SCOPE get the same function."""
    import jax.numpy as jnp

    def squared(theta: Any, data: Any) -> Any:
        return jnp.mean((data[0] @ theta - data[1]) ** 2) / 2

    def logistic(theta: Any, data: Any) -> Any:
        eta = data[0] @ theta
        return jnp.mean(jnp.logaddexp(0, eta) - data[1] * eta)

    return {"squared": squared, "logistic": logistic}[family]


def _jsp_function(case: Case, X: np.ndarray, y: np.ndarray) -> Fit:
    import jsp

    loss_fn, zeros = _plain_loss(case.family), np.zeros(case.d, np.float32)
    return lambda: np.asarray(
        jsp.solve(loss_fn, zeros, case.k, args=((X, y),), refit=True).theta
    )


def _scope(case: Case, X: np.ndarray, y: np.ndarray) -> Fit:
    import jax
    from skscope import ScopeSolver

    # NumPy arrays would be copied again for every evaluation of the loss.
    data = jax.block_until_ready(jax.device_put((X, y), jax.devices("cpu")[0]))
    loss_fn = _plain_loss(case.family)
    return lambda: ScopeSolver(case.d, case.k, case.n, thread=os.cpu_count()).solve(
        loss_fn, data, jit=True
    )


def _abess(case: Case, X: np.ndarray, y: np.ndarray) -> Fit:
    import abess

    kind = {
        "squared": abess.LinearRegression,
        "logistic": abess.LogisticRegression,
        "poisson": abess.PoissonRegression,
        "multinomial": abess.MultinomialRegression,
        "cox": abess.CoxPHSurvivalAnalysis,
        "ordinal": abess.OrdinalRegression,
    }[case.family]
    model = kind(
        support_size=case.k,
        group=case.labels if case.group_size > 1 else None,
        thread=os.cpu_count(),
        **{} if case.family in ("cox", "ordinal") else {"fit_intercept": False},
    )
    sign = -1 if case.family == "ordinal" else 1  # It adds Xθ to the cut points.
    # The columns have one scale already, and normalising only costs it time.
    return lambda: sign * model.fit(X, y, is_normal=False).coef_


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
    recompiles: bool = False  # Whether every call compiles anew.
    min_omega: float = 0.0

    def takes(self, case: Case) -> bool:
        fits = case.family in self.families and (self.groups or case.group_size == 1)
        return fits and case.omega >= self.min_omega


_ALL = ("squared", "logistic", "poisson", "multinomial", "cox", "ordinal")
SOLVERS = {
    "jsp": Solver(_jsp, np.float32, "C", _ALL, groups=True, caches=True),
    "jsp-function": Solver(_jsp_function, np.float32, "C", caches=True),
    "jsp-effort-0": Solver(
        functools.partial(_jsp, effort=0.0),
        np.float32,
        "C",
        ("squared",),
        caches=True,
        min_omega=0.9,
    ),
    "best_subset": Solver(
        functools.partial(_jsp, in_numpy=True), np.float32, "C", _ALL, groups=True
    ),
    "abess": Solver(_abess, np.float64, "F", _ALL, groups=True),
    "scope": Solver(_scope, np.float32, "C", recompiles=True),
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


def _compilation_times() -> list[float]:
    """A list that gains the seconds of each lowering and compilation."""
    import jax

    times: list[float] = []

    def note(event: str, seconds: float, **details: Any) -> None:
        if event.endswith(_COMPILING):
            times.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(note)
    return times


def run(name: str, case: Case, file: Path, y: np.ndarray) -> dict[str, Any]:
    """Time one solver, in a process of its own, on the X stored in `file`."""
    os.environ["JSP_CACHE"] = "0"  # A cold call compiles.
    solver = SOLVERS[name]
    fit = solver.set_up(case, np.load(file), y.astype(solver.dtype))
    compiling = _compilation_times() if solver.recompiles else []
    cold, theta = measure.timed(fit)
    peak, first = measure.peak_bytes(), cold - sum(compiling)
    later: list[float] = []
    if solver.caches or cold < _SLOW_SECONDS:
        while len(later) < _REPEATS and sum(later) < _SLOW_SECONDS:
            compiling.clear()
            later.append(measure.timed(fit)[0] - sum(compiling))
    return {
        "cold": cold,
        "warm": statistics.median(later or [first]),
        "compiling": sum(compiling),
        "repeats": len(later),
        "peak": peak,
        "theta": theta,
    }
