"""Genome-wide fits straight from a PLINK file, beside adelie's lasso.

    python -m benchmarks.genotypes [--quick] [--adelie PYTHON] [--folder FOLDER]

Each fit runs once in a new process, from opening the file to the fitted model. The
files are simulated on the first run, and take 1.4 GB.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

from benchmarks import measure
from benchmarks.genotypes import biobank
from benchmarks.genotypes.fits import HEADER, lasso, ours, row
from benchmarks.genotypes.simulate import simulated
from benchmarks.measure import Target, duration, markdown


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use small files")
    parser.add_argument("--adelie", help="a Python that has adelie and bed-reader")
    parser.add_argument("--folder", type=Path, default=Path("build/genotypes"))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    shapes = (
        [(400, 600), (800, 1200)]
        if args.quick
        else [(10_000, 50_000), (50_000, 100_000)]
    )
    small, large = (simulated(args.folder, *shape, args.seed) for shape in shapes)

    plain, folds, scaled = (
        measure.isolated(ours, study, f"SparsePolyakRegressor{form}")
        for study, form in [(small, ""), (small, "CV"), (large, "")]
    )
    rows = [row(small, "jsp, size chosen", plain), row(small, "jsp, by CV", folds)]
    growth = scaled.seconds / plain.seconds * np.prod(shapes[0]) / np.prod(shapes[1])
    targets = [
        ("passes, size chosen", plain.passes, Target(8)),
        ("GB, size chosen", plain.peak / 1e9, Target(0.6)),
        ("time by CV ÷ with the size chosen", folds.seconds / plain.seconds, Target(5)),
        ("GB, large file", scaled.peak / 1e9, Target(2)),
        ("time for each call, large file ÷ small", growth, Target(1.5)),
    ]
    if args.adelie:
        rows.append(row(small, "adelie", peer := lasso(small, args.adelie)))
        targets.append(("time ÷ adelie's", plain.seconds / peer.seconds, Target(0.5)))
    rows.append(row(large, "jsp, size chosen", scaled))
    print(markdown(HEADER, rows), end="\n\n")
    verdicts = [(k, f"{v:.2f}", target, target.verdict(v)) for k, v, target in targets]
    print(markdown(("what", "measured", "target", ""), verdicts), end="\n\n")
    print(on_the_device(args.quick))


def on_the_device(quick: bool) -> str:
    if not quick and jax.default_backend() == "cpu":
        return "No accelerator was found, so 400,000 × 500,000 was not run."
    n, d, s, steps = (1000, 2000, 10, 40) if quick else (400_000, 500_000, 500, 500)
    cold, warm, found = biobank.seconds(n, d, s, steps)
    verdict = "" if quick else f" The target of a minute is {Target(60).verdict(warm)}."
    device = jax.devices()[0].device_kind
    return (
        f"{steps} steps on {n:,} × {d:,} with s = {s}, on {device}: "
        f"{duration(warm)} warm and {duration(cold)} cold, with {found:.0%} of the "
        f"causes.{verdict}"
    )


if __name__ == "__main__":
    main()
