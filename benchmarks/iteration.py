"""Algorithm 1 on a CPU, beside another checkout of jsp.

    python -m benchmarks.iteration [--quick] [--against CHECKOUT] [row ...]

Each checkout has a process of its own, with an empty cache, and the two take turns. A
run has 500 steps, `tol=0` and f̂ = f(θ*)/2, unless its row says otherwise. The targets
are for the release 0.3.0, `c481301`, as the other checkout.
"""

import argparse
import multiprocessing
import os
import statistics
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import cases
from benchmarks.measure import Target, duration, markdown, timed

ROOT = Path(__file__).parents[1]
CASES = cases.CASES | {"small": cases.Case("squared", 400, 2000, 20, 0.5)}
_NO_SLOWER = 1 / 1.25


class Row(NamedTuple):
    """`how` is "" for a built-in loss on a NumPy X, or one of the cases in `_call`."""

    case: str
    how: str = ""
    speed_up: float | None = None  # The target.

    @property
    def name(self) -> str:
        return f"{self.case}, {self.how}" if self.how else self.case


ROWS = [
    *(
        Row(case, how, speed_up)
        for case, speed_up in [
            ("wide-linear", 7),
            ("mid-logistic", 4),
            ("paper-logistic", 2),
        ]
        for how in ("", "plain function")
    ),
    Row("wide-linear", "no f_hat"),
    Row("multinomial"),
    Row("groups"),
    Row("small", "", _NO_SLOWER),
    Row("small", "plain function", _NO_SLOWER),
    Row("small", "32 data sets", _NO_SLOWER),
    Row("mid-logistic", "16 levels", _NO_SLOWER),
    Row("wide-linear", "hopeless", _NO_SLOWER),
    Row("mid-logistic", "hopeless", _NO_SLOWER),
    Row("mid-logistic", "hopeless plain function", _NO_SLOWER),
]
_prepared: list[Callable[[], Any]] = []  # The one call of a worker process.


def _call(row: Row, quick: bool) -> Callable[[], Any]:
    import jax
    import jax.numpy as jnp

    import jsp

    case = CASES[row.case].shrunk() if quick else CASES[row.case]
    X, y, truth = cases.generate(case)
    make = getattr(jsp.losses, case.family)
    f_hat: float | None = cases.objective(case.family, X, y, truth) / 2
    options: dict[str, Any] = {"tol": 0}
    if "hopeless" in row.how:
        f_hat = -1.0
    if row.how == "no f_hat":
        f_hat, options = None, {}
    if case.classes > 1:
        options["structure"] = jsp.structures.rows()
    if case.group_size > 1:
        options["structure"] = jsp.structures.groups(case.labels)

    def solve(loss: Any, s: Any = case.k, *args: Any) -> Any:
        return jsp.solve(loss, 0 * truth, s, f_hat, args=args, **options).value

    def function(theta: Any, X: Any, y: Any) -> Any:
        eta = X @ theta
        if case.family == "squared":
            return jnp.mean((eta - y) ** 2) / 2
        return jnp.mean(jnp.logaddexp(0, eta) - y * eta)

    given: tuple[Any, ...]
    if "plain function" in row.how:
        run, given = solve, (function, case.k, jnp.asarray(X), jnp.asarray(y))
    elif row.how == "32 data sets":
        drawn = zip(
            *(cases.generate(case, seed)[:2] for seed in range(32)), strict=True
        )
        run = jax.jit(jax.vmap(lambda X, y: solve(make(X, y))))
        given = tuple(jnp.asarray(np.stack(each)) for each in drawn)
    elif row.how == "16 levels":
        run = jax.jit(jax.vmap(solve, (None, 0)))
        given = make(X, y), case.k + np.arange(16)
    else:
        run, given = solve, (make(X, y),)
    jax.block_until_ready(given)
    return lambda: float(np.mean(np.asarray(run(*given))))


def _prepare(checkout: Path, row: Row, quick: bool) -> None:
    os.environ["JSP_CACHE"] = "0"
    sys.path.insert(0, str(checkout))
    _prepared.append(_call(row, quick))


def _time() -> tuple[float, float]:
    return timed(_prepared[0])


def measure(row: Row, checkouts: list[Path], quick: bool) -> list[str]:
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        workers = [
            stack.enter_context(ProcessPoolExecutor(1, context)) for _ in checkouts
        ]
        for worker, checkout in zip(workers, checkouts, strict=True):
            worker.submit(_prepare, checkout, row, quick).result()
        rounds = [
            [worker.submit(_time).result() for worker in workers]
            for _ in range(2 if quick else 6)
        ]
    cold, losses = zip(*rounds[0], strict=True)
    warm = [
        statistics.median(t for t, _ in each) for each in zip(*rounds[1:], strict=True)
    ]
    cells = [row.name]
    for each in zip(cold, warm, losses, strict=True):
        cells += [*map(duration, each[:2]), f"{each[2]:.5g}"]
    if len(checkouts) == 1:
        return cells
    speed_up = f"{warm[1] / warm[0]:.2f}"
    if row.speed_up:
        target = Target(row.speed_up, at_most=False)
        speed_up += f" ({target}: {target.verdict(warm[1] / warm[0])})"
    first = f"{cold[0] / cold[1]:.2f} ({Target(1.25).verdict(cold[0] / cold[1])})"
    return [*cells, speed_up, first]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="row", help="a part of a row's name")
    parser.add_argument("--quick", action="store_true", help="small sizes, as a check")
    parser.add_argument("--against", type=Path, help="the root of another checkout")
    options = parser.parse_args()
    rows = [r for r in ROWS if any(part in r.name for part in options.rows or [""])]
    checkouts, header = [ROOT], ["case", "cold", "warm", "loss"]
    if options.against:
        checkouts.append(options.against)
        header += ["other: cold", "warm", "loss", "speed-up", "first call (≤ 1.25)"]
    print(markdown(header, [measure(row, checkouts, options.quick) for row in rows]))


if __name__ == "__main__":
    main()
