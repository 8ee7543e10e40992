"""`SparsePolyakRegressor`."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import validate_data

from jsp._families import REGRESSIONS
from jsp._fitting.task import Sample, Task
from jsp._sizing.choice import Choice
from jsp._tables import inputs
from jsp.estimators._base import SparsePolyakModel
from jsp.estimators._reading import Reading

# Families that other libraries name, and the estimator that fits each.
_ELSEWHERE = dict.fromkeys(
    ["bernoulli", "binomial", "logistic", "multinomial"], "SparsePolyakClassifier"
) | {"cox": "SparsePolyakCox", "ordinal": "SparsePolyakOrdinal"}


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
            with a log link, "poisson" or "negative_binomial" for counts, "gamma" for
            positive amounts, and "tweedie" for amounts that are often zero.
        alpha: The ridge. "auto" is none, except on terms that have no finite estimate,
            and a weak one on surfaces.
        fit_intercept: If False, nothing is centred, and a constant may be chosen.
        always_select: Indices, names or a mask of columns that are in every model, with
            the rest of their groups.
        groups: An integer or a string for each column. Columns with one label enter
            together.
        curves: Let each number enter as a line or as a smooth curve, which pays for its
            extra freedom. Either counts once. A column with bounds stays a line.
        interactions: Offer every pair of columns that have no bounds. A pair counts
            once, and brings its two main effects. With `curves` it may be a surface.
        requires: A dict from a column to the columns that it brings with it, by name or
            index, such as `{"a:b": ["a", "b"]}`.
        positive: Keep coefficients non-negative, except those of `always_select`.
        lower: The least value of a coefficient, in the user's units: one number, one
            for each column, or a dict from some columns' names or indices. Bounds must
            include zero, except those of `always_select`.
        upper: The greatest value, likewise.
        missing: "error" refuses missing values in X. "level" makes them a level of a
            factor, and refuses missing numbers. "mean" also imputes numbers with the
            training rows' mean, inside each fold.
        weighting: How `sample_weight` is read. A "frequency" repeats its row. A
            "sampling" weight, such as a survey weight, a precision or an exposure, only
            compares rows, and its scale means nothing. "auto" takes whole numbers for
            frequencies, and any others for sampling weights.
        huber_delta: The residual, in y's units, beyond which the Huber loss is linear.
            None estimates 1.345 standard deviations of the noise, by a few searches.
        quantile: The quantile of y that "quantile" predicts, strictly between 0 and 1.
        power: For "tweedie": the variance grows as the mean to this power, strictly
            between 1 and 2.
        criterion: What chooses the size: "ebic", "aic", "bic", "gic" or "cv".
        cv: For "cv": a number of folds (5 by default), a splitter or a list of splits.
        scoring: For "cv": a scorer or its name. None is minus the mean deviance.
        effort: Scales the number of random restarts. More lowers the training loss, but
            not always the held-out error.
        max_iter: The most rounds of the search from one start. Running out gives a
            `ConvergenceWarning`.
        random_state: Seeds the restarts.
        prove: Go on by branch and bound until no model of the chosen size can have a
            loss that is lower by 0.01%, as in `jsp.best_subset`. A better model that
            turns up replaces the search's. A gap left open gives a warning.
        time_limit: The seconds that the proof may take.
        n_best: How many models of each size `alternatives_` lists.
        verbose: Print a line for each fold and size, and progress on long searches.

    Attributes:
        coef_: In float64, of shape (coefficients,), or (outputs, coefficients) if y is
            a table. Each column of X has one coefficient, and a factor several.
            Those of any curves and pairs follow.
        coef_names_: A name for each coefficient.
        intercept_: A number, or one for each output.
        support_: The indices of the columns of X that are in the model.
        n_nonzero_coefs_: The size chosen. The model is smaller if no more columns help.
        alpha_: The ridge on every coefficient.
        separated_: The names of the coefficients that have no finite estimate, as for
            a level whose counts are all 0. `alpha="auto"` gives those a ridge.
        huber_delta_: For "huber", the threshold used for each output.
        dispersion_: For "negative_binomial", the a of greatest likelihood in the
            variance μ + a μ².
        n_samples_: The number of training rows, each as often as its frequency.
        log_likelihood_: The chosen model's. NaN for "huber", "quantile" and "tweedie".
        reference_levels_: For each factor, the level from which the others differ.
        level_counts_: For each factor, the training rows in each level.
        optimality_gap_: No model of the chosen size has a loss that is lower by more
            than this share. Without `prove` it is infinite.
        alternatives_: A table of the best models of each size, with their criteria.
        n_iter_: The rounds taken, over all sizes.
        path_sizes_: The sizes tried, in increasing order.
        path_scores_: At each, the best criterion (lower is better) or mean held-out
            score (higher).
        path_losses_: At each, the lowest training loss found: half the mean deviance of
            the scaled y, plus the ridge.
        path_coefs_: The `coef_` of the models of lowest loss. Those prefer wide
            factors, which the choice charges for, so `coef_` may not be among them.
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
        criterion: str = "ebic",
        cv: Any = None,
        scoring: Any = None,
        effort: float = 0.25,
        max_iter: int = 500,
        random_state: Any = 0,
        prove: bool = False,
        time_limit: float = 60.0,
        n_best: int = 1,
        verbose: int = 0,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.family = family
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
        self.huber_delta = huber_delta
        self.quantile = quantile
        self.power = power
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
        tags.target_tags.multi_output = True
        kind = REGRESSIONS.get(self.family) if isinstance(self.family, str) else None
        tags.target_tags.positive_only = kind is not None and kind.nonnegative
        return tags

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The expected y, or under "quantile" that quantile of y.

        Args:
            X: Rows with the columns that `fit` saw.
            offset: A known term of each row's linear predictor, as in `fit`. Without
                one, a model of counts predicts the rate for one unit of exposure.

        Returns:
            A value for each row, or for each row and output.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        return self._family().mean(self._predictor(X, offset))

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None
    ) -> float:
        """The coefficient of determination R², averaged over the outputs.

        Args:
            X: Rows with the columns that `fit` saw.
            y: Their responses.
            sample_weight: How many times each row counts.
            offset: A known term of each row's linear predictor, as in `fit`.

        Returns:
            1 at best, and 0 for predicting the mean.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        predicted = self.predict(X, self._scored_offset(X, y, offset))
        return r2_score(y, predicted, sample_weight=sample_weight)

    def _family(self) -> Any:
        if isinstance(self.family, str) and (other := _ELSEWHERE.get(self.family)):
            raise ValueError(f"family={self.family!r} is no regression: use {other}")
        kind = REGRESSIONS[inputs.option("family", self.family, REGRESSIONS)]
        return kind.configured(kind.option and getattr(self, kind.option))

    def _task(self, X: Any, y: Any, sample_weight: Any) -> Reading:
        family = self._family()
        self._check_other_options(family.name)
        y = validate_data(self, y=inputs.complete("y", y), multi_output=True)
        y = y.toarray() if sparse.issparse(y) else y
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        weights, sampled = inputs.weighted(sample_weight, len(y), self.weighting)
        used = y[weights > 0]
        if not (admitted := family.admits(used)).all():
            raise ValueError(
                f"family={family.name!r} needs {family.requirement}, but y holds "
                f"{used[~admitted].min():g}"
            )
        intercept = inputs.flag("fit_intercept", self.fit_intercept)
        X, settings = self._read(X, weights, family, intercept)
        targets = y.reshape(len(y), -1).T.copy()
        return Sample(X, targets, weights, sampled=sampled), y, settings

    def _check_other_options(self, name: str) -> None:
        """Check the other families' options, and warn that any set one is ignored."""
        defaults = inspect.signature(SparsePolyakRegressor).parameters
        for kind in REGRESSIONS.values():
            if kind.option is None or kind.name == name:
                continue
            kind.configured(value := getattr(self, kind.option))
            if defaults[kind.option].default not in (None, value):
                warnings.warn(
                    f"Ignoring {kind.option}: family is {name!r}, not {kind.name!r}.",
                    stacklevel=6,
                )

    def _publish(self, choice: Choice, task: Task) -> None:
        for stale in "huber_delta_", "dispersion_":  # An earlier fit may have set one.
            self.__dict__.pop(stale, None)
        super()._publish(choice, task)
