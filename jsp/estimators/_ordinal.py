"""`SparsePolyakOrdinal`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from jsp.estimators._base import SparsePolyakModel
from jsp.estimators._data import inputs, outcomes
from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting import families
from jsp.estimators._fitting.fitter import Fit
from jsp.estimators._reading import Task
from jsp.estimators._sizing.choice import Choice


class SparsePolyakOrdinal(ClassifierMixin, SparsePolyakModel):
    """Best-subset ordinal regression, which by default also chooses the subset's size.

    The model has proportional odds: P(y ≤ k | x) = σ(cₖ − x·β), with increasing cut
    points c. For each size s it minimises mean −log P(y | x) + alpha ‖θ‖² / 2 over the
    β that use at most s columns, where θ is β for standardised columns.

    y holds integers, or is an ordered category of pandas, polars (`Enum`) or Arrow.

    Args:
        n_nonzero_coefs: The most columns in the model; a list of sizes to choose from;
            or None to search for one. A factor or a group counts once.
        alpha: The ridge. "auto" is next to nothing, so that the fit is the usual one.
        always_select: Indices, names or a mask of columns that are in every model.
        groups: A label for each column. Columns with one label enter together.
        positive: Keep coefficients non-negative, except those of `always_select`.
        lower: The least value of a coefficient, in the user's units: one number, one
            for each column, or a dict from some columns.
        upper: The greatest value, likewise.
        missing: "error" refuses missing values in X, and "mean" imputes them.
        criterion: What chooses the size: "ebic", "aic", "bic", "gic" or "cv".
        cv: For "cv": a number of stratified folds (5 by default), a splitter or a list
            of splits.
        scoring: For "cv": a scorer or its name, which sees an ordered category's levels
            as 0, 1, 2, … None is minus the mean deviance.
        effort: Scales the number of random restarts.
        max_iter: The most solver steps for each size.
        random_state: Seeds the restarts.
        verbose: Print a line for each compilation, fold and size.

    Attributes:
        classes_: The levels from the lowest up, a category's unused ones included.
        coef_: Of shape (coefficients,). A positive one speaks for higher levels.
        cut_points_: c, with one entry fewer than `classes_`.
        support_: The indices of the columns of X that are in the model. The other
            attributes are those of `SparsePolyakRegressor`, with an intercept of 0.

    Examples:
        >>> import numpy as np
        >>> from jsp.estimators import SparsePolyakOrdinal
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 20))
        >>> stars = 1 + np.digitize(3 * X[:, 4] + rng.logistic(size=200), [-2, 0, 2])
        >>> model = SparsePolyakOrdinal().fit(X, stars)
        >>> model.support_, model.classes_
        (array([4]), array([1, 2, 3, 4]))
    """

    def __init__(
        self,
        n_nonzero_coefs: int | Sequence[int] | None = None,
        *,
        alpha: float | str = "auto",
        always_select: Any = None,
        groups: Any = None,
        positive: bool = False,
        lower: Any = None,
        upper: Any = None,
        missing: str = "error",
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
        self.always_select = always_select
        self.groups = groups
        self.positive = positive
        self.lower = lower
        self.upper = upper
        self.missing = missing
        self.criterion = criterion
        self.cv = cv
        self.scoring = scoring
        self.effort = effort
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # On classes that have no order.
        return tags

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest level.

        Args:
            X: Rows with the columns that `fit` saw.

        Returns:
            One of `classes_` for each row.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each level's probability.

        Args:
            X: Rows with the columns that `fit` saw.

        Returns:
            An array of shape (rows, levels), in the order of `classes_`.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        predictor = self._predictor(X)[:, None]
        cuts = np.concatenate([[-np.inf], self.cut_points_, [np.inf]])
        # σ(b) − σ(a) as a product, which does not cancel in the upper tail.
        below = special.expit(cuts[1:] - predictor)
        return below * special.expit(predictor - cuts[:-1]) * -np.expm1(-np.diff(cuts))

    def _task(self, X: Any, y: Any, sample_weight: Any) -> Task:
        levels, codes = outcomes.ranked(inputs.required(self, y))
        repeats = inputs.sample_weights(sample_weight, len(codes))
        labels, family = tuple(levels.tolist()), families.Ordinal(len(levels))
        X, settings = self._read(X, repeats, family, None, classes=labels)
        if (seen := np.unique(codes[repeats > 0])).size < 2:
            raise ValueError(
                "y needs two levels or more, but has one class with any weight: "
                f"{levels[seen].tolist()}"
            )
        # Scorers take sorted labels for the order of `predict_proba`.
        is_sorted = levels.dtype != object and (levels[1:] > levels[:-1]).all()
        self._levels = levels
        self.classes_ = levels if is_sorted else np.arange(len(levels))
        targets = codes[:, None].astype(np.float64)
        sample = Sample(X, targets, repeats, np.ones(len(codes)))
        return sample, self.classes_[codes], settings

    def _publish(
        self, choice: Choice, sample: Sample, y: np.ndarray, settings: Settings
    ) -> None:
        super()._publish(choice, sample, y, settings)
        self.classes_ = self._levels

    def _adopt(self, fit: Fit, y: np.ndarray) -> None:
        super()._adopt(fit, y)
        self.cut_points_ = fit.cuts

    def _is_flat(self, y: np.ndarray) -> bool:
        return True
