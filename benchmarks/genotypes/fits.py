"""One fit by jsp or by adelie, and how good its model is."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jsp
from benchmarks import measure
from benchmarks.genotypes.simulate import CAUSES, Study
from benchmarks.measure import duration, megabytes
from jsp._matrices.streaming.bed import Bed

# A variant finds a cause at this r², and is false below the second with every cause.
_TAGS, _UNLINKED = 0.5, 0.1
_REGION = 100_000  # False variants within so many bases count as one region.
HEADER = "n × d", "method", "time", "memory", "passes", "variants"
HEADER += f"causes of {CAUSES}", "false regions", "held-out R²"


class Run(NamedTuple):
    """`passes` counts every variant read, for any purpose, over their number."""

    seconds: float
    peak: int
    passes: float | None
    coef: np.ndarray
    intercept: float
    note: str = ""


def ours(study: Study, name: str) -> Run:
    model, y = getattr(jsp.estimators, name)(), np.load(study.traits)["y"]
    read, columns = Bed.read, []

    def counted(store: Bed, some: np.ndarray, keep: bool) -> np.ndarray:
        columns.append(some.size)
        return read(store, some, keep)

    Bed.read = counted
    seconds, _ = measure.timed(lambda: model.fit(jsp.matrices.open_bed(study.train), y))
    passes = sum(columns) / model.n_features_in_
    return Run(seconds, measure.peak_bytes(), passes, model.coef_, model.intercept_)


def lasso(study: Study, python: str) -> Run:
    """adelie's path, at the penalty that predicts the held-out samples best."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "result.npz")
        command = [python, "-m", "benchmarks.genotypes.lasso"]
        subprocess.run([*command, study.train, study.traits, file], check=True)
        with np.load(file) as arrays:
            found = dict(arrays)
    models = list(zip(found["coefs"], found["intercepts"], strict=True))
    best = max(models, key=lambda model: held_out(study, *model))
    note = f" ({duration(found['seconds'][0])} converting)"
    return Run(found["seconds"].sum(), int(found["peak"]), None, *best, note)


def held_out(study: Study, coef: np.ndarray, intercept: float) -> float:
    X, y = jsp.matrices.open_bed(study.test), np.load(study.traits)["y_test"]
    return 1 - np.mean((y - X @ coef - intercept) ** 2) / y.var()


def findings(study: Study, chosen: np.ndarray) -> tuple[int, int]:
    """The causes that a chosen variant tags, and the regions chosen with no cause."""
    X, causes = jsp.matrices.open_bed(study.test), np.load(study.traits)["causes"]
    both = np.asarray(X[:, np.append(causes, chosen)])
    linkage = np.corrcoef(both.T)[:CAUSES, CAUSES:] ** 2
    false = chosen[linkage.max(axis=0) < _UNLINKED]
    places = X.chromosomes[false].astype(float) * 1e10 + X.positions[false]
    regions = np.count_nonzero(np.diff(places, prepend=-np.inf) > _REGION)
    return int(np.sum(linkage.max(axis=1, initial=0) >= _TAGS)), regions


def row(study: Study, method: str, run: Run) -> list[object]:
    (n, d), chosen = jsp.matrices.open_bed(study.train).shape, np.flatnonzero(run.coef)
    return [
        f"{n:,} × {d:,}",
        method,
        duration(run.seconds) + run.note,
        megabytes(run.peak),
        "" if run.passes is None else f"{run.passes:.1f}",
        chosen.size,
        *findings(study, chosen),
        f"{held_out(study, run.coef, run.intercept):.3f}",
    ]
