"""First calls in fresh processes, with an empty and a filled cache.

    python -m benchmarks.cold [--quick] [--against CHECKOUT] [--python INTERPRETER]

Imports are not timed, and the data is 600 × 5000 with s = 30. `--against` times another
checkout of jsp in the same run, and gives the ratios to its first calls.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
CASES = "plain", "refit", "path", "function"
TARGET = 1.15  # The most that a first call may take of the other checkout's.


def call_for(case: str, quick: bool) -> Callable[[float], Any]:
    """A blocking call. Only "function" uses its argument, as a new lambda's ridge."""
    import jsp

    n, d, s = (60, 100, 3) if quick else (600, 5000, 30)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d), np.float32)
    y = X[:, :s] @ rng.uniform(1, 2, s).astype(np.float32)
    y += rng.standard_normal(n, np.float32) / 2

    def solve(ridge: float) -> Any:
        def function(theta: Any) -> Any:
            return ((X @ theta - y) ** 2).mean() / 2 + ridge * (theta**2).sum()

        loss = function if case == "function" else jsp.losses.squared(X, y)
        if case == "path":
            solution = jsp.path(loss, np.zeros(d), range(1, s + 1))
        else:
            solution = jsp.solve(loss, np.zeros(d), s, refit=case != "plain")
        return solution.theta.block_until_ready()

    return solve


def measure_here(case: str, quick: bool, repeats: int) -> dict[str, Any]:
    import jax

    compiled: list[str] = []

    def note(event: str, duration: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compiled.append(details.get("fun_name", "?"))

    jax.monitoring.register_event_duration_secs_listener(note)
    call, times = call_for(case, quick), []
    for repeat in range(1 + repeats):
        start = time.perf_counter()
        call(1e-6 * (1 + repeat))
        times.append(time.perf_counter() - start)
    later = statistics.median(times[1:]) if repeats else None
    return {"first": times[0], "later": later, "compiled": compiled}


def measure_apart(
    case: str, checkout: Path, cache: str, repeats: int, options: argparse.Namespace
) -> dict[str, Any]:
    settings = {"PYTHONPATH": str(checkout), "JSP_CACHE": "1", "JSP_CACHE_DIR": cache}
    environment = os.environ | settings | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    job = json.dumps([case, options.quick, repeats])
    # -P keeps this folder, and with it this checkout, off the child's path.
    command = [options.python, "-P", __file__, "--here", job]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def row(case: str, options: argparse.Namespace) -> list[str]:
    from benchmarks.measure import Target, duration

    with tempfile.TemporaryDirectory() as cache:
        empty = measure_apart(case, ROOT, cache, 0, options)
        filled = measure_apart(case, ROOT, cache, 5, options)
    counts = f"{len(empty['compiled'])}, {len(filled['compiled'])}"
    times = empty["first"], filled["first"], filled["later"]
    cells = [case, counts, *map(duration, times)]
    if options.against:
        with tempfile.TemporaryDirectory() as cache:
            repeats = 1 if case == "function" else 3
            other = measure_apart(case, options.against, cache, repeats, options)
        cells += [duration(other["first"]), duration(other["later"])]
        ratio, target = empty["first"] / other["first"], Target(TARGET)
        cells.append(f"{ratio:.2f} ({target}: {target.verdict(ratio)})")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=", ".join(CASES))
    parser.add_argument("--quick", action="store_true", help="tiny data, two cases")
    parser.add_argument("--against", type=Path, help="the root of another checkout")
    parser.add_argument("--python", default=sys.executable, help="the interpreter")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        print(json.dumps(measure_here(*json.loads(options.here))))
        return
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown cases: {sorted(unknown)}")
    from benchmarks.measure import markdown

    header = ["case", "programs compiled", "empty cache", "later process", "warm"]
    if options.against:
        header += ["other: first", "other: warm", "ratio of the first calls"]
    cases = options.cases or (["plain", "function"] if options.quick else CASES)
    print(markdown(header, [row(case, options) for case in cases]))
    print('\nEach warm call of "function" is a refit of a new lambda.')


if __name__ == "__main__":
    main()
