"""The paper's logistic experiment: its figure, the refit solver, and the time taken."""

import functools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jsp
from benchmarks.paper.study import OPERATORS, Study, markdown, panels, spread, sweep

CORRELATION = 0.5
FIXED, CLASSIC, SPARSE = "fixed 1/L", "classic, damping 5", "sparse, damping 5"
PAPER_RULES = [FIXED, CLASSIC, SPARSE]


class Size(NamedTuple):
    d: int
    s_star: int
    seeds: int
    steps: int
    timed_steps: int

    @property
    def n(self) -> int:
        return math.ceil(5 * self.s_star * math.log(self.d))

    @property
    def levels(self) -> list[int]:
        return [self.s_star * thirds // 3 for thirds in range(3, 8)]

    def draw(self, key: jax.Array) -> jsp.datasets.Dataset:
        shape = self.n, self.d, self.s_star
        return jsp.datasets.logistic(key, *shape, correlation=CORRELATION)

    def rules(self) -> dict[str, jsp.steps.StepRule]:
        return {
            FIXED: jsp.steps.custom(_inverse_smoothness, self.s_star),
            CLASSIC: jsp.steps.classic(5),
            SPARSE: jsp.steps.sparse(5),
            "sparse with HT_2s, damping 5": jsp.steps.sparse(5, width=2),
            "classic, damping 1": jsp.steps.classic(1),
            "sparse, damping 1": jsp.steps.sparse(1),
        }


FULL = Size(d=5000, s_star=300, seeds=5, steps=500, timed_steps=100)
QUICK = Size(d=100, s_star=6, seeds=2, steps=50, timed_steps=50)


def _inverse_smoothness(point: jsp.steps.Point, s_star: jax.Array) -> jax.Array:
    largest_eigenvalue = 1 / (1 - CORRELATION) ** 2  # Of Σ, in the limit of large d.
    return 1 / (largest_eigenvalue * (3 / 4 + (2 * point.s + s_star) / (10 * point.s)))


def figure(quick: bool) -> Study:
    size = QUICK if quick else FULL

    def measure(seed: int) -> pd.DataFrame:
        grid = {"thresholds": OPERATORS, "steps": size.rules()}
        return sweep(size.draw, [seed], size.levels, max_steps=size.steps, **grid)

    def report(rows: pd.DataFrame, images: Path) -> str:
        _draw(rows, size).savefig(images / "paper-figure.png")
        last = rows[rows.iteration == size.steps]
        errors = last.pivot_table("error", "step", ["threshold", "s"], "median")
        errors = errors.loc[list(size.rules())].map("{:.3g}".format)
        errors.columns = [f"{threshold} {s}" for threshold, s in errors.columns]
        early = (last.stopped_at < size.steps).groupby(last.step, sort=False).sum()
        return "\n\n".join(
            [
                f"Median error after {size.steps} steps, from a median of "
                f"{rows[rows.iteration == 0].error.median():.3g}:",
                markdown(errors),
                markdown(_duels(last, size)),
                f"Runs that stopped early: {early.to_dict()}",
            ]
        )

    seeds = range(size.seeds)
    return Study({f"seed-{k}": functools.partial(measure, k) for k in seeds}, report)


def _draw(rows: pd.DataFrame, size: Size) -> Any:
    low, _, high, *_ = size.levels
    picture, (left, right) = panels(2, sharey=True)
    shown = rows.s == rows.threshold.map({"RT": low, "HT": high})
    shown &= rows.step.isin(PAPER_RULES)
    jsp.plots.convergence(rows[shown], by=["step", "threshold"], ax=left)
    left.set_title(f"The paper's choice: RT at s = {low}, HT at s = {high}")
    jsp.plots.convergence(rows[rows.s == low], ax=right)
    right.set(title=f"All rules, both at s = {low}", ylabel="")
    for ax in left, right:
        ax.get_legend().remove()
    picture.legend(
        right.lines[: len(size.rules())],
        size.rules(),
        title="RT solid, HT dashed",
        loc="outside lower center",
        ncols=3,
    )
    return picture


def _duels(last: pd.DataFrame, size: Size) -> pd.DataFrame:
    """Ratios of final errors on the same data, which medians alone would blur."""
    error = last.set_index(["step", "threshold", "s", "seed"]).error.sort_index()
    low, _, high, *_ = size.levels
    algorithm = SPARSE, "RT", low
    pairs = [(algorithm, (rule, "RT", low)) for rule in size.rules() if rule != SPARSE]
    pairs += [
        (("sparse, damping 1", "RT", low), ("classic, damping 1", "RT", low)),
        (algorithm, (SPARSE, "HT", high)),
        (algorithm, (SPARSE, "HT", low)),
        ((SPARSE, "RT", high), (SPARSE, "HT", high)),
    ]
    duels = [
        {
            "A": "{}, {} {}".format(*a),
            "B": "{}, {} {}".format(*b),
            "error of A / error of B": spread(error[a] / error[b], ".2f"),
            "seeds in which A wins": f"{(error[a] < error[b]).sum()} of {size.seeds}",
        }
        for a, b in pairs
    ]
    return pd.DataFrame(duels).set_index("A")


def refit(quick: bool) -> Study:
    size = QUICK if quick else FULL
    ridges = {"no ridge": 0.0, "ridge 1/n": 1 / size.n}

    def measure(seed: int, name: str) -> pd.DataFrame:
        loss = functools.partial(
            jsp.datasets.Dataset.loss, ridge=np.float32(ridges[name])
        )
        options = {"f_hat": None, "refit": True, "history": False}
        rows = sweep(size.draw, [seed], [size.s_star], loss=loss, **options)
        return rows.assign(refit=name)

    def report(rows: pd.DataFrame, images: Path) -> str:
        groups = rows.groupby("refit", sort=False)
        table = groups[["error", "loss", "recall", "stopped_at"]].agg(spread)
        table["status"] = groups.status.agg(lambda each: ", ".join(sorted(set(each))))
        return f"s = {size.s_star}, no target loss:\n\n{markdown(table)}"

    pieces = {
        f"seed-{seed}-{index}": functools.partial(measure, seed, name)
        for seed in range(size.seeds)
        for index, name in enumerate(ridges)
    }
    return Study(pieces, report)


def timing(quick: bool) -> Study:
    size = QUICK if quick else FULL
    rules = {name: size.rules()[name] for name in PAPER_RULES}
    limit = size.timed_steps

    def together() -> Any:
        grid = {"thresholds": OPERATORS, "steps": rules, "progress": False}
        rows = sweep(size.draw, [0], size.levels, max_steps=limit, **grid)
        return rows[rows.iteration == limit - 1].error.to_numpy()

    def one_by_one(levels: list[int]) -> Any:
        data = size.draw(jax.random.key(0))
        loss, history = data.loss(), functools.partial(_error, data.theta_star)
        solve = functools.partial(jsp.solve, max_steps=limit, history=history)
        solutions = [
            solve(loss, loss.zeros(), s, data.f_star, threshold=operator, step=rule)
            for s in levels
            for operator in OPERATORS.values()
            for rule in rules.values()
        ]
        return np.array([solution.history.recorded[-1] for solution in solutions])

    def measure() -> pd.DataFrame:
        cold, _ = _timed(together)
        warm, errors = _timed(together)
        one_by_one(size.levels[:1])  # Compiles every operator and rule.
        alone, expected = _timed(lambda: one_by_one(size.levels))
        differs = np.max(abs(errors / expected - 1))
        row = {"cold": cold, "warm": warm, "alone": alone, "differs": differs}
        return pd.DataFrame([row])

    def report(rows: pd.DataFrame, images: Path) -> str:
        cold, warm, alone, differs = rows.iloc[0]
        return (
            f"30 runs of {limit} steps, drawing the data included, take {alone:.3g} s "
            f"one by one, warm.\nOne sweep takes {warm:.3g} s warm "
            f"({warm / alone:.2f} of that) and {cold:.3g} s cold ({cold / alone:.2f})."
            f"\nTheir errors differ by a share of at most {differs:.1g}."
        )

    return Study({"grid": measure}, report)


def _error(theta_star: jax.Array, theta: jax.Array) -> jax.Array:
    return jnp.sum((theta - theta_star) ** 2)


def _timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = run()
    return time.perf_counter() - start, result
