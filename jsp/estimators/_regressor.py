"""`SparsePolyakRegressor`."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_array

from jsp.estimators._base import SparsePolyakModel
from jsp.estimators._data import inputs
from jsp.estimators._data.task import Sample
from jsp.estimators._fitting import families

_FAMILIES = {
    "gaussian": families.Gaussian(),
    "poisson": families.Poisson(),
    "gamma": families.Gamma(),
    "huber": families.Huber(),
}


class SparsePolyakRegressor(RegressorMixin, SparsePolyakModel):
    """Best-subset regression, which by default also chooses the subset's size.

    Columns are standardised inside, and coefficients come back in their units. Several
    outputs share one set of features.

    Args:
        n_nonzero_coefs: The most features (or groups) in the model, `always_select`
            included; a list of sizes to choose from; or None to search for one.
        family: "gaussian", "huber" (robust to outliers in y), or, with a log link,
            "poisson" (counts) or "gamma" (positive amounts).
        alpha: Adds alpha ‖θ‖² / 2 to the mean loss, where θ are the coefficients of the
            standardised columns. "auto" is 0.
        fit_intercept: Without an intercept, nothing is centred.
        always_select: Indices, names or a mask of columns that are in every model.
        groups: A label for each column. Columns with one label enter together.
        positive: Keep coefficients non-negative, except those of `always_select`.
        huber_delta: The residual, in y's units, beyond which the Huber loss is linear.
            None estimates 1.345 standard deviations of the noise.
        criterion: What chooses the size: "ebic", "aic", "bic", "gic" or "cv".
        cv: For "cv": a number of folds (5 by default), a splitter or a list of splits.
        scoring: For "cv": a scorer or its name. None is minus the mean deviance.
        effort: Scales the number of random restarts, which lower the training loss.
        max_iter: The most solver steps for each size.
        random_state: Seeds the restarts.
        verbose: Print a line for each fold and size.

    Attributes:
        coef_: Of shape (features,), or (outputs, features) if y is a table.
        intercept_: A number, or one for each output.
        support_: The indices of the features in the model.
        n_nonzero_coefs_: The size chosen.
        alpha_: The ridge used.
        huber_delta_: For "huber", the threshold used for each output.
        n_iter_: The steps taken, over all sizes.
        path_sizes_: The sizes tried, in increasing order.
        path_scores_: Their criterion (lower is better) or mean held-out score (higher).
        path_losses_: Their training loss with its ridge, on standardised data.
        path_coefs_: Their `coef_`.
        path_intercepts_: Their `intercept_`.
    """

    def __init__(
        self,
        n_nonzero_coefs: int | Sequence[int] | None = None,
        *,
        family: str = "gaussian",
        alpha: float | str = "auto",
        fit_intercept: bool = True,
        always_select: Any = None,
        groups: Any = None,
        positive: bool = False,
        huber_delta: float | None = None,
        criterion: str = "ebic",
        cv: Any = None,
        scoring: Any = None,
        effort: float = 0.25,
        max_iter: int = 500,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.family = family
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.always_select = always_select
        self.groups = groups
        self.positive = positive
        self.huber_delta = huber_delta
        self.criterion = criterion
        self.cv = cv
        self.scoring = scoring
        self.effort = effort
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self.family in ("poisson", "gamma")
        return tags

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, sample_groups: Any = None
    ) -> Self:
        """Choose the features and fit their coefficients.

        Args:
            X: An array, data frame or sparse matrix of shape (rows, features).
            y: Of shape (rows,) or (rows, outputs).
            sample_weight: How many times each row counts.
            sample_groups: The rows' groups, for a splitter such as `GroupKFold`.
        """
        family = _FAMILIES[inputs.option("family", self.family, _FAMILIES)]
        delta = self.huber_delta
        if delta is not None:
            delta = inputs.number("huber_delta", delta, positive=True)
        X, y = self._start_fit(X, y, multi_output=True)
        y = y.toarray() if sparse.issparse(y) else y
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        repeats = inputs.sample_weights(sample_weight, len(y))
        family.check(y[repeats > 0])
        sample = Sample(X, y.reshape(len(y), -1), repeats, np.ones(len(y)))
        fitter = self._fit_path(sample, y, self._settings(family, delta), sample_groups)
        self.__dict__.pop("huber_delta_", None)
        if self.family == "huber":
            self.huber_delta_ = fitter.scale
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The expected y for each row."""
        return _FAMILIES[self.family].mean(self._predictor(X))
