"""`SparsePolyakOrdinal`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags, check_consistent_length, column_or_1d

from jsp import _families as families
from jsp._fitting.prepared import Coefficients
from jsp._fitting.task import Sample, Task
from jsp._sizing.choice import Choice
from jsp._tables import inputs, outcomes
from jsp.estimators._base import SparsePolyakModel
from jsp.estimators._reading import Reading


class SparsePolyakOrdinal(ClassifierMixin, SparsePolyakModel):
    """Best-subset ordinal regression, which by default also chooses the subset's size.

    The model has proportional odds: P(y ≤ k | x) = σ(cₖ − x·β), with increasing cut
    points c. For each size s it minimises mean −log P(y | x) + alpha ‖θ‖² / 2 over the
    β that use at most s columns, where θ is β for standardised columns.

    y holds integers or ratings such as half stars, or is an ordered category of pandas,
    polars (`Enum`) or Arrow. A level with no rows has probability 0.

    Args:
        n_nonzero_coefs: The most columns in the model; a list of sizes to choose from;
            or None to search for one. A factor or a group counts once.
        alpha: The ridge. "auto" is none, except on terms that separate the levels.
        always_select: Indices, names or a mask of columns that are in every model.
        groups: A label for each column. Columns with one label enter together.
        curves: Let each number enter as a smooth curve, where that pays.
        interactions: Offer every pair of columns as a term, which brings both.
        requires: A dict from a column to the columns that it brings with it.
        positive: Keep coefficients non-negative, except those of `always_select`.
        lower: The least value of a coefficient, in the user's units: one number, one
            for each column, or a dict from some columns.
        upper: The greatest value, likewise.
        missing: "error" refuses missing values in X, "level" makes them a level of a
            factor, and "mean" also imputes numbers.
        weighting: Whether `sample_weight` is a "frequency" or a "sampling" weight.
        criterion: What chooses the size: "ebic", "aic", "bic", "gic" or "cv".
        cv: For "cv": a number of stratified folds (5 by default), a splitter or a list
            of splits.
        scoring: For "cv": a scorer or its name, which sees fractions or an ordered
            category's levels as 0, 1, 2, … None is minus the mean deviance.
        prove: Prove that no model of the chosen size has a lower loss, or else warn.
        time_limit: The seconds that the proof may take.
        n_best: How many models of each size `alternatives_` lists.
        effort: Scales the number of random restarts.
        max_iter: The most rounds of the search from one start.
        random_state: Seeds the restarts.
        verbose: Print a line for each fold and size, and progress on long searches.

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

    # The indices of the levels that have rows. An older pickle uses every level.
    _used: np.ndarray | None = None

    def __init__(
        self,
        n_nonzero_coefs: int | Sequence[int] | None = None,
        *,
        alpha: float | str = "auto",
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
        criterion: str = "ebic",
        cv: Any = None,
        scoring: Any = None,
        prove: bool = False,
        time_limit: float = 60.0,
        n_best: int = 1,
        effort: float = 0.0,
        max_iter: int = 500,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.alpha = alpha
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
        self.criterion = criterion
        self.cv = cv
        self.scoring = scoring
        self.prove = prove
        self.time_limit = time_limit
        self.n_best = n_best
        self.effort = effort
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # The checks' classes have no order.
        return tags

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The likeliest level.

        Args:
            X: Rows with the columns that `fit` saw.
            offset: A known term of each row's linear predictor, as in `fit`.

        Returns:
            One of `classes_` for each row.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        likeliest = self.predict_proba(X, offset).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """Each level's probability.

        Args:
            X: Rows with the columns that `fit` saw.
            offset: A known term of each row's linear predictor, as in `fit`.

        Returns:
            An array of shape (rows, levels), in the order of `classes_`.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        eta = self._predictor(X, offset)[None]
        used = np.arange(len(self.classes_)) if self._used is None else self._used
        family, cuts = self._family(len(used)), self.cut_points_[used[:-1]]
        chances = np.zeros((eta.size, len(self.classes_)))
        chances[:, used] = np.exp(family.log_probabilities(eta, cuts)).T
        return chances

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None
    ) -> float:
        """The accuracy.

        Args:
            X: Rows with the columns that `fit` saw.
            y: Their levels.
            sample_weight: How many times each row counts.
            offset: A known term of each row's linear predictor, as in `fit`.

        Returns:
            The share of the rows whose level is predicted.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        predicted = self.predict(X, self._scored_offset(X, y, offset))
        y = column_or_1d(inputs.complete("y", y))
        check_consistent_length(predicted, y)
        # scikit-learn's own accuracy refuses levels such as half stars.
        weights = inputs.sample_weights(sample_weight, len(y))
        if _is_text(y[0]) != _is_text(predicted[0]):
            raise ValueError(f"y holds {y[0]!r}, but the levels are {self.classes_}")
        return float(np.average(predicted == y, weights=weights))

    def _family(self, levels: int) -> families.Family:
        return families.OrdinalFamily(levels)

    def _task(self, X: Any, y: Any, sample_weight: Any) -> Reading:
        levels, codes = outcomes.ranked(inputs.required(self, y))
        weights, sampled = inputs.weighted(sample_weight, len(codes), self.weighting)
        family = self._family(len(levels))
        X, settings = self._read(X, weights, family, None, tuple(levels.tolist()))
        if (seen := np.unique(codes[weights > 0])).size < 2:
            raise ValueError(
                "y needs two levels or more, but has one class with any weight: "
                f"{levels[seen].tolist()}"
            )
        # Scorers take sorted labels for the order of `predict_proba`, and refuse
        # fractions.
        is_sorted = levels.dtype != object and (levels[1:] > levels[:-1]).all()
        as_they_are = is_sorted and not (
            levels.dtype.kind == "f" and (levels % 1).any()
        )
        self._levels, self._used = levels, seen
        self.classes_ = levels if as_they_are else np.arange(len(levels))
        targets = codes[None].astype(np.float64)
        sample = Sample(X, targets, weights, sampled=sampled)
        return sample, self.classes_[codes], settings

    def _publish(self, choice: Choice, task: Task) -> None:
        super()._publish(choice, task)
        self.classes_ = self._levels

    def _adopt(self, model: Coefficients, y: np.ndarray) -> None:
        super()._adopt(model, y)
        self.cut_points_ = model.free

    def _is_flat(self, y: np.ndarray) -> bool:
        return True


def _is_text(level: Any) -> bool:
    return isinstance(level, str | bytes)
