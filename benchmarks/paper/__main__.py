"""Run the paper's experiment and test its claims: print tables and draw figures."""

import argparse
import sys
import time
from pathlib import Path

import pandas as pd

from benchmarks.paper import claims, experiment

ROOT = Path(__file__).parents[2]
STUDIES = {
    "figure": experiment.figure,
    "refit": experiment.refit,
    "invariance": claims.invariance,
    "recovery": claims.recovery,
    "precision": claims.precision,
    "timing": experiment.timing,
}


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default, all")
    add("--quick", action="store_true", help="tiny sizes; leaves docs/images alone")
    add("--out", type=Path, help="for all results, in place of build/ and docs/images")
    add("--resume", action="store_true", help="keep the pieces that are already saved")
    add("--seconds", type=float, help="start no new piece after this long")
    options = parser.parse_args(argv)
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no study {sorted(unknown)}: choose from {list(STUDIES)}")
    return options


def main(argv: list[str] | None = None) -> None:
    options, start = parse(argv), time.monotonic()
    out = (options.out or ROOT / "build/paper") / ("quick" if options.quick else "full")
    images = out if options.quick or options.out else ROOT / "docs/images"
    for folder in (out, images):
        folder.mkdir(parents=True, exist_ok=True)
    studies = {
        name: STUDIES[name](options.quick) for name in options.studies or STUDIES
    }
    files = {
        name: [out / f"{name}-{piece}.csv" for piece in study.pieces]
        for name, study in studies.items()
    }
    if not options.resume:  # Or a later --resume would mix old pieces with new ones.
        for name in studies:
            for file in files[name]:
                file.unlink(missing_ok=True)
    for name, study in studies.items():
        for file, measure in zip(files[name], study.pieces.values(), strict=True):
            if file.exists():
                continue
            elapsed = time.monotonic() - start
            if options.seconds is not None and elapsed >= options.seconds:
                sys.exit(f"Stopped before {file.stem}: carry on with --resume.")
            print(f"{elapsed:.0f} s: {file.stem}", file=sys.stderr)
            unfinished = file.with_suffix(".part")
            measure().to_csv(unfinished, index=False)
            unfinished.replace(file)
        rows = pd.concat(map(pd.read_csv, files[name]), ignore_index=True)
        print(f"## {name}\n\n{study.report(rows, images)}\n", flush=True)
    print(f"Rows are in {out}, and figures in {images}.")


if __name__ == "__main__":
    main()
