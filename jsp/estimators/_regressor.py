"""`SparsePolyakRegressor`."""

import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import validate_data

from jsp.estimators._base import SparsePolyakModel
from jsp.estimators._data import inputs
from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting import families
from jsp.estimators._reading import Task
from jsp.estimators._sizing.choice import Choice

_FAMILIES = {
    "gaussian": families.Gaussian,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
    "huber": families.Huber,
}


class SparsePolyakRegressor(RegressorMixin, SparsePolyakModel):
    """Best-subset regression, which by default also chooses the subset's size.

    For each size s it minimises mean ℓ(y, b + Xβ) + alpha ‖θ‖² / 2 over the β that use
    at most s columns, where θ is β for standardised columns. Coefficients come back in
    the user's units. y has shape (rows,) or (rows, outputs). Outputs share one set of
    columns, and are scaled first, so that their units do not matter.

    Args:
        n_nonzero_coefs: The most columns in the model; a list of sizes to choose from;
            or None to search for one. A factor or a group counts once. `always_select`
            counts, and the intercept does not.
        family: "gaussian"; "huber", which is robust to outliers in y; "quantile"; or,
            with a log link, "poisson" for counts and "gamma" for positive amounts.
        alpha: The ridge. "auto" is 0.
        fit_intercept: If False, nothing is centred, and a constant may be chosen.
        always_select: Indices, names or a mask of columns that are in every model, with
            the rest of their groups.
        groups: An integer or a string for each column. Columns with one label enter
            together.
        positive: Keep coefficients non-negative, except those of `always_select`.
        lower: The least value of a coefficient, in the user's units: one number, one
            for each column, or a dict from some columns' names or indices. Bounds must
            include zero, except those of `always_select`.
        upper: The greatest value, likewise.
        missing: "error" refuses missing values in X. "mean" puts the training rows'
            mean in their place, inside each fold, and makes them a level of a factor.
        huber_delta: The residual, in y's units, beyond which the Huber loss is linear.
            None estimates 1.345 standard deviations of the noise, by a few searches.
        quantile: The quantile of y that "quantile" predicts, strictly between 0 and 1.
        criterion: What chooses the size: "ebic", "aic", "bic", "gic" or "cv".
        cv: For "cv": a number of folds (5 by default), a splitter or a list of splits.
        scoring: For "cv": a scorer or its name. None is minus the mean deviance.
        effort: Scales the number of random restarts. More lowers the training loss, but
            not always the held-out error.
        max_iter: The most solver steps for each size. Running out gives a
            `ConvergenceWarning`.
        random_state: Seeds the restarts.
        verbose: Print a line for each compilation, fold and size.

    Attributes:
        coef_: In float64, of shape (coefficients,), or (outputs, coefficients) if y is
            a table. Each column of X has one coefficient, and a factor several.
        coef_names_: A name for each coefficient.
        intercept_: A number, or one for each output.
        support_: The indices of the columns of X that are in the model.
        n_nonzero_coefs_: The size chosen. The model is smaller if no more columns help.
        alpha_: The ridge used.
        huber_delta_: For "huber", the threshold used for each output.
        n_iter_: The steps taken, over all sizes.
        path_sizes_: The sizes tried, in increasing order.
        path_scores_: Their criterion (lower is better) or mean held-out score (higher).
        path_losses_: Their training loss: half the mean deviance of the scaled y, plus
            the ridge.
        path_coefs_: Their `coef_`.
        path_intercepts_: Their `intercept_`.
        n_features_in_: The number of columns of X.
        feature_names_in_: Their names, if X had any.

    Examples:
        >>> import numpy as np
        >>> from jsp.estimators import SparsePolyakRegressor
        >>> X = np.random.default_rng(0).normal(size=(100, 20))
        >>> model = SparsePolyakRegressor().fit(X, 3 * X[:, 4] - 2 * X[:, 17])
        >>> model.support_, model.coef_[model.support_].round(2)
        (array([ 4, 17]), array([ 3., -2.]))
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
        lower: Any = None,
        upper: Any = None,
        missing: str = "error",
        huber_delta: float | None = None,
        quantile: float = 0.5,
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
        self.lower = lower
        self.upper = upper
        self.missing = missing
        self.huber_delta = huber_delta
        self.quantile = quantile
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

    def predict(self, X: Any) -> np.ndarray:
        """The expected y, or under "quantile" that quantile of y.

        Args:
            X: Rows with the columns that `fit` saw.

        Returns:
            A value for each row, or for each row and output.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        return self._family().mean(self._predictor(X))

    def _family(self) -> families.Family:
        if inputs.option("family", self.family, [*_FAMILIES, "quantile"]) in _FAMILIES:
            return _FAMILIES[self.family]()
        if not (isinstance(self.quantile, numbers.Real) and 0 < self.quantile < 1):
            raise ValueError(
                f"quantile must lie strictly between 0 and 1, got {self.quantile!r}"
            )
        return families.Quantile(float(self.quantile))

    def _task(self, X: Any, y: Any, sample_weight: Any) -> Task:
        family, delta = self._family(), self.huber_delta
        if self.family != "quantile" and self.quantile != 0.5:
            warnings.warn(
                f"Ignoring quantile: family is {self.family!r}, not 'quantile'.",
                stacklevel=3,
            )
        if delta is not None:
            delta = inputs.number("huber_delta", delta, positive=True)
        y = validate_data(self, y=inputs.complete("y", y), multi_output=True)
        y = y.toarray() if sparse.issparse(y) else y
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        repeats = inputs.sample_weights(sample_weight, len(y))
        family.check(y[repeats > 0])
        intercept = inputs.flag("fit_intercept", self.fit_intercept)
        X, settings = self._read(X, repeats, family, intercept, huber_delta=delta)
        return Sample(X, y.reshape(len(y), -1), repeats, np.ones(len(y))), y, settings

    def _publish(
        self, choice: Choice, sample: Sample, y: np.ndarray, settings: Settings
    ) -> None:
        super()._publish(choice, sample, y, settings)
        self.__dict__.pop("huber_delta_", None)
        if self.family == "huber":
            self.huber_delta_ = choice.scale
