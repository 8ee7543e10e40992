"""One loss three ways: built in, through `losses.custom`, and as a plain function.

python -m benchmarks.plain_functions [--quick] [--case NAME] [--section NAME]
"""

import argparse
import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jsp
from benchmarks import cases
from benchmarks.measure import Target, interleaved
from benchmarks.speed import tools
from benchmarks.speed.tools import Row

FORMULAS = {
    "squared": lambda eta, y: (eta - y) ** 2 / 2,
    "logistic": lambda eta, y: jnp.logaddexp(0, eta) - y * eta,
}


def plain(family: str) -> Any:
    return lambda theta, X, y: jnp.mean(FORMULAS[family](X @ theta, y))


def problem(name: str, quick: bool) -> tuple[cases.Case, cases.Data]:
    case = cases.CASES[name].shrunk() if quick else cases.CASES[name]
    return case, cases.generate(case)


def refit(name: str, quick: bool) -> Iterator[Row]:
    """From NumPy arrays to the answer, so that tracing and copying count."""
    case, (X, y, _) = problem(name, quick)
    zeros = np.zeros(case.d, np.float32)

    def solve(loss: Any, *args: Any) -> jsp.Solution:
        solution = jsp.solve(loss, zeros, case.k, args=args, refit=True)
        return jax.block_until_ready(solution)

    built_in, custom, function = interleaved(
        [
            lambda: solve(getattr(jsp.losses, case.family)(X, y)),
            lambda: solve(jsp.losses.custom(X, FORMULAS[case.family], y)),
            lambda: solve(plain(case.family), X, y),
        ],
        repeats=3 if case.k > 100 else 7,
    )
    yield tools.time_row(f"{name}: custom over built-in", custom, built_in, 1.2)
    figure = f"{name}: plain function ({function.result.route}) over built-in"
    yield tools.time_row(figure, function, built_in, 2)
    values = [float(each.result.value) for each in (custom, function, built_in)]
    yield Row(
        f"{name}: the higher of their losses",
        f"{max(values[:2]):.6g}",
        f"{values[2]:.6g}",
        max(values[:2]) / values[2],
        Target(1.01),
    )


def iteration(name: str, quick: bool) -> Iterator[Row]:
    """Algorithm 1 on a plain function, against the fastest single pass over X."""
    case, (X, y, _) = problem(name, quick)
    zeros, args = np.zeros(case.d, np.float32), (jnp.asarray(X), y)

    def run(max_steps: int) -> jsp.Solution:
        options = {"args": args, "tol": 0, "max_steps": max_steps}
        return jsp.solve(plain(case.family), zeros, case.k, 0.0, **options)

    figure = f"{name}: an iteration on a plain function, over a pass"
    yield tools.against_reference(figure, run, tools.fastest_pass(X), 1.35)


def main() -> None:
    sections = "refit", "iteration"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use small problems")
    parser.add_argument("--case", choices=cases.PLAIN_CASES, action="append")
    parser.add_argument("--section", choices=sections, action="append")
    options = parser.parse_args()
    os.environ["JSP_CACHE"] = "0"  # A cold call compiles.
    wanted, quick, rows = options.section or sections, options.quick, []
    everything = list(cases.PLAIN_CASES)
    if "refit" in wanted:
        for name in options.case or everything[: 2 if quick else None]:
            rows += refit(name, quick)
    if "iteration" in wanted:
        for name in options.case or everything[-1 if quick else -2 :]:
            rows += iteration(name, quick)
    print(tools.table(rows))


if __name__ == "__main__":
    main()
