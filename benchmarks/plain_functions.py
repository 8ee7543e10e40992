"""One loss three ways: built in, through `losses.custom`, and as a plain function.

python -m benchmarks.plain_functions [--quick] [--case NAME]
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use small problems")
    parser.add_argument("--case", choices=cases.PLAIN_CASES, action="append")
    options = parser.parse_args()
    os.environ["JSP_CACHE"] = "0"  # A cold call compiles.
    names = options.case or list(cases.PLAIN_CASES)[: 2 if options.quick else None]
    print(tools.table(row for name in names for row in refit(name, options.quick)))


if __name__ == "__main__":
    main()
