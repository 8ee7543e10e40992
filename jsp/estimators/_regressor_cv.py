"""`SparsePolyakRegressorCV`."""

from collections.abc import Mapping, Sequence
from typing import Any

from jsp.estimators._cv import GridModel
from jsp.estimators._regressor import SparsePolyakRegressor


class SparsePolyakRegressorCV(GridModel, SparsePolyakRegressor):
    """Sparse regression for prediction, with its size and ridge cross-validated.

    Backward elimination under a ridge ranks the columns. For each size s and each alpha
    the model minimises mean ℓ(y, b + Xβ) + alpha Σⱼ wⱼ θⱼ² / 2 on the first s of them,
    where θ is β for standardised columns. The weights wⱼ have a harmonic mean of 1, and
    shrink the weaker columns more. Each fold ranks, scales and imputes for itself.

    Args:
        sizes: The numbers of columns to try. By default they run from 0 to 2 n^¾, and
            on towards n while the score clearly gains. A factor or a group
            counts once, and `always_select` counts. Curves and pairs end at 25 terms.
        alphas: The ridges to try. By default there are eight, from 0.001 to 3 times the
            loss's curvature, and also 0 if there are twice as many rows as columns.
        cv: A number of folds, a splitter or a list of splits.
        scoring: A scorer or its name. None is minus the mean deviance.
        rule: "min" takes the least held-out error. "1se" takes the smallest size that
            comes within one standard error of it.
        family: As in `SparsePolyakRegressor`, and so are the next ones.
        fit_intercept: If False, nothing is centred.
        always_select: Indices, names or a mask of columns that are in every model.
        groups: A label for each column. Columns with one label enter together.
        curves: Let each number enter as a smooth curve, where that pays.
        interactions: Offer every pair of columns as a term, which brings both.
        requires: A dict from a column to the columns that it brings with it.
        positive: Keep coefficients non-negative, except those of `always_select`.
        lower: The least value of a coefficient, in the user's units.
        upper: The greatest value, likewise.
        missing: "error", "level" for gaps in factors, or "mean" to impute in each fold.
        weighting: Whether `sample_weight` is a "frequency" or a "sampling" weight.
        huber_delta: The Huber threshold. None estimates it once, from all rows.
        quantile: The quantile of y that "quantile" predicts.
        power: For "tweedie", the power of the mean in the variance.
        effort: Has no effect: it lets the two regressors take the same settings.
        max_iter: The most steps for each size.
        random_state: Has no effect, since nothing is random.
        verbose: Print a line for each fold.

    Attributes:
        n_nonzero_coefs_: The size chosen.
        alpha_: The ridge chosen.
        ridges_: alpha wⱼ for each coefficient of the chosen columns, and else 0.
        support_: The indices of the columns of X that are in the model.
        coef_: As in `SparsePolyakRegressor`, whose other attributes it has too. The
            `path_` attributes are those of `alpha_`.
        sizes_: The sizes tried, in increasing order.
        alphas_: The ridges tried, in increasing order.
        cv_scores_: The mean held-out scores, as (sizes, alphas). Higher is better.
        cv_standard_errors_: Their standard errors over the folds.
        fold_scores_: The scores themselves, as (folds, sizes, alphas).

    Examples:
        >>> import numpy as np
        >>> from jsp.estimators import SparsePolyakRegressorCV
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 200))
        >>> y = 3 * X[:, 4] - 2 * X[:, 17] + rng.normal(size=100)
        >>> SparsePolyakRegressorCV(rule="1se").fit(X, y).support_
        array([ 4, 17])
    """

    def __init__(
        self,
        *,
        sizes: int | Sequence[int] | None = None,
        alphas: float | Sequence[float] | None = None,
        cv: Any = 5,
        scoring: Any = None,
        rule: str = "min",
        family: str = "gaussian",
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
        huber_delta: float | None = None,
        quantile: float = 0.5,
        power: float = 1.5,
        effort: float = 0.25,
        max_iter: int = 500,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.sizes = sizes
        self.alphas = alphas
        self.cv = cv
        self.scoring = scoring
        self.rule = rule
        self.family = family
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
        self.huber_delta = huber_delta
        self.quantile = quantile
        self.power = power
        self.effort = effort
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose
