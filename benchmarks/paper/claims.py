"""Three claims that the paper proves but does not plot."""

import functools
import math
from pathlib import Path

import numpy as np
import pandas as pd

import jsp
from benchmarks.paper.study import OPERATORS, Study, markdown, panels, spread, sweep

NOISE = 0.5
RECOVERED = 1e-4  # The error below which θ* counts as recovered; ‖θ*‖² is near s*.


def invariance(quick: bool) -> Study:
    """Steps to reach an error of σ² s log(d) / n, as d grows and that level stays."""
    s_star, s, ratio = (3, 6, 0.2) if quick else (10, 20, 0.2)
    dimensions = [50, 800] if quick else [250, 1000, 4000, 16000]
    seeds, limit = (2, 800) if quick else (5, 1500)
    rules = {
        f"{rule.__name__}, damping {damping}": rule(damping)
        for damping in (5, 1)
        for rule in (jsp.steps.sparse, jsp.steps.classic)
    }

    def measure(d: int) -> pd.DataFrame:
        n = math.ceil(s * math.log(d) / ratio)
        draw = functools.partial(
            jsp.datasets.linear, n=n, d=d, s_star=s_star, noise=NOISE
        )
        rows = sweep(draw, range(seeds), [s], steps=rules, max_steps=limit)
        return first_passage(rows, NOISE**2 * ratio).assign(d=d, n=n)

    def report(rows: pd.DataFrame, images: Path) -> str:
        steps = rows.groupby(["step", "d"]).iteration
        medians = steps.median().unstack().loc[list(rules)]
        picture, ax = panels(1)
        ax.axhline(limit, color="k", linestyle=":", label="limit: never reached")
        for name, group in rows.groupby("step", sort=False):
            each = group.iteration.clip(upper=limit)
            (line,) = ax.loglog(each.groupby(group.d).median(), "o-", label=name)
            ax.plot(group.d, each, "_", color=line.get_color())
        ax.set(xlabel="d", ylabel="steps: the median, and each seed")
        picture.legend(loc="outside lower center", ncols=2, fontsize="small")
        picture.savefig(images / "paper-invariance.png")
        table = steps.agg(spread, ".0f").unstack().loc[list(rules)].add_prefix("d = ")
        growth = medians[dimensions[-1]] / medians[dimensions[-1] // 16]
        table["growth, last 16-fold"] = growth.map("{:.2f}".format)
        never = np.isinf(rows.iteration).groupby(rows.step).sum()
        table["runs that never got there"] = never
        return markdown(table)

    return Study({f"d-{d}": functools.partial(measure, d) for d in dimensions}, report)


def first_passage(rows: pd.DataFrame, level: float) -> pd.DataFrame:
    """Each run's first iteration with an error of at most `level`, or infinity."""
    passed = rows.assign(iteration=rows.iteration.where(rows.error <= level, np.inf))
    return passed.groupby(["step", "seed"], sort=False).iteration.min().reset_index()


def recovery(quick: bool) -> Study:
    """The smallest s at which Algorithm 1 finds θ* without noise, as κ grows."""
    n, d, s_star = (60, 80, 3) if quick else (300, 500, 10)
    levels = [3, 6, 12] if quick else [10, 11, 12, 14, 16, 20, 25, 30, 40, 50, 65, 80]
    correlations = [0.0, 0.5] if quick else [0.0, 0.5, 0.7, 0.8, 0.9]
    seeds, limit = (2, 500) if quick else (7, 2000)

    def measure(omega: float) -> pd.DataFrame:
        draw = functools.partial(
            jsp.datasets.linear, n=n, d=d, s_star=s_star, correlation=omega, noise=0.0
        )
        options = {"thresholds": OPERATORS, "max_steps": limit, "history": False}
        rows = sweep(draw, range(seeds), levels, **options)
        return rows.assign(kappa=round(((1 + omega) / (1 - omega)) ** 2))

    def report(rows: pd.DataFrame, images: Path) -> str:
        smallest = smallest_level(rows)
        picture, ax = panels(1)
        for name in OPERATORS:
            each = smallest[name].groupby("kappa")
            ax.semilogx(each.median(), "o-", label=name)
            ax.fill_between(each.min().index, each.min(), each.max(), alpha=0.15)
        ax.set(xlabel="condition number κ of Σ", ylabel="smallest s that recovers θ*")
        ax.set_ylim(bottom=0)
        ax.legend(fontsize="small")
        picture.savefig(images / "paper-recovery.png")
        table = smallest.groupby("kappa").agg(spread)
        for a, b in (("RT", "HT"), ("HT", "RT")):
            wins = (smallest[a] < smallest[b]).groupby("kappa").sum()
            table[f"seeds in which {a} needs less"] = wins
        return markdown(table)

    pieces = {f"omega-{w}": functools.partial(measure, w) for w in correlations}
    return Study(pieces, report)


def smallest_level(rows: pd.DataFrame) -> pd.DataFrame:
    """For each κ and seed, each operator's smallest s that recovers θ*, or infinity."""
    recovered = rows.assign(s=rows.s.where(rows.error < RECOVERED, np.inf))
    return recovered.groupby(["kappa", "seed", "threshold"]).s.min().unstack()


def precision(quick: bool) -> Study:
    """The final error of Algorithm 1 with s = 2 s*, against s log(d) / n."""
    problems = [("linear", 100, 3)]
    if not quick:
        problems = [("linear", 250, 5), ("linear", 2000, 10), ("logistic", 250, 5)]
    ratios = [0.2, 0.05] if quick else [0.2, 0.1, 0.05, 0.025]
    seeds, limit = (2, 200) if quick else (5, 1000)
    families = {
        "linear": (functools.partial(jsp.datasets.linear, noise=NOISE), 1),
        "logistic": (jsp.datasets.logistic, 2),  # Its theorem needs HT_2s.
    }

    def measure(family: str, d: int, s_star: int, ratio: float) -> pd.DataFrame:
        s, (draw, width) = 2 * s_star, families[family]
        n = math.ceil(s * math.log(d) / ratio)
        rows = sweep(
            functools.partial(draw, n=n, d=d, s_star=s_star),
            range(seeds),
            [s],
            steps={"sparse": jsp.steps.sparse(width=width)},
            max_steps=limit,
            history=False,
        )
        return rows.assign(problem=f"{family}, d = {d}, s = {s}", ratio=ratio)

    def report(rows: pd.DataFrame, images: Path) -> str:
        picture, ax = panels(1)
        table = rows.pivot_table("error", "problem", "ratio", "median", sort=False)
        slopes = np.polyfit(np.log(ratios), np.log(table[ratios].T), 1)[0]
        for name, group in rows.groupby("problem", sort=False):
            each = group.groupby("ratio").error
            ax.loglog(each.median(), "o-", label=name)
            ax.fill_between(each.min().index, each.min(), each.max(), alpha=0.15)
        ax.loglog(ratios, NOISE**2 * np.array(ratios), "k:", label="σ² s log(d) / n")
        ax.set(xlabel="s log(d) / n", ylabel=r"final $\|\theta - \theta^*\|^2$")
        ax.set_xticks(ratios, map(str, ratios))
        ax.set_xticks([], minor=True)
        picture.legend(loc="outside lower center", ncols=2, fontsize="small")
        picture.savefig(images / "paper-precision.png")
        return markdown(table.map("{:.2g}".format).assign(slope=slopes.round(2)))

    pieces = {
        "-".join(map(str, (*problem, r))): functools.partial(measure, *problem, r)
        for problem in problems
        for r in ratios
    }
    return Study(pieces, report)
