"""The exact solvers, as a script for an environment of their own: el0ps needs NumPy 1.

It takes a solver's name, a time limit and problem files, and prints a line for each.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

GAP = 1e-4
REPEATS, QUICK_SECONDS = 5, 1.5

_LEAPS = """
a <- commandArgs(TRUE); table <- as.matrix(read.table(a[1])); s <- as.integer(a[2])
X <- table[, -1]; y <- table[, 1]
fit <- function() leaps::regsubsets(X, y, nvmax = s, intercept = FALSE)
cat(min(replicate(3, system.time(fit())[["elapsed"]])))
"""


def _el0ps(p: Any, limit: float) -> dict[str, Any]:
    from el0ps import datafit, penalty, solver

    X, y, n = p["X"], p["y"], len(p["y"])
    if p["family"] == "logistic":
        loss, A, scale = datafit.Logistic(2 * y - 1), X, n
    else:
        loss, A, scale = datafit.Leastsquares(y / n**0.5), X / n**0.5, 1
    box, ridge = float(p["box"]), float(p["ridge"] * scale / 2)
    prior = penalty.BigmL2norm(box, ridge) if ridge else penalty.Bigm(box)
    bnb, A = solver.BnbSolver(relative_gap=GAP, time_limit=limit), np.asfortranarray(A)
    began = time.perf_counter()
    result = bnb.solve(loss, prior, A, float(p["price"] * scale), p["theta"].copy())
    return _record(began, result.x, result.status == solver.Status.OPTIMAL)


def _l0bnb(p: Any, limit: float) -> dict[str, Any]:
    from l0bnb import BNBTree

    X, y = (p[name] / len(p["y"]) ** 0.5 for name in "Xy")
    settings = float(p["price"]), max(float(p["ridge"]) / 2, 1e-10), float(p["box"])
    began = time.perf_counter()
    result = BNBTree(X, y).solve(*settings, GAP, p["theta"].copy(), time_limit=limit)
    return _record(began, result.beta, result.gap <= GAP, result.gap)


def _okridge(p: Any, limit: float) -> dict[str, Any]:
    from okridge.tree import BNBTree

    began, ridge = time.perf_counter(), float(p["ridge"]) * len(p["y"])
    tree = BNBTree(p["X"], p["y"], lambda2=ridge)
    _, theta, gap, *_ = tree.solve(int(p["s"]), GAP, time_limit=limit)
    return _record(began, theta, gap <= GAP, gap)


def _leaps(p: Any, limit: float) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "leaps.R"), Path(folder, "table")
        script.write_text(_LEAPS)
        np.savetxt(table, np.column_stack([p["y"], p["X"]]))
        command = ["Rscript", str(script), str(table), str(p["s"])]
        seconds = float(subprocess.check_output(command, text=True))
    return {"seconds": seconds, "size": int(p["s"]), "closed": True, "gap": 0.0}


def _record(began: float, theta: Any, closed: bool, gap: Any = None) -> dict[str, Any]:
    return {
        "seconds": time.perf_counter() - began,
        "size": int(np.count_nonzero(theta)),
        "closed": bool(closed),
        "gap": None if gap is None else float(gap),
    }


SOLVERS = {"el0ps": _el0ps, "L0BnB": _l0bnb, "OKRidge": _okridge, "leaps": _leaps}


def main(name: str, limit: str, *files: str) -> None:
    solve, compiled = SOLVERS[name], set()
    for file in files:
        problem, record = dict(np.load(file)), {}
        kind = str(problem["family"]), bool(problem["ridge"])
        try:
            if kind not in compiled and name in ("el0ps", "L0BnB"):
                compiled.add(kind)  # Its first call on a kind of problem compiles.
                record["cold"] = solve(problem, 10 * float(limit))["seconds"]
            runs = [solve(problem, float(limit))]
            while name != "leaps" and len(runs) < REPEATS:
                if sum(run["seconds"] for run in runs) > QUICK_SECONDS:
                    break
                runs.append(solve(problem, float(limit)))
            record |= min(runs, key=lambda run: run["seconds"])
        except Exception as error:
            record["failure"] = f"{type(error).__name__}: {error}"[:80]
        print("\n" + json.dumps({"file": file, **record}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
