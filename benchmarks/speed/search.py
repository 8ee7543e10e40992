"""The cost of a path, and the losses reached with no target and with a refit."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jsp
from benchmarks import cases
from benchmarks.measure import Target, duration, interleaved
from benchmarks.speed import swaps, tools
from benchmarks.speed.tools import Row, blocking

DATA = Path(os.environ.get("JSP_DATA", Path(__file__).parents[3] / "shared" / "data"))


def path(quick: bool) -> Iterator[Row]:
    """A path of 20 sizes, against a refit at the largest alone."""
    names = ["wide-linear", "wide-logistic", "correlated-linear", "mid-logistic"]
    for name in names[:1] if quick else names:
        case, _, loss = tools.problem(name, quick)
        sizes = np.arange(1, 21) * max(case.k, 20) // 20
        largest, zeros = int(sizes[-1]), loss.zeros()
        calls = [
            blocking(jsp.path, loss, zeros, sizes),
            blocking(jsp.path, loss, zeros, sizes, effort=0),
            blocking(jsp.solve, loss, zeros, largest, refit=True),
        ]
        default, warm_only, alone = interleaved(calls, 5)
        figure = f"{name}, s up to {largest}"
        yield tools.time_row(figure, default, alone, 8)
        excess = np.max(warm_only.result.value / default.result.value) - 1
        figure += f", effort 0 (losses up to {excess:.2%} higher)"
        yield tools.time_row(figure, warm_only, alone, 5)


def unknown_target(quick: bool) -> Iterator[Row]:
    """The loss with `f_hat=None` in 1,500 steps, against `f_hat=f(θ*)` in 500."""
    for name in ["correlated-linear", "mid-logistic"] if quick else cases.PLAIN_CASES:
        case, (X, y, truth), loss = tools.problem(name, quick)
        f_hat = cases.objective(case.family, X, y, truth)
        solutions = [
            jsp.solve(loss, loss.zeros(), case.k, None, max_steps=1500),
            jsp.solve(loss, loss.zeros(), case.k, f_hat, max_steps=500),
        ]
        values = [cases.objective(case.family, X, y, s.theta) for s in solutions]
        cells = [
            f"{value:.5g} after {int(solution.steps)} steps"
            for value, solution in zip(values, solutions, strict=True)
        ]
        yield Row(name, *cells, values[0] / values[1], Target(1))


def subsets(quick: bool) -> Iterator[Row]:
    """The refit's loss on standardised real data, against exact swaps in NumPy."""
    starts = 10 if quick else 300
    for name in ["gasoline"] if quick else ["riboflavin", "gasoline"]:
        if not (file := DATA / f"{name}.npz").exists():
            yield Row(name, f"skipped: set JSP_DATA to the folder holding {file.name}")
            continue
        with np.load(file) as arrays:
            X, y = (arrays[key].astype(np.float64) for key in "Xy")
        X, y = (X - X.mean(axis=0)) / X.std(axis=0), y - y.mean()
        loss = jsp.losses.squared(X.astype(np.float32), y.astype(np.float32))
        for s in [5] if quick else [3, 5, 10]:
            rng = np.random.default_rng(0)
            forward = swaps.swap(X, y, swaps.forward(X, y, s))
            restarts = [
                swaps.swap(X, y, rng.choice(X.shape[1], s, replace=False))
                for _ in range(starts)
            ]
            for effort, reference, against, bound in [
                (1.0, forward, "forward selection, then swaps", 1.01),
                (10.0, min(forward, *restarts), f"and {starts} random starts", 1.05),
            ]:
                options = {"refit": True, "effort": effort}
                fit = blocking(jsp.solve, loss, loss.zeros(), s, **options)
                (timing,) = interleaved([fit], repeats=3)
                value = cases.objective("squared", X, y, timing.result.theta)
                yield Row(
                    f"{name}, s = {s}, effort {effort:g}",
                    f"{value:.4g} in {duration(timing.warm)}",
                    f"{reference:.4g} ({against})",
                    value / reference,
                    Target(bound),
                    timing.cold if effort == 1 else None,  # Both share a compilation.
                )


def overlap(quick: bool) -> Iterator[Row]:
    """The default refit against `effort=0` on pairs of near copies, with a dense truth.

    `python -m benchmarks.overlapping` has the losses on overlapping columns.
    """
    for d in [64] if quick else [256, 768]:
        rng = np.random.default_rng(0)
        X = rng.normal(size=(2 * d, d))
        X[:, 1::2] = X[:, ::2] + 0.2 * rng.normal(size=(2 * d, d // 2))
        loss = jsp.losses.squared(X, X @ rng.normal(size=d) + rng.normal(size=2 * d))
        calls = [
            blocking(jsp.solve, loss, loss.zeros(), d // 2, refit=True, effort=effort)
            for effort in (1, 0)
        ]
        default, none = interleaved(calls, 3)
        gain = 1 - default.result.value / none.result.value
        figure = f"{2 * d} × {d}, s = {d // 2} (restarts gain {gain:.1%})"
        yield tools.time_row(figure, default, none, 4)
