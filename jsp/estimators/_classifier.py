"""`SparsePolyakClassifier`."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d, validate_data

from jsp import _families as families
from jsp._fitting.task import Sample, Task
from jsp._sizing.choice import Choice
from jsp._tables import inputs, outcomes, spellings, trials
from jsp.estimators._base import SparsePolyakModel
from jsp.estimators._reading import Reading

_CLUSTERED = 20  # With this many rows of trials, each row is taken for a group.
_NO_CHANCE = -1e30  # The logarithm of a probability of 0, kept finite for scorers.


class SparsePolyakClassifier(ClassifierMixin, SparsePolyakModel):
    """Best-subset logistic regression, which by default also chooses the subset's size.

    For each size s it minimises mean −log P(y | x) + alpha ‖θ‖² / 2 over the models
    that use at most s columns, where θ holds the coefficients of standardised columns.
    y has a label for each row. Three or more classes get a softmax model, and share one
    set of columns. For successes out of trials, y has the two columns (successes,
    failures), or holds the shares of successes with the trials as `sample_weight`.

    Args:
        n_nonzero_coefs: The most columns in the model; a list of sizes to choose from;
            or None to search for one. A factor or a group counts once.
        alpha: The ridge. "auto" is none, except on terms that separate the classes.
        fit_intercept: If False, nothing is centred.
        always_select: Indices, names or a mask of columns that are in every model.
        groups: A label for each column. Columns with one label enter together.
        curves: Let each number enter as a smooth curve, where that pays.
        interactions: Offer every pair of columns as a term, which brings both.
        requires: A dict from a column to the columns that it brings with it.
        positive: For two classes: columns may only speak for `classes_[1]`.
        lower: For two classes: the least value of a coefficient, in the user's units.
            One number, one for each column, or a dict from some columns.
        upper: The greatest value, likewise.
        missing: "error" refuses missing values in X, "level" makes them a level of a
            factor, and "mean" also imputes numbers.
        weighting: Whether `sample_weight` is a "frequency" or a "sampling" weight.
        class_weight: A weight for each label in a dict, or "balanced". Class weights
            add no evidence: with them, n is Kish's effective sample size.
        criterion: What chooses the size: "ebic", "aic", "bic", "gic" or "cv".
        cv: For "cv": a number of stratified folds (5 by default), a splitter or a list
            of splits.
        scoring: For "cv": a scorer or its name. None is minus the mean deviance.
        effort: Scales the number of random restarts.
        max_iter: The most rounds of the search from one start.
        random_state: Seeds the restarts.
        prove: Prove that no model of the chosen size has a lower loss, or else warn.
        time_limit: The seconds that the proof may take.
        n_best: How many models of each size `alternatives_` lists.
        verbose: Print a line for each fold and size, and progress on long searches.

    Attributes:
        classes_: The labels, sorted. One whose rows have no weight is listed, and has
            probability 0.
        coef_: Of shape (1, coefficients) for two classes, else (classes, coefficients).
        intercept_: One number for each row of `coef_`.
        support_: The indices of the columns of X that are in the model. The other
            attributes are those of `SparsePolyakRegressor`.

    Examples:
        >>> import numpy as np
        >>> from jsp.estimators import SparsePolyakClassifier
        >>> X = np.random.default_rng(0).normal(size=(100, 20))
        >>> model = SparsePolyakClassifier().fit(X, np.where(X[:, 4] > 0, "up", "down"))
        >>> model.support_, model.predict(np.full((1, 20), 2.0))
        (array([4]), array(['up'], dtype='<U4'))
    """

    _binary_family: ClassVar[families.Family] = families.Logistic()
    # The indices of the classes that were fitted, if others had no weight.
    _used: np.ndarray | None = None

    def __init__(
        self,
        n_nonzero_coefs: int | Sequence[int] | None = None,
        *,
        alpha: float | str = "auto",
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
        criterion: str = "ebic",
        cv: Any = None,
        scoring: Any = None,
        effort: float = 0.0,
        max_iter: int = 500,
        random_state: Any = 0,
        prove: bool = False,
        time_limit: float = 60.0,
        n_best: int = 1,
        verbose: int = 0,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.alpha = alpha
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
        self.criterion = criterion
        self.cv = cv
        self.scoring = scoring
        self.effort = effort
        self.max_iter = max_iter
        self.random_state = random_state
        self.prove = prove
        self.time_limit = time_limit
        self.n_best = n_best
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        bounded = self.lower is not None or self.upper is not None
        tags.classifier_tags.multi_class = not (self.positive or bounded)
        return tags

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """The linear predictor.

        Args:
            X: Rows with the columns that `fit` saw.
            offset: A known term of each row's linear predictor, as in `fit`.

        Returns:
            The log-odds of `classes_[1]`, or with more classes a logit for each.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        logits = self._predictor(X, offset)
        return logits[:, 0] if logits.shape[1] == 1 else logits

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The likeliest class.

        Args:
            X: Rows with the columns that `fit` saw.
            offset: A known term of each row's linear predictor, as in `fit`.

        Returns:
            A label for each row.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        likeliest = self.predict_log_proba(X, offset).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """Each class's probability.

        Args:
            X: Rows with the columns that `fit` saw.
            offset: A known term of each row's linear predictor, as in `fit`.

        Returns:
            An array of shape (rows, classes), in the order of `classes_`.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        return np.exp(self.predict_log_proba(X, offset))

    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The logarithm of `predict_proba`, finite even where that rounds to 0.

        Args:
            X: Rows with the columns that `fit` saw.
            offset: A known term of each row's linear predictor, as in `fit`.

        Returns:
            An array of shape (rows, classes), in the order of `classes_`.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        eta = self._predictor(X, offset).T
        used = np.arange(len(self.classes_)) if self._used is None else self._used
        if self._used is not None:
            eta = eta[used[1:] if len(used) == 2 else used]
        logs = np.full((eta.shape[1], len(self.classes_)), _NO_CHANCE)
        logs[:, used] = self._family(len(used)).log_probabilities(eta, np.zeros(0)).T
        return logs

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None
    ) -> float:
        """The accuracy.

        Args:
            X: Rows with the columns that `fit` saw.
            y: Their labels.
            sample_weight: How many times each row counts.
            offset: A known term of each row's linear predictor, as in `fit`.

        Returns:
            The share of the rows whose label is predicted.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        predicted = self.predict(X, self._scored_offset(X, y, offset))
        if binomial := trials.read(y, sample_weight is not None):
            shares, counts = binomial
            weights = inputs.sample_weights(sample_weight, len(shares))
            right = np.where(predicted == self.classes_[-1], shares, 1 - shares)
            return float(
                np.average(right, weights=weights * (1 if counts is None else counts))
            )
        if self.classes_.dtype.kind in "OSUT":
            known, labels = set(self.classes_.tolist()), column_or_1d(y).tolist()
            y = [each if each in known else spellings.stripped(each) for each in labels]
        return accuracy_score(y, predicted, sample_weight=sample_weight)

    def _family(self, classes: int) -> families.Family:
        return self._binary_family if classes == 2 else families.Multinomial()

    def _task(self, X: Any, y: Any, sample_weight: Any) -> Reading:
        self._used = None
        if shares := trials.read(inputs.complete("y", y), sample_weight is not None):
            return self._binomial_task(X, *shares, sample_weight)
        given = y
        y = validate_data(self, y=inputs.complete("y", y))
        check_classification_targets(y)
        if y.dtype.kind in "OSUT" and not outcomes.is_category(given):
            y = spellings.merged(y)
            spellings.warn_of_doubts("y", np.unique(y).tolist())
        weights, sampled = inputs.weighted(sample_weight, len(y), self.weighting)
        classes = np.unique(y[weights > 0])
        indicators = (y[:, None] == classes).astype(np.float64)
        binary = classes.size == 2
        family = self._family(classes.size)
        intercept = inputs.flag("fit_intercept", self.fit_intercept)
        labels = tuple(classes.tolist())
        X, settings = self._read(X, weights, family, intercept, classes=labels)
        tilts = self._class_weights(classes, weights @ indicators)
        if np.count_nonzero(tilts) < 2:
            raise ValueError(
                "y needs two classes or more, but has at most one class with any "
                f"weight: {classes[tilts > 0].tolist()}"
            )
        if not binary and (settings.positive or settings.lower is not None):
            setting = "positive=True" if settings.positive else "a lower or upper bound"
            raise ValueError(
                f"Only binary classification is supported. {setting} needs two "
                f"classes, got {classes.size}: softmax coefficients are relative"
            )
        self.classes_ = classes
        targets = indicators[:, 1:] if binary else indicators
        emphasis = indicators @ tilts
        sample = Sample(X, targets.T.copy(), weights, emphasis, sampled=sampled)
        return sample, y, settings

    def _binomial_task(
        self, X: Any, shares: np.ndarray, counts: np.ndarray | None, sample_weight: Any
    ) -> Reading:
        if self.class_weight is not None or self.scoring is not None:
            raise ValueError(
                "class_weight and scoring need labels, but y holds successes out of "
                "trials. Give a row to each outcome, with its count as sample_weight"
            )
        if counts is not None:
            sample_weight = counts * inputs.sample_weights(sample_weight, len(shares))
        weights, sampled = inputs.weighted(sample_weight, len(shares), self.weighting)
        family = self._family(2)
        self.classes_ = np.arange(2)
        if lack := family.lacks(shares[None, weights > 0], None):
            raise ValueError(f"y needs successes and failures, but {lack}")
        intercept = inputs.flag("fit_intercept", self.fit_intercept)
        X, settings = self._read(X, weights, family, intercept, classes=(0, 1))
        if sampled:  # The shares' own variance tells how many trials a row is worth.
            mean = np.average(shares, weights=weights)
            variance = np.average((shares - mean) ** 2, weights=weights)
            weights = weights * mean * (1 - mean) / max(variance, np.finfo(float).eps)
        # A row's trials are often dependent, which enough rows can show.
        clustered = sampled or np.count_nonzero(weights) >= _CLUSTERED
        groups = np.arange(shares.size) if clustered else None
        sample = Sample(X, shares[None], weights, groups=groups, trials=True)
        return sample, (shares > 0.5).astype(int), settings

    def _publish(self, choice: Choice, task: Task) -> None:
        """Add the classes without weight, which the engine and scorers never saw."""
        super()._publish(choice, task)
        if task.sample.trials:
            return
        fitted, self.classes_ = self.classes_, np.unique(task.y)
        if fitted.size == self.classes_.size:
            return
        weighted = np.isin(self.classes_, fitted)
        self._used = np.flatnonzero(weighted)
        placed = np.eye(weighted.size)[:, self._used[-len(self.coef_) :]]
        floor = np.where(weighted, 0, _NO_CHANCE)
        self.coef_, self.path_coefs_ = placed @ self.coef_, placed @ self.path_coefs_
        self.intercept_ = self.intercept_ @ placed.T + floor
        self.path_intercepts_ = self.path_intercepts_ @ placed.T + floor

    def _class_weights(self, classes: np.ndarray, totals: np.ndarray) -> np.ndarray:
        given = {} if self.class_weight is None else self.class_weight
        if isinstance(given, str) and given == "balanced":
            return totals.mean() / totals
        if not isinstance(given, Mapping):
            raise ValueError(
                f"class_weight must be a dict, 'balanced' or None, got {given!r}"
            )
        labels = classes.tolist()
        # A fold may lack a label. That is allowed if every label in it has a weight.
        if (unknown := set(given) - set(labels)) and set(labels) - set(given):
            raise ValueError(
                f"class_weight names {list(unknown)}, but the classes are {labels}"
            )
        weights = [given.get(label, 1.0) for label in labels]
        return np.array([inputs.number("each class_weight", w) for w in weights])
