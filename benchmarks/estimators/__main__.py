"""Compare the estimators with abess and the lasso, and print the tables."""

import argparse
import itertools
import json
import os
import sys
from collections.abc import Iterable
from pathlib import Path

from benchmarks import measure
from benchmarks.estimators import real, simulated
from benchmarks.estimators.methods import METHODS, USUAL

_BESIDE_CHECKOUT = Path(__file__).parents[3] / "shared" / "data"


def _options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.estimators", description=__doc__
    )
    add, known = parser.add_argument, [*real.SETS, *simulated.KINDS]
    add("--quick", action="store_true", help="one round on one set")
    add("--data", nargs="+", choices=known, help="default: the real sets")
    add("--methods", nargs="+", choices=METHODS, default=list(USUAL))
    add("--repeats", type=int, metavar="N", help="rounds of five folds (default: 10)")
    add("--cold", action="store_true", help="also time first fits on the real sets")
    add("--out", type=Path, metavar="DIR", help="default: build/estimators")
    add("--resume", action="store_true", help="keep the results in DIR, run the rest")
    options = parser.parse_args(arguments)
    if options.repeats is None:
        options.repeats = 1 if options.quick else 10
    if options.repeats < 1:
        parser.error("--repeats must be positive")
    options.data = options.data or (["gasoline"] if options.quick else real.SETS)
    options.out = options.out or Path("build/estimators")
    return options


def _measure(
    name: str, method: str, repeat: int, options: argparse.Namespace
) -> Iterable[real.Record]:
    if name in real.SETS:
        file = Path(os.environ.get("JSP_DATA", _BESIDE_CHECKOUT), f"{name}.npz")
        if not file.exists():
            raise measure.Failure(f"{file.name} not found: set JSP_DATA to its folder")
        records = list(real.run(file, method, repeat))
        if options.cold and not repeat and method in ("jsp", "jsp-cv"):
            records[0]["cold"] = measure.isolated(real.first_fit, file, method)
        return records
    return list(simulated.run(name, method, repeat))


def main(arguments: list[str] | None = None) -> None:
    options = _options(arguments)
    file = options.out / ("quick.json" if options.quick else "results.json")
    file.parent.mkdir(parents=True, exist_ok=True)
    if file.exists() and not options.resume:
        print(f"Old results moved to {file.with_suffix('.old')}", file=sys.stderr)
        file.replace(file.with_suffix(".old"))
    records = json.loads(file.read_text()) if file.exists() else []
    for name, method in itertools.product(options.data, options.methods):
        print(f"{name}, {method}", file=sys.stderr, flush=True)
        for repeat in range(options.repeats):
            key = {"data": name, "method": method, "repeat": repeat}
            if any(key.items() <= record.items() for record in records):
                continue
            try:
                records += [key | r for r in _measure(name, method, repeat, options)]
            except (measure.Failure, ModuleNotFoundError) as failure:
                print(f"Skipped {name}, {method}: {failure}")
                break
            file.write_text(json.dumps(records))
    parts = {real: real.SETS, simulated: simulated.KINDS}
    for part, names in parts.items():
        if found := [record for record in records if record["data"] in names]:
            print(f"\n{part.__doc__}\n\n{part.report(found)}")


if __name__ == "__main__":
    main()
