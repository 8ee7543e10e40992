"""`SparsePolyakClassifier`."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from jsp.estimators._base import SparsePolyakModel
from jsp.estimators._data import inputs
from jsp.estimators._data.task import Sample
from jsp.estimators._fitting import families


class SparsePolyakClassifier(ClassifierMixin, SparsePolyakModel):
    """Best-subset logistic regression, which by default also chooses the subset's size.

    Three or more classes get a softmax model, and share one set of features. The other
    parameters and attributes are those of `SparsePolyakRegressor`.

    Args:
        alpha: Adds alpha ‖θ‖² / 2 to the mean loss, where θ are the coefficients of the
            standardised columns. "auto" is 1/n, which keeps separable classes finite.
        positive: For two classes: features may only speak for `classes_[1]`.
        class_weight: A weight for each label in a dict, or "balanced".

    Attributes:
        classes_: The labels, sorted.
        coef_: Of shape (1, features) for two classes, else (classes, features).
        intercept_: One number for each row of `coef_`.
    """

    def __init__(
        self,
        n_nonzero_coefs: int | Sequence[int] | None = None,
        *,
        alpha: float | str = "auto",
        fit_intercept: bool = True,
        always_select: Any = None,
        groups: Any = None,
        positive: bool = False,
        class_weight: Mapping[Any, float] | str | None = None,
        criterion: str = "ebic",
        cv: Any = None,
        scoring: Any = None,
        effort: float = 0.0,
        max_iter: int = 500,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.always_select = always_select
        self.groups = groups
        self.positive = positive
        self.class_weight = class_weight
        self.criterion = criterion
        self.cv = cv
        self.scoring = scoring
        self.effort = effort
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, sample_groups: Any = None
    ) -> Self:
        """Choose the features and fit their coefficients.

        Args:
            X: An array, data frame or sparse matrix of shape (rows, features).
            y: A label for each row.
            sample_weight: How many times each row counts.
            sample_groups: The rows' groups, for a splitter such as `GroupKFold`.
        """
        X, y = self._start_fit(X, y)
        check_classification_targets(y)
        repeats = inputs.sample_weights(sample_weight, len(y))
        classes = np.unique(y[repeats > 0])
        indicators = (y[:, None] == classes).astype(np.float64)
        weights = self._class_weights(classes, repeats @ indicators)
        if np.count_nonzero(weights) < 2:
            raise ValueError(
                "y needs two classes or more, but has at most one class with any "
                f"weight: {classes[weights > 0].tolist()}"
            )
        binary = classes.size == 2
        family = families.Logistic() if binary else families.Multinomial()
        settings = self._settings(family)
        if settings.positive and not binary:
            raise ValueError(
                f"positive=True needs two classes, got {classes.size}: the signs of "
                "softmax coefficients mean nothing"
            )
        self.classes_ = classes
        targets = indicators[:, 1:] if binary else indicators
        sample = Sample(X, targets, repeats, indicators @ weights)
        self._fit_path(sample, y, settings, sample_groups)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of `classes_[1]`, or with more classes a logit for each."""
        logits = self._predictor(X)
        return logits[:, 0] if logits.shape[1] == 1 else logits

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest label for each row."""
        likeliest = self._logits(X).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability, in the order of `classes_`."""
        return special.softmax(self._logits(X), axis=1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, finite even where that rounds to 0."""
        return special.log_softmax(self._logits(X), axis=1)

    def _logits(self, X: Any) -> np.ndarray:
        logits = self._predictor(X)
        return np.pad(logits, ((0, 0), (1, 0))) if logits.shape[1] == 1 else logits

    def _class_weights(self, classes: np.ndarray, totals: np.ndarray) -> np.ndarray:
        given = {} if self.class_weight is None else self.class_weight
        if isinstance(given, str) and given == "balanced":
            return totals.mean() / totals
        if not isinstance(given, Mapping):
            raise ValueError(
                f"class_weight must be a dict, 'balanced' or None, got {given!r}"
            )
        labels = classes.tolist()
        # A label may be absent from a fold, but then the others all have their weight.
        if (unknown := set(given) - set(labels)) and set(labels) - set(given):
            raise ValueError(
                f"class_weight names {list(unknown)}, but the classes are {labels}"
            )
        weights = [given.get(label, 1.0) for label in labels]
        return np.array([inputs.number("each class_weight", w) for w in weights])
