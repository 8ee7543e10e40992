"""The time and memory of a fit among all the pairs of a wide table."""

import numpy as np

from benchmarks import measure
from jsp import estimators


def wide(name: str, rows: int, columns: int) -> list[str]:
    """One fit in this process, with three main effects and three pairs planted."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    a, b, c, d, e, f = X.T[:6]
    y = a + b - c + a * b + c * d / 2 + e * f + rng.normal(size=rows)
    fit = getattr(estimators, name)(interactions=True).fit
    seconds, fitted = measure.timed(lambda: fit(X, y > 0 if "Class" in name else y))
    pairs = {term for term in fitted.summary()["column"] if ":" in term}
    planted = len(pairs & {"x0:x1", "x2:x3", "x4:x5"})
    memory = measure.megabytes(measure.peak_bytes())
    return [measure.duration(seconds), memory, str(planted), str(len(pairs) - planted)]


def width(rows: int, columns: int) -> None:
    kinds = "Regressor", "Classifier", "RegressorCV", "ClassifierCV"
    names = [f"SparsePolyak{kind}" for kind in kinds]
    found = [[f"`{n}`", *measure.isolated(wide, n, rows, columns)] for n in names]
    header = ["estimator", "time", "peak memory", "planted pairs found", "other pairs"]
    print(f"\n{rows} × {columns}\n\n{measure.markdown(header, found)}")
