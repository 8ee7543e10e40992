"""Draws the figure of the guide to curves. Run `python -m docs.images.effects`."""

from pathlib import Path

from benchmarks.curves.tables import TABLES
from jsp.estimators import SparsePolyakRegressor

if __name__ == "__main__":
    X, y, _ = TABLES["auto"].load()
    model = SparsePolyakRegressor(curves=True, interactions=True).fit(X, y)
    figure = model.plot_effects()[0].figure
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
