"""`SparsePolyakCoxCV`."""

from collections.abc import Mapping, Sequence
from typing import Any

from jsp.estimators._cox import SparsePolyakCox
from jsp.estimators._cv import GridModel


class SparsePolyakCoxCV(GridModel, SparsePolyakCox):
    """Sparse Cox regression for prediction, with size and ridge cross-validated.

    It is `SparsePolyakRegressorCV` with the loss of `SparsePolyakCox`, whose y, strata
    and predictions it has too.

    Args:
        sizes: The numbers of columns to try, as in `SparsePolyakRegressorCV`.
        alphas: The ridges to try. By default there are five, from about 2/n up to the
            share of the rows that are events.
        cv: A number of folds, which share the events evenly, a splitter or a list of
            splits. A splitter is given the events as y.
        scoring: A function of (model, X, y), such as `SparsePolyakCox.score`. None is
            what the held-out rows add to the partial likelihood of the others.
        rule: "min" takes the least held-out error. "1se" takes the smallest size that
            comes within one standard error of it.
        ties: As in `SparsePolyakCox`, and so are the next ones.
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
        effort: Has no effect: it lets the two Cox models take the same settings.
        max_iter: The most steps for each size.
        random_state: Has no effect, since nothing is random.
        verbose: Print a line for each fold.

    Attributes:
        coef_: As in `SparsePolyakCox`, whose other attributes it has too.
        n_nonzero_coefs_: The size chosen.
        alpha_: The ridge chosen.
        support_: The indices of the columns of X that are in the model.
        cv_scores_: The mean held-out scores, as (sizes, alphas). It comes with
            `cv_standard_errors_`, `fold_scores_`, `sizes_`, `alphas_` and `ridges_`, as
            in `SparsePolyakRegressorCV`.

    Examples:
        >>> import numpy as np
        >>> from jsp.estimators import SparsePolyakCoxCV
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 200))
        >>> time = rng.exponential(np.exp(X[:, 17] - X[:, 4]))
        >>> y = np.column_stack([np.minimum(time, 2), time < 2])
        >>> model = SparsePolyakCoxCV().fit(X, y)
        >>> print(model.coef_.argmax(), model.coef_.argmin(), model.score(X, y) > 0.75)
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
        ties: str = "efron",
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
        self.ties = ties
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
        self.effort = effort
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose
