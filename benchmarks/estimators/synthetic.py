"""The time of an automatic choice of size, on the synthetic cases."""

import numpy as np

from benchmarks import cases, measure
from benchmarks.estimators.methods import METHODS, load_libraries
from benchmarks.estimators.real import Record

CASES = [name for name in cases.PLAIN_CASES if not name.startswith("paper")]
TIMED = "jsp", "abess"
_SLOW = 3.0  # Seconds. abess compiles nothing, so one such fit is as good as a median.


def run(case: cases.Case, method: str) -> Record:
    """Call this in a new process, so that the first fit is cold."""
    X, y, truth = cases.generate(case)
    classes = 2 if case.family == "logistic" else 0

    def fit() -> np.ndarray:
        return METHODS[method](X, y, classes)[1]

    if method == "jsp":
        load_libraries()
    cold, used = measure.timed(fit)
    once = method == "abess" and cold > _SLOW
    warm = cold if once else np.median([measure.timed(fit)[0] for _ in range(5)])
    true = int(np.count_nonzero(truth[used]))
    return {"cold": cold, "warm": warm, "true": true, "false": used.size - true}


def report(records: list[Record]) -> str:
    table = {(record["data"], record["method"]): record for record in records}
    rows = []
    for name in CASES:
        if all((name, method) in table for method in TIMED):
            ours, theirs = (table[name, method] for method in TIMED)
            times = ours["cold"], ours["warm"], theirs["warm"]
            ratio = theirs["warm"] / ours["warm"]
            found = (f"{r['true']} + {r['false']}" for r in (ours, theirs))
            rows.append([name, *map(measure.duration, times), f"{ratio:.1f}", *found])
    header = ["case", "jsp, cold", "jsp, warm", "abess", "speed-up"]
    return measure.markdown([*header, "jsp, true + false", "abess, true + false"], rows)
