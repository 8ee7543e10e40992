"""Run jsp and its peers on the synthetic cases, then print tables and draw a plot."""

import argparse
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import cases, measure
from benchmarks.peers import report, solvers

_SLOW_SECONDS = 10  # A peer that takes longer on a case, or times out, runs one seed.
_QUICK_CASES = ["correlated-linear", "mid-logistic", "groups"]


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.peers", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="three cases, 8 times smaller, one seed")
    add("--cases", nargs="+", choices=cases.CASES)
    add("--solvers", nargs="+", choices=solvers.SOLVERS, default=list(solvers.SOLVERS))
    add("--seeds", type=int, metavar="N", help="default: 3")
    add("--limit", type=float, default=90, help="seconds per process (default: 90)")
    add("--out", type=Path, metavar="DIR", help="default: build/peers")
    add("--resume", action="store_true", help="keep the results in DIR, run the rest")
    add("--report", action="store_true", help="run nothing, report the results in DIR")
    options = parser.parse_args()
    if options.seeds is None:
        options.seeds = 1 if options.quick else 3
    if options.seeds < 1 or options.limit <= 0:
        parser.error("--seeds and --limit must be positive")
    options.cases = options.cases or (_QUICK_CASES if options.quick else cases.CASES)
    options.out = options.out or Path("build/peers" + "-quick" * options.quick)
    return options


def _measure(
    case: cases.Case, seed: int, names: list[str], limit: float
) -> Iterator[report.Record]:
    X, y, truth = cases.generate(case, seed)
    for name in names:
        solver = solvers.SOLVERS[name]
        with tempfile.TemporaryDirectory() as folder:
            # Converted here, so that it counts in neither its time nor its memory.
            file = Path(folder, "X.npy")
            np.save(file, np.asarray(X, solver.dtype, order=solver.order))
            try:
                record = measure.isolated(solvers.run, name, case, file, y, limit=limit)
                record |= report.score(case, X, y, truth, record.pop("theta"))
            except measure.Failure as failure:
                record = {"failure": str(failure)}
        yield {"solver": name, **record}


def _read(file: Path) -> list[report.Record]:
    lines = file.read_text().splitlines() if file.exists() else []
    return [json.loads(line) for line in lines]


def _slow_peers(records: list[report.Record], case: str) -> set[str]:
    return {
        record["solver"]
        for record in records
        if record["case"] == case
        and not solvers.SOLVERS[record["solver"]].caches
        and (
            record.get("cold", 0) > _SLOW_SECONDS
            or "timed out" in record.get("failure", "")
        )
    }


def _run(options: argparse.Namespace, file: Path) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    if file.exists() and not options.resume:
        print(f"Old results moved to {file.with_suffix('.old')}", file=sys.stderr)
        file.replace(file.with_suffix(".old"))
    records = _read(file)
    if any(record["quick"] != options.quick for record in records):
        sys.exit(f"Quick and full results cannot be mixed in {file}")
    done = {(record["case"], record["seed"], record["solver"]) for record in records}
    for name in options.cases:
        case = cases.CASES[name].shrunk() if options.quick else cases.CASES[name]
        for seed in range(options.seeds):
            slow = _slow_peers(_read(file), name)
            wanted = [
                solver
                for solver in options.solvers
                if solvers.SOLVERS[solver].takes(case)
                and (name, seed, solver) not in done
                and solver not in slow
            ]
            for result in _measure(case, seed, wanted, options.limit) if wanted else ():
                record = {"case": name, "seed": seed, "quick": options.quick, **result}
                with file.open("a") as lines:
                    print(json.dumps(record), file=lines)
                outcome = record.get("failure") or measure.duration(record["warm"])
                print(name, seed, record["solver"], outcome, file=sys.stderr)


def main() -> None:
    options = _options()
    file = options.out / "results.jsonl"
    if not options.report:
        _run(options, file)
    if not (records := _read(file)):
        sys.exit(f"No results in {file}")
    print(report.tables(records))
    try:
        from benchmarks.peers import plot
    except ModuleNotFoundError as error:
        print(f'\nNo plot without {error.name}: pip install ".[plot]"')
    else:
        plot.draw(records, options.out / "peers.png")
        print(f"\nPlot: {options.out / 'peers.png'}")


if __name__ == "__main__":
    main()
