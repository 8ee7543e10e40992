"""From one record per case, seed and solver to Markdown tables."""

from collections.abc import Iterator
from statistics import mean, median
from typing import Any

import numpy as np

from benchmarks import cases
from benchmarks.measure import Failure, Target, duration, markdown, megabytes
from benchmarks.peers.solvers import SOLVERS

Record = dict[str, Any]

_OURS = ("jsp", "jsp-function", "jsp-effort-0", "best_subset")
_TIE = 1.0001  # Losses this close differ by rounding and stopping rules alone.
_METHOD = """\
Times are medians over seeds; loss, recovery and error are means. Cold is the first call
in a new process, and warm the median of up to 9 more. A peer keeps nothing between
calls, so where its first takes over 3 s, that also stands as its warm time (†). jsp's
times run from NumPy arrays to a NumPy result; a peer gets X already in its preferred
dtype and layout. Peak memory is the whole process's, X included. Recovery is the share
of the true support found. Ratios pair runs on the same seed. SCOPE compiles in every
call: that is taken out of its warm time, and given in the note."""


def score(
    case: cases.Case, X: np.ndarray, y: np.ndarray, truth: np.ndarray, theta: np.ndarray
) -> Record:
    """Judge an answer in float64, by the same rules for every solver."""
    theta, found = np.asarray(theta, np.float64), cases.support(case, theta)
    if not np.isfinite(theta).all():
        raise Failure("gave coefficients that are not finite")
    if found.size > case.k:
        raise Failure(f"used {found.size} units, with {case.k} allowed")
    loss = cases.objective(case.family, X, y, theta)
    if case.classes > 1:  # A shift shared by all classes is no error.
        theta = theta - theta.mean(axis=1, keepdims=True)
    return {
        "loss": loss,
        "size": found.size,
        "recovery": float(np.isin(cases.support(case, truth), found).mean()),
        "error": float(np.sum((theta - truth) ** 2)),
    }


def runs(records: list[Record], case: str, solver: str) -> dict[int, Record]:
    """The runs that gave a result, by seed."""
    return {
        record["seed"]: record
        for record in records
        if (record["case"], record["solver"]) == (case, solver)
        and "failure" not in record
    }


def speedups(
    records: list[Record], case: str, ours: str, peer: str, clock: str
) -> list[float]:
    """The peer's time over ours, on each seed that both solved."""
    mine, theirs = runs(records, case, ours), runs(records, case, peer)
    return [theirs[seed][clock] / mine[seed][clock] for seed in mine if seed in theirs]


def loss_ratios(records: list[Record], case: str, ours: str) -> list[tuple[float, str]]:
    """Our loss over the best peer's, with that peer, on each seed that has both."""
    peers = [runs(records, case, name) for name in SOLVERS if name not in _OURS]
    ratios = []
    for seed, mine in runs(records, case, ours).items():
        if rivals := [peer[seed] for peer in peers if seed in peer]:
            best = min(rivals, key=lambda record: record["loss"])
            ratios.append((mine["loss"] / best["loss"], best["solver"]))
    return ratios


def tables(records: list[Record]) -> str:
    names = [name for name in cases.CASES if any(r["case"] == name for r in records)]
    sections = {
        "Results": (
            "case|solver|seeds|cold|warm|peak memory|loss|size|recovery|‖θ − θ*‖²|note",
            _result_rows,
        ),
        "Speed: the peer's time over ours": (
            "case|solver|peer|clock|seeds|median|worst seed|target|verdict",
            _speed_rows,
        ),
        "Loss: ours over the best peer's": (
            "case|solver|seeds|median|worst seed|best peer there|target|verdict",
            _loss_rows,
        ),
        "The first call of best_subset, over solve's warm call and abess's first": (
            "case|seeds|time over solve's|target|verdict|worst loss over solve's"
            "|time over abess's",
            _first_call_rows,
        ),
    }
    parts = [_METHOD]
    if any(record["quick"] for record in records):
        parts.append("Quick mode: the targets are meant for the full sizes.")
    for title, (header, rows_of) in sections.items():
        rows = [row for name in names for row in rows_of(records, name)]
        parts += [f"## {title}", markdown(header.split("|"), rows)]
    return "\n\n".join(parts)


def _tried(records: list[Record], case: str, solver: str) -> list[Record]:
    return [r for r in records if (r["case"], r["solver"]) == (case, solver)]


def _result_rows(records: list[Record], case: str) -> Iterator[list[object]]:
    for solver in SOLVERS:
        tried = _tried(records, case, solver)
        note = "; ".join(
            f"seed {r['seed']}: {r['failure']}" for r in tried if "failure" in r
        )
        if good := list(runs(records, case, solver).values()):
            column = {key: [record[key] for record in good] for key in good[0]}
            if SOLVERS[solver].recompiles:
                note = f"and {duration(median(column['compiling']))} compiling {note}"
            yield [
                case,
                solver,
                len(good),
                duration(median(column["cold"])),
                duration(median(column["warm"])) + " †" * (0 in column["repeats"]),
                megabytes(max(column["peak"])),
                f"{mean(column['loss']):#.4g}",
                f"{mean(column['size']):.4g}",
                f"{mean(column['recovery']):.0%}",
                f"{mean(column['error']):.3g}",
                note,
            ]
        elif tried:
            yield [case, solver, 0, *[""] * 7, note]


def _speed_targets(case: str) -> list[tuple[str, str, str, float | None]]:
    if case in cases.MODEL_CASES:
        return [("jsp", "abess", "warm", 5), ("jsp", "abess", "cold", None)]
    return [
        ("jsp", "abess", "warm", 10),
        ("jsp", "scope", "warm", 5),
        ("jsp", "omp", "warm", 2.5 if case == "wide-linear" else None),
        ("jsp-effort-0", "omp", "warm", 1),
        ("jsp", "l0learn", "warm", None),
        ("jsp", "l0learn-swaps", "warm", None),
        ("jsp-function", "scope", "warm", 5),
        ("jsp", "abess", "cold", 1 if case.startswith("paper") else None),
    ]


def _speed_rows(records: list[Record], case: str) -> Iterator[list[object]]:
    for ours, peer, clock, bound in _speed_targets(case):
        if not (_tried(records, case, ours) and _tried(records, case, peer)):
            continue
        target = None if bound is None else Target(bound, at_most=False)
        ratios = speedups(records, case, ours, peer, clock)
        figures, verdict = ["", ""], "no result to compare"
        if ratios:
            figures = [f"{median(ratios):.3g}", f"{min(ratios):.3g}"]
            verdict = _verdict(target, median(ratios), behind=min(ratios) < 1)
        yield [case, ours, peer, clock, len(ratios), *figures, target or "", verdict]


def _loss_rows(records: list[Record], case: str) -> Iterator[list[object]]:
    linear = case in cases.PLAIN_CASES and cases.CASES[case].family == "squared"
    target = Target(1.005 if linear else 1.02)
    for ours in _OURS:
        if pairs := loss_ratios(records, case, ours):
            (worst, peer), middle = max(pairs), median(ratio for ratio, _ in pairs)
            verdict = _verdict(target, worst, behind=worst > _TIE)
            figures = [f"{middle:.4f}", f"{worst:.4f}", peer]
            yield [case, ours, len(pairs), *figures, target, verdict]
        elif _tried(records, case, ours):
            yield [case, ours, 0, "", "", "", target, "no result to compare"]


def _first_call_rows(records: list[Record], case: str) -> Iterator[list[object]]:
    in_numpy, compiled = (runs(records, case, name) for name in ("best_subset", "jsp"))
    if pairs := [
        (in_numpy[seed], compiled[seed]) for seed in in_numpy if seed in compiled
    ]:
        time = median(ours["cold"] / other["warm"] for ours, other in pairs)
        loss = max(ours["loss"] / other["loss"] for ours, other in pairs)
        gains = speedups(records, case, "best_subset", "abess", "cold")
        target, peer = Target(1.3), f"{1 / median(gains):.3g}" if gains else ""
        verdict = target.verdict(time)
        yield [case, len(pairs), f"{time:.3g}", target, verdict, f"{loss:.4f}", peer]


def _verdict(target: Target | None, ratio: float, behind: bool) -> str:
    words = [target.verdict(ratio)] if target else []
    return ", ".join(words + ["**behind**"] * behind)
