"""False selections, coverage and false findings, over a grid of awkward tables.

    python -m benchmarks.calibration [--cells N] [--tables N] [--splits N] [word ...]
    python -m benchmarks.calibration --normal

The cells are a seeded sample of the grid. Words such as "cox" or "noise=skewed" narrow
it. `--normal` gives the power and the time on normal tables, to compare two checkouts.
"""

import argparse
import collections
import time
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

from benchmarks.calibration import tables
from benchmarks.calibration.measures import NO_INTERVALS, Outcome, estimator, outcome
from benchmarks.calibration.tables import Cell
from jsp.estimators import SelectionInference

# The greatest rates of failure: a choice from noise, a miss, and a false finding.
TARGETS = {"chosen": 0.10, "covered": 0.08, "false": 0.06}
_MARGINAL = 5  # In standard errors: an effect that is found about half of the time.


def sampled(count: int, words: list[str]) -> list[Cell]:
    def has(cell: Cell, word: str) -> bool:
        field, _, value = word.rpartition("=")
        return getattr(cell, field) == value if field else value in cell

    cells = [cell for cell in tables.every_cell() if all(has(cell, w) for w in words)]
    cells = [c for c in cells if c.signal != "weak" or c.family not in NO_INTERVALS]
    # Each family and shape gets a turn, with the signals in rotation.
    order = np.random.default_rng(0).permutation(len(cells))
    turns, ranked = collections.Counter(), []
    for at in order.tolist():
        family, shape, *_, signal = cells[at]
        place = list(tables.FAMILIES).index(family) + list(tables.SHAPES).index(shape)
        turns[family, shape, signal] += 1
        rotated = (tables.SIGNALS.index(signal) - place) % len(tables.SIGNALS)
        ranked.append(((turns[family, shape, signal], rotated), at))
    return [cells[at] for at in sorted(at for _, at in sorted(ranked)[:count])]


def row(cell: Cell, count: int, splits: int) -> str:
    """A rate is bold if it misses its target, and starred if beyond chance."""
    found = np.array([outcome(cell, seed, splits) for seed in range(count)], float)
    cells = []
    for name, values in zip(Outcome._fields, found.T, strict=True):
        values = values[~np.isnan(values)]
        if not values.size or name == "gap":
            cells.append(f"{values.max():.0e}" if values.size else "")
            continue
        text, target = f"{100 * values.mean():.1f}", TARGETS.get(name, 1)
        failures = np.count_nonzero(values != (name == "covered"))
        if failures > target * values.size:
            beyond_chance = stats.binom.sf(failures - 1, values.size, target) < 0.025
            text = f"**{text}**" + " \\*" * int(beyond_chance)
        cells.append(text)
    return f"| {' | '.join([*cell, *cells])} |"


def normal_row(family: str, shape: str, count: int, splits: int) -> str:
    cell, found = Cell(family, shape, signal="strong"), []
    for seed in range(count):
        X, y, coef, _ = tables.draw(cell, seed, _MARGINAL)
        start = time.perf_counter()
        model = estimator(family).fit(X, y)
        middle = time.perf_counter()
        inference = SelectionInference(
            estimator(family, always_select=[0]), n_splits=splits
        )
        with warnings.catch_warnings(action="ignore"):
            p_values = inference.fit(X, y).p_values_
        seconds = middle - start, time.perf_counter() - middle
        chosen = np.isin(np.flatnonzero(coef), model.support_).mean()
        significant = np.mean(p_values[list(tables.STRONG)] < 0.05)
        found.append([chosen, p_values[0] < 0.05, significant, *seconds])
    means = np.mean(found, axis=0) * [100, 100, 100, 1000, 1000]
    return f"| {family} | {shape} | {' | '.join(f'{x:.1f}' for x in means)} |"


def _header(*names: str) -> None:
    print(f"| {' | '.join(names)} |\n|{'---|' * len(names)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="word")
    parser.add_argument("--cells", type=int, default=33)
    parser.add_argument("--tables", type=int, default=250)
    parser.add_argument("--splits", type=int, default=2, help="0 for no intervals")
    parser.add_argument("--normal", action="store_true")
    args = parser.parse_args()
    if args.normal:
        _header(
            "family",
            "shape",
            "chosen",
            "forced found",
            "others found",
            "fit, ms",
            "inference, ms",
        )
        for family in "gaussian", "logistic", "poisson", "cox":
            for shape in tables.SHAPES:
                print(normal_row(family, shape, args.tables, args.splits), flush=True)
        return
    if not (cells := sampled(args.cells, args.words)):
        parser.error(f"no cell has all of {args.words}")
    _header(*Cell._fields, *Outcome._fields)
    jobs = (delayed(row)(cell, args.tables, args.splits) for cell in cells)
    for line in Parallel(-1, return_as="generator")(jobs):
        print(line, flush=True)


if __name__ == "__main__":
    main()
