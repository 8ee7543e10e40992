"""Plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns them."""

try:
    from matplotlib import pyplot  # noqa: F401
except ImportError as error:
    raise ImportError(
        'jsp.plots needs matplotlib, the extra "plot": run pip install ".[plot]" in '
        "the jsp checkout"
    ) from error

from jsp.plots._forest import forest
from jsp.plots._manhattan import manhattan
from jsp.plots._paths import coefficient_path, score_grid
from jsp.plots._solvers import convergence, operators

__all__ = [
    "coefficient_path",
    "convergence",
    "forest",
    "manhattan",
    "operators",
    "score_grid",
]
