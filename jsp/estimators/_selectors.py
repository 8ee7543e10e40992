"""`SupportSelector`, and what it shares with `StabilitySelector`."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.validation import check_is_fitted

from jsp._matrices import LazyMatrix
from jsp._matrices.lazy import Records
from jsp._tables import conversion, features, labels, lazy, tables
from jsp.estimators import _routing


class Selector(SelectorMixin, MetaEstimatorMixin, BaseEstimator):
    """A transformer that keeps the columns listed in `support_`."""

    estimator: Any
    support_: np.ndarray

    _variants: Records | None = None  # An older pickle has none.

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags.sparse = inner.input_tags.sparse
        tags.input_tags.allow_nan = inner.input_tags.allow_nan
        tags.target_tags = inner.target_tags
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "support_")

    def transform(self, X: Any) -> Any:
        """Keep the selected columns, as they are.

        Args:
            X: Rows with the columns that `fit` saw.

        Returns:
            Those columns. Numbers come as from scikit-learn's selectors: in an array,
            unless `set_output` asks otherwise. A table with other dtypes stays a table,
            in the library that `set_output` names or else its own, so that the next
            step still knows its factors, dates and sparse columns. A `LazyMatrix` stays
            one too. Its variants count the alleles that they did in `fit`, and one that
            is wholly missing is NaN.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ.
        """
        check_is_fitted(self)
        if isinstance(X, LazyMatrix):
            features.check_names(self, X, reset=False)
            return lazy.kept_as_in_fit(self._variants, X, self.support_)
        if tables.is_numeric(X) and not np.ma.isMaskedArray(X):
            labels.check(self, X, reset=False)
            return super().transform(X)
        features.check_names(self, X, reset=False)
        if not self.support_.size:
            warnings.warn(
                "No features were selected: either the data is too noisy or the "
                "selection test too strict.",
                stacklevel=2,
            )
            if not tables.is_pandas(X):
                return np.empty((X.shape[0], 0))
        if (frame := tables.as_frame(X)) is None:
            return X[:, self.support_]
        if tables.is_pandas(X):
            kept = X.iloc[:, self.support_]
        else:
            kept = frame[:, self.support_.tolist()].to_native()
        return conversion.to_library(kept, self._output_library())

    def get_metadata_routing(self) -> MetadataRouter:
        """What `fit` passes on, for scikit-learn's metadata routing.

        Returns:
            A router that gives the estimator whatever its `fit` asks for.
        """
        to_fit = MethodMapping().add(caller="fit", callee="fit")
        router = MetadataRouter(owner=type(self).__name__)
        return router.add(estimator=self.estimator, method_mapping=to_fit)

    def _output_library(self) -> str:
        """The library that `set_output` named, or scikit-learn's global setting."""
        own = getattr(self, "_sklearn_output_config", {})
        return own.get("transform", get_config()["transform_output"])

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.support_)

    def _copy_columns(self, model: Any) -> None:
        self.n_features_in_ = model.n_features_in_
        self._labels = labels.noted(model)
        self._variants = getattr(model, "_variants", None)
        self.__dict__.pop("feature_names_in_", None)
        if hasattr(model, "feature_names_in_"):
            self.feature_names_in_ = model.feature_names_in_


class SupportSelector(Selector):
    """A transformer that keeps exactly the columns of an estimator's `support_`.

    scikit-learn's `SelectFromModel` goes by the size of the coefficients, which depends
    on the columns' units, and cannot tell which column a factor's coefficient is from.

    Args:
        estimator: One that has `support_` once fitted, or a search such as
            `GridSearchCV` over one. It is cloned: to use one that is fitted already,
            wrap it in scikit-learn's `FrozenEstimator`.

    Attributes:
        estimator_: The fitted clone.
        support_: The indices of the columns kept.
        n_features_in_: The number of columns of X.
        feature_names_in_: Their names, if X had any.

    Examples:
        >>> import numpy as np
        >>> from jsp.estimators import SparsePolyakRegressor, SupportSelector
        >>> X = np.random.default_rng(0).normal(size=(100, 20))
        >>> selector = SupportSelector(SparsePolyakRegressor())
        >>> selector.fit_transform(X, X[:, 4] - X[:, 17]).shape, selector.support_
        ((100, 2), array([ 4, 17]))
    """

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, X: Any, y: Any, **fit_params: Any) -> Self:
        """Fit a clone of the estimator, and note its support.

        Args:
            X: As for the estimator.
            y: As for the estimator.
            **fit_params: For the estimator's `fit`, such as `sample_weight`.

        Returns:
            The selector, fitted.

        Raises:
            TypeError: If the fitted estimator has no `support_`.
            ValueError: If the estimator refuses the data or its parameters.
        """
        self.__dict__.pop("support_", None)
        params = _routing.for_estimator(self, fit_params)
        self.estimator_ = clone(self.estimator).fit(X, y, **params)
        model = getattr(self.estimator_, "best_estimator_", self.estimator_)
        if not hasattr(model, "support_"):
            raise TypeError(
                f"SupportSelector needs an estimator with `support_`, which "
                f"{type(model).__name__} lacks: use scikit-learn's SelectFromModel"
            )
        self._copy_columns(model)
        self.support_ = np.arange(self.n_features_in_)[model.support_]
        return self
