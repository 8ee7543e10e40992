"""Time proofs beside the exact solvers, and against the ridge."""

import argparse
import functools
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jsp
from benchmarks import measure
from benchmarks.proofs import cases, peers
from benchmarks.proofs.cases import Case

Record = dict[str, Any]

_RIDGES = 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001
_SWEPT = {
    "1000 × 1000, s = 10": Case(1000, 1000, 10, 0),
    "logistic, 1000 × 1000, s = 10": Case(1000, 1000, 10, 0, "logistic"),
    "riboflavin, s = 3": Case(71, 4088, 3, 0, table="riboflavin"),
}
# Small and noisy, so that the search can fail and the proof still ends.
_SURVEYED = {
    "200 × 40, s = 8, weak signal": Case(200, 40, 8, 0.0, omega=0.8, signal=0.5),
    "50 × 100, s = 5, ridge 0.3": Case(50, 100, 5, 0.3, omega=0.9, signal=1.0),
    "logistic, 200 × 100, s = 4, ridge 0.1": Case(200, 100, 4, 0.1, "logistic", 0.9),
}


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.proofs", description=__doc__)
    add, parts = parser.add_argument, ["peers", "ridge", "search"]
    add("--parts", nargs="+", choices=parts, default=parts)
    add("--cases", nargs="+", choices=cases.CASES, default=list(cases.CASES))
    add("--peers", nargs="*", choices=peers.SOLVERS, default=list(peers.SOLVERS))
    add("--python", default=sys.executable, help="the interpreter that has the peers")
    add("--limit", type=float, default=10, help="seconds for each proof (default: 10)")
    add("--seeds", type=int, default=30, help="for the part 'search' (default: 30)")
    add("--out", type=Path, default=Path("build/proofs"), metavar="DIR")
    return parser.parse_args()


def _loss(case: Case, X: np.ndarray, y: np.ndarray) -> jsp.losses.Loss:
    return getattr(jsp.losses, case.family)(X, y, ridge=case.ridge)


def _ours(case: Case, X: np.ndarray, y: np.ndarray, limit: float) -> Record:
    """From the arrays to the proof, with no warm start: the best of a few runs."""

    def call() -> jsp.BestSubset:
        return jsp.best_subset(_loss(case, X, y), case.s, prove=True, time_limit=limit)

    runs = [measure.timed(call)]
    while len(runs) < peers.REPEATS and sum(t for t, _ in runs) < peers.QUICK_SECONDS:
        runs.append(measure.timed(call))
    seconds, best = min(runs, key=lambda run: run[0])
    return {"seconds": seconds, "closed": best.optimal, "gap": best.gap, "size": case.s}


def _takes(peer: str, case: Case) -> bool:
    if peer == "leaps":
        return not case.ridge and case.d <= 50
    if peer == "OKRidge":  # It fails with more columns than rows.
        return case.family == "squared" and case.d <= case.n
    return peer == "el0ps" or case.family == "squared"


def _save(file: Path, case: Case, X: np.ndarray, y: np.ndarray) -> None:
    """With what el0ps and L0BnB need: a price for each column, a box and a start."""
    sizes = [jsp.best_subset(_loss(case, X, y), case.s + i) for i in (-1, 0, 1)]
    price = np.sqrt(np.prod(np.diff([each.value for each in sizes])))
    theta, settings = sizes[1].theta, {"s": case.s, "ridge": case.ridge}
    box = 1.5 * abs(theta).max()
    np.savez(
        file,
        X=X,
        y=y,
        family=case.family,
        price=price,
        box=box,
        theta=theta,
        **settings,
    )


def _cell(record: Record | None, case: Case) -> str:
    if record is None or "failure" in record:
        return record["failure"] if record else ""
    cell = "open" if record["gap"] is None else f"gap {record['gap']:.0%}"
    if record["gap"] is not None and record["gap"] < 0.01:
        cell = f"gap {record['gap']:.2%}"
    if record["closed"]:
        cell = measure.duration(record["seconds"])
    notes = [f"{record['size']} columns"] * (record["size"] != case.s)
    notes += [f"cold {measure.duration(record['cold'])}"] if "cold" in record else []
    return cell + (f" ({', '.join(notes)})" if notes else "")


def beside_peers(options: argparse.Namespace) -> None:
    chosen = {k: c for k in options.cases if cases.is_available(c := cases.CASES[k])}
    records: dict[tuple[str, str], Record] = {}
    with tempfile.TemporaryDirectory() as folder:
        names = {str(Path(folder, f"{i}.npz")): name for i, name in enumerate(chosen)}
        for file, name in names.items():
            X, y = cases.generate(chosen[name])
            records["jsp", name] = _ours(chosen[name], X, y, options.limit)
            _save(Path(file), chosen[name], X, y)
        for peer in options.peers:
            files = [file for file, name in names.items() if _takes(peer, chosen[name])]
            command = [options.python, peers.__file__, peer, str(options.limit), *files]
            lines = subprocess.run(command, capture_output=True, text=True).stdout
            for line in lines.splitlines():
                if line.startswith('{"file"'):
                    record = json.loads(line)
                    records[peer, names[record["file"]]] = record
    solvers = ["jsp", *options.peers]
    rows = [
        [name, *(_cell(records.get((solver, name)), case) for solver in solvers)]
        for name, case in chosen.items()
    ]
    print(measure.markdown(["case", *solvers], rows), end="\n\n", flush=True)


def against_ridge(options: argparse.Namespace) -> None:
    """Each line ends at the first ridge whose gap stays open."""
    lines: dict[str, list[Record]] = {}
    for name, case in _SWEPT.items():
        if not cases.is_available(case):
            continue
        (X, y), lines[name] = cases.generate(case), []
        for ridge in _RIDGES:
            loss = _loss(case._replace(ridge=ridge), X, y)
            call = functools.partial(
                jsp.best_subset, prove=True, time_limit=options.limit
            )
            seconds, best = measure.timed(functools.partial(call, loss, case.s))
            lines[name].append(
                {
                    "ridge": ridge,
                    "seconds": seconds,
                    "closed": best.optimal,
                    "gap": best.gap,
                }
            )
            if not best.optimal:
                break
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "ridge.json").write_text(json.dumps(lines))
    from benchmarks.proofs import plot

    plot.draw(lines, options.out / "proofs.png")
    print(f"Plot: {options.out / 'proofs.png'}\n", flush=True)


def search_alone(options: argparse.Namespace) -> None:
    rows = []
    for name, case in _SURVEYED.items():
        excess = []
        for seed in range(options.seeds):
            loss = _loss(case, *cases.generate(case, seed))
            best = jsp.best_subset(
                loss, case.s, prove=True, gap=1e-8, time_limit=options.limit
            )
            if best.optimal:
                found = [jsp.best_subset(loss, case.s, effort=e).value for e in (1, 0)]
                excess.append(np.array(found) / best.value - 1)
        table = np.reshape(excess, (-1, 2))
        hits, worst = (table < 1e-8).sum(axis=0), table[:, 0].max(initial=0)
        rows.append(
            [name, f"{len(table)} of {options.seeds}", hits[0], f"{worst:.2%}", hits[1]]
        )
    header = ["case", "proved", "search optimal", "its worst excess", "with effort=0"]
    print(measure.markdown(header, rows), flush=True)


def main() -> None:
    options = _options()
    parts = {"peers": beside_peers, "ridge": against_ridge, "search": search_alone}
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
