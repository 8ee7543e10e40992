"""`SparsePolyakCox`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import check_consistent_length

from jsp.estimators import _survival
from jsp.estimators._base import SparsePolyakModel
from jsp.estimators._data import inputs, outcomes
from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting import families
from jsp.estimators._reading import Task
from jsp.estimators._sizing.choice import Choice


class SparsePolyakCox(SparsePolyakModel):
    """Best-subset Cox regression, which by default also chooses the subset's size.

    The hazard is h(t | x) = h₀(t) exp(x·β). For each size s it minimises the mean
    negative log partial likelihood, plus alpha ‖θ‖² / 2, over the β that use at most s
    columns, where θ is β for standardised columns.

    y is a structured array as in scikit-survival, or has two columns: (time, event).
    An event is True or 1 where it was seen, and False or 0 where the row is censored.

    Args:
        n_nonzero_coefs: The most columns in the model; a list of sizes to choose from;
            or None to search for one. A factor or a group counts once.
        ties: The treatment of tied events: "efron" or "breslow".
        alpha: The ridge. "auto" is next to nothing, so that the fit is the usual one.
        always_select: Indices, names or a mask of columns that are in every model.
        groups: A label for each column. Columns with one label enter together.
        positive: Keep coefficients non-negative, except those of `always_select`.
        lower: The least value of a coefficient, in the user's units: one number, one
            for each column, or a dict from some columns.
        upper: The greatest value, likewise.
        missing: "error" refuses missing values in X, and "mean" imputes them.
        criterion: What chooses the size: "ebic", "aic", "bic", "gic" or "cv". The
            criteria's n is the number of events.
        cv: For "cv": a number of folds (5 by default), a splitter or a list of splits.
        scoring: For "cv": a function of (model, X, y), such as `SparsePolyakCox.score`.
            None is the held-out partial likelihood.
        effort: Scales the number of random restarts.
        max_iter: The most solver steps for each size.
        random_state: Seeds the restarts.
        verbose: Print a line for each compilation, fold and size.

    Attributes:
        coef_: The log hazard ratios, of shape (coefficients,).
        unique_times_: The distinct times in y, at which the survival curves are given.
        support_: The indices of the columns of X that are in the model. The other
            attributes are those of `SparsePolyakRegressor`, with an intercept of 0.

    Examples:
        >>> import numpy as np
        >>> from jsp.estimators import SparsePolyakCox
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 20))
        >>> time = rng.exponential(np.exp(X[:, 17] - X[:, 4]))
        >>> y = np.column_stack([np.minimum(time, 2), time < 2])
        >>> SparsePolyakCox().fit(X, y).support_
        array([ 4, 17])
    """

    def __init__(
        self,
        n_nonzero_coefs: int | Sequence[int] | None = None,
        *,
        ties: str = "efron",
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
        self.ties = ties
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

    def predict(self, X: Any) -> np.ndarray:
        """The risk score x·β. The higher it is, the sooner the event.

        Args:
            X: Rows with the columns that `fit` saw.

        Returns:
            A score for each row.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        return self._predictor(X)

    def predict_survival_function(
        self, X: Any, return_array: bool = False
    ) -> np.ndarray:
        """The curves S(t | x) = exp(−H₀(t) exp(x·β)), with Breslow's estimate of H₀.

        Args:
            X: Rows with the columns that `fit` saw.
            return_array: Give the curves' values in place of functions.

        Returns:
            An array with a `SurvivalCurve` for each row, or with `return_array`, their
            values at `unique_times_`, of shape (rows, times).

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        log_hazards = self.predict(X)[:, None] + self._log_baseline
        with np.errstate(over="ignore"):
            values = np.exp(-np.exp(log_hazards))
        if return_array:
            return values
        curves = (_survival.SurvivalCurve(self.unique_times_, row) for row in values)
        return np.fromiter(curves, object, len(values))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance: how often the earlier event has the higher risk.

        An event is compared with each later time, and with rows censored at its own.
        Equal scores count half.

        Args:
            X: Rows with the columns that `fit` saw.
            y: Their times and events, as in `fit`.
            sample_weight: How many times each row counts.

        Returns:
            A share: 0.5 by chance, and 1 at best.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If X or y cannot be read, or no two rows can be compared.
        """
        risk, y = self.predict(X), outcomes.survival(y)
        check_consistent_length(risk, y)
        weights = inputs.sample_weights(sample_weight, len(y))
        return _survival.concordance(y, risk, weights)

    def _task(self, X: Any, y: Any, sample_weight: Any) -> Task:
        family = families.Cox(inputs.option("ties", self.ties, ("efron", "breslow")))
        y = outcomes.survival(inputs.required(self, y))
        repeats = inputs.sample_weights(sample_weight, len(y))
        if not repeats @ y["event"]:
            raise ValueError("y has no events: every row with any weight is censored")
        X, settings = self._read(X, repeats, family, fit_intercept=None)
        one_stratum = np.zeros(len(y))
        targets = np.column_stack([y["time"], y["event"], one_stratum])
        return Sample(X, targets, repeats, np.ones(len(y))), y, settings

    def _publish(
        self, choice: Choice, sample: Sample, y: np.ndarray, settings: Settings
    ) -> None:
        super()._publish(choice, sample, y, settings)
        self.unique_times_, self._log_baseline = _survival.log_baseline_hazard(
            y, self._encoded_predictor(sample.X), sample.repeats
        )
