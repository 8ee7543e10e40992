"""Draws the figure of the guide to curves. Run `python -m docs.images.effects`."""

from pathlib import Path

from benchmarks.curves.tables import TABLES
from jsp.estimators import SparsePolyakRegressor

if __name__ == "__main__":
    X, y, _ = TABLES["concrete"].load()
    model = SparsePolyakRegressor(curves=True, interactions=True).fit(X, y)
    summary = model.summary()
    curves = summary.column[summary.form == "curve"][:3]
    surfaces = summary.column[summary.form == "surface"][:3]
    figure = model.plot_effects([*curves, *surfaces])[0].figure
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
