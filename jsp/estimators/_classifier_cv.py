"""`SparsePolyakClassifierCV`."""

from collections.abc import Mapping, Sequence
from typing import Any

from jsp.estimators._classifier import SparsePolyakClassifier
from jsp.estimators._cv import GridModel


class SparsePolyakClassifierCV(GridModel, SparsePolyakClassifier):
    """Sparse logistic regression for prediction, with size and ridge cross-validated.

    It is `SparsePolyakRegressorCV` with the loss −log P(y | x) of
    `SparsePolyakClassifier`: softmax for three or more classes, which share columns.

    Args:
        sizes: The numbers of columns to try, as in `SparsePolyakRegressorCV`.
        alphas: The ridges to try. By default they run up to about 1: from 4/n, or from
            about 0.00002 if there are twice as many rows as columns.
        cv: A number of stratified folds, a splitter or a list of splits.
        scoring: A scorer or its name. None is minus the mean deviance.
        rule: "min" takes the least held-out error. "1se" takes the smallest size that
            comes within one standard error of it.
        fit_intercept: As in `SparsePolyakClassifier`, and so are the next ones.
        always_select: Indices, names or a mask of columns that are in every model.
        groups: A label for each column. Columns with one label enter together.
        curves: Let each number enter as a smooth curve, where that pays.
        interactions: Offer every pair of columns as a term, which brings both.
        requires: A dict from a column to the columns that it brings with it.
        positive: For two classes: columns may only speak for `classes_[1]`.
        lower: For two classes: the least value of a coefficient, in the user's units.
        upper: The greatest value, likewise.
        missing: "error", "level" for gaps in factors, or "mean" to impute in each fold.
        weighting: Whether `sample_weight` is a "frequency" or a "sampling" weight.
        class_weight: A weight for each label in a dict, or "balanced".
        effort: Has no effect: it lets the two classifiers take the same settings.
        max_iter: The most steps for each size.
        random_state: Has no effect, since nothing is random.
        verbose: Print a line for each fold.

    Attributes:
        classes_: The labels, sorted.
        coef_: As in `SparsePolyakClassifier`, whose other attributes it has too.
        n_nonzero_coefs_: The size chosen.
        alpha_: The ridge chosen.
        support_: The indices of the columns of X that are in the model.
        cv_scores_: The mean held-out scores, as (sizes, alphas). It comes with
            `cv_standard_errors_`, `fold_scores_`, `sizes_`, `alphas_` and `ridges_`, as
            in `SparsePolyakRegressorCV`.

    Examples:
        >>> import numpy as np
        >>> from jsp.estimators import SparsePolyakClassifierCV
        >>> X = np.random.default_rng(0).normal(size=(100, 200))
        >>> y = np.where(X[:, 4] > X[:, 17], "up", "down")
        >>> model = SparsePolyakClassifierCV().fit(X, y)
        >>> print(model.coef_.argmax(), model.coef_.argmin(), model.score(X, y) > 0.95)
        4 17 True
    """

    def __init__(
        self,
        *,
        sizes: int | Sequence[int] | None = None,
        alphas: float | Sequence[float] | None = None,
        cv: Any = 5,
        scoring: Any = None,
        rule: str = "min",
        fit_intercept: bool = True,
        always_select: Any = None,
        groups: Any = None,
        curves: bool = False,
        interactions: bool = False,
        requires: Mapping[Any, Any] | None = None,
        positive: bool = False,
        lower: Any = None,
        upper: Any = None,
        missing: str = "error",
        weighting: str = "auto",
        class_weight: Mapping[Any, float] | str | None = None,
        effort: float = 0.0,
        max_iter: int = 500,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.sizes = sizes
        self.alphas = alphas
        self.cv = cv
        self.scoring = scoring
        self.rule = rule
        self.fit_intercept = fit_intercept
        self.always_select = always_select
        self.groups = groups
        self.curves = curves
        self.interactions = interactions
        self.requires = requires
        self.positive = positive
        self.lower = lower
        self.upper = upper
        self.missing = missing
        self.weighting = weighting
        self.class_weight = class_weight
        self.effort = effort
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose
