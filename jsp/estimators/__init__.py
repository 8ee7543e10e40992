"""scikit-learn estimators that choose the features, and how many, themselves."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ModuleNotFoundError(
        "jsp.estimators needs scikit-learn, from the `sklearn` extra: run "
        '`pip install ".[sklearn]"` in the checkout',
        name="sklearn",
    )

from jsp.estimators._classifier import SparsePolyakClassifier
from jsp.estimators._regressor import SparsePolyakRegressor

__all__ = ["SparsePolyakClassifier", "SparsePolyakRegressor"]

# Pickles then name the public module, and survive any move of the private ones.
SparsePolyakClassifier.__module__ = SparsePolyakRegressor.__module__ = __name__
