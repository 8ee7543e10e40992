"""scikit-learn estimators that choose the features, and how many, themselves."""

import importlib.util

if _absent := [n for n in ("sklearn", "narwhals") if not importlib.util.find_spec(n)]:
    raise ModuleNotFoundError(
        "jsp.estimators needs scikit-learn and narwhals, from the `sklearn` extra: "
        'run `pip install ".[sklearn]"` in the checkout',
        name=_absent[0],
    )

from jsp.estimators._classifier import SparsePolyakClassifier
from jsp.estimators._classifier_cv import SparsePolyakClassifierCV
from jsp.estimators._compact import CompactModel
from jsp.estimators._cox import SparsePolyakCox
from jsp.estimators._cox_cv import SparsePolyakCoxCV
from jsp.estimators._inference import SelectionInference
from jsp.estimators._ordinal import SparsePolyakOrdinal
from jsp.estimators._regressor import SparsePolyakRegressor
from jsp.estimators._regressor_cv import SparsePolyakRegressorCV
from jsp.estimators._selectors import SupportSelector
from jsp.estimators._stability import StabilitySelector
from jsp.estimators._survival import HazardCurve, SurvivalCurve

__all__ = [
    "CompactModel",
    "HazardCurve",
    "SelectionInference",
    "SparsePolyakClassifier",
    "SparsePolyakClassifierCV",
    "SparsePolyakCox",
    "SparsePolyakCoxCV",
    "SparsePolyakOrdinal",
    "SparsePolyakRegressor",
    "SparsePolyakRegressorCV",
    "StabilitySelector",
    "SupportSelector",
    "SurvivalCurve",
]

# Pickles then name the public module, and survive any move of the private ones.
for _name in __all__:
    globals()[_name].__module__ = __name__
