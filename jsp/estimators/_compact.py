"""`CompactModel`: a fitted model cut down to the columns that it uses."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils.metaestimators import available_if

from jsp._matrices.lazy import taken
from jsp._tables import encoding, features, labels, picking, terms

# Only fitting and its reports need these attributes and parameters. They grow with the
# table or the search, and a splitter or a scorer may not pickle.
_UNUSED_ATTRIBUTES = (
    "path_",
    "cv_",
    "fold_",
    "ridges_",
    "sizes_",
    "alphas_",
    "_alternatives",
    "_effects",
    "_notes",
    "_spreads",
    "_labels",
    "_rugs",
    "_scan",
)
_UNUSED_PARAMETERS = (
    "always_select",
    "cv",
    "groups",
    "lower",
    "random_state",
    "requires",
    "scoring",
    "upper",
)
_SHARED_ATTRIBUTES = ("intercept_", "classes_", "cut_points_", "unique_times_")


def _forwarded(name: str) -> Any:
    """A method that calls the estimator's `name`, if any, on the chosen columns."""

    def method(self: "CompactModel", X: Any, *args: Any, **kwargs: Any) -> Any:
        call: Callable[..., Any] = getattr(self._model, name)
        return call(self._columns(X), *args, **kwargs)

    method.__name__, method.__qualname__ = name, f"CompactModel.{name}"
    method.__doc__ = f"""The estimator's `{name}`, on the chosen columns.

    Args:
        X: Rows with at least the chosen columns.
        *args: As for the estimator.
        **kwargs: As for the estimator, such as `offset` or `strata`.

    Returns:
        What the estimator returns.

    Raises:
        ValueError: If a chosen column is missing, or holds values that cannot be read.
    """
    return available_if(lambda self: hasattr(self._model, name))(method)


class CompactModel:
    """A fitted model that needs only its chosen columns. `compact()` returns one.

    It has the estimator's `predict` and `score`, and whichever other ways to predict
    the estimator has, with the same arguments, such as `offset` or `strata`. It holds
    nothing of the other columns, and does not change if the estimator is fitted again.

    X is a table, a dict of columns, or one record or a list of them as dicts. Columns
    are found by name, in any order and beside any others. Where there are no names, X
    has either all the columns that `fit` saw, or only the chosen ones in their order.

    Args:
        estimator: A fitted estimator of `jsp.estimators`.

    Attributes:
        feature_names_in_: The names of the columns that it needs.
        n_features_in_: Their number.
        support_: Their positions in the table that `fit` saw.
        coef_: The coefficients of those columns.
        coef_names_: A name for each. `intercept_`, `classes_`, `cut_points_` and
            `unique_times_` are the estimator's, where it has them.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> from jsp.estimators import SparsePolyakRegressor
        >>> X = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 20)))
        >>> X = X.add_prefix("x")
        >>> model = SparsePolyakRegressor().fit(X, X.x4 - X.x17).compact()
        >>> model.predict({"x17": 1.0, "x4": 3.0}).round(3)
        array([2.])
    """

    def __init__(self, estimator: Any) -> None:
        self.support_ = np.array(estimator.support_)
        self.n_features_in_ = self.support_.size
        self.feature_names_in_ = np.array(features.names(estimator), object)[
            self.support_
        ]
        sources = estimator._own_sources()
        used: Any = np.atleast_2d(estimator.coef_).any(axis=0)
        used[: sources.size] = np.isin(sources, self.support_)
        self.coef_ = estimator.coef_[..., used]
        self.coef_names_ = estimator.coef_names_[used]
        self._width = estimator.n_features_in_
        self._keys = _keys(estimator)
        self._model = self._cut_down(estimator, np.flatnonzero(used), sources.size)
        for name in _SHARED_ATTRIBUTES:
            if hasattr(self._model, name):
                setattr(self, name, getattr(self._model, name))

    def __repr__(self) -> str:
        names = self.feature_names_in_.tolist()
        return f"<CompactModel: {type(self._model).__name__} on {names}>"

    predict = _forwarded("predict")
    predict_proba = _forwarded("predict_proba")
    predict_log_proba = _forwarded("predict_log_proba")
    decision_function = _forwarded("decision_function")
    predict_survival_function = _forwarded("predict_survival_function")
    predict_cumulative_hazard_function = _forwarded(
        "predict_cumulative_hazard_function"
    )
    score = _forwarded("score")

    def _cut_down(self, estimator: Any, used: np.ndarray, own: int) -> Any:
        """A copy of the estimator, as if its table had held only the chosen columns.

        Of the coefficients `used`, those from `own` on belong to curves and pairs.
        """
        state = {
            name: None if name in _UNUSED_PARAMETERS else value
            for name, value in vars(estimator).items()
            if not name.startswith(_UNUSED_ATTRIBUTES)
        }
        codings = estimator._codings or [encoding.plain()] * self._width
        place = {term: i for i, term in enumerate(used.tolist())}
        state |= {
            "coef_": self.coef_,
            "feature_names_in_": self.feature_names_in_,
            "n_features_in_": self.n_features_in_,
            "support_": np.arange(self.n_features_in_),
            "_codings": [codings[i] for i in self.support_],
            "_variants": taken(estimator._variants, self.support_),
            "_fill": {place[i]: x for i, x in estimator._fill.items() if i in place},
        }
        if estimator._terms is not None:
            added = used[used >= own] - own
            state["_terms"] = terms.kept(estimator._terms, added, used[used < own])
        if not used.size:  # A dummy column then carries the number of rows.
            state |= {
                "coef_": np.zeros((*self.coef_.shape[:-1], 1)),
                "feature_names_in_": np.array([""], object),
                "n_features_in_": 1,
                "_codings": [encoding.plain(encoding.LEFT_OUT)],
            }
        model = object.__new__(type(estimator))
        vars(model).update(copy.deepcopy(state))
        return model

    def _columns(self, X: Any) -> Any:
        names = self.feature_names_in_.tolist()
        return picking.picked(X, names, self._keys, self.support_, self._width)


def _keys(estimator: Any) -> labels.Labels | None:
    """The chosen columns' names or labels, if the table had any."""
    every = getattr(estimator, "feature_names_in_", labels.noted(estimator))
    return None if every is None else [every[i] for i in estimator.support_]
