"""`SparsePolyakCox`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import check_consistent_length
from sklearn.utils.validation import check_is_fitted

from jsp._families import CoxFamily
from jsp._fitting.task import Sample, Task
from jsp._sizing.choice import Choice
from jsp._tables import inputs, outcomes
from jsp.estimators import _strata, _survival
from jsp.estimators._base import SparsePolyakModel
from jsp.estimators._concordance import concordance
from jsp.estimators._reading import Reading


class SparsePolyakCox(SparsePolyakModel):
    """Best-subset Cox regression, which by default also chooses the subset's size.

    The hazard is h(t | x) = h₀(t) exp(x·β). For each size s it minimises the mean
    negative log partial likelihood, plus alpha ‖θ‖² / 2, over the β that use at most s
    columns, where θ is β for standardised columns.

    y is a structured array as in scikit-survival, or has two columns: (time, event).
    An event is True or 1 where it was seen, and False or 0 where the row is censored.
    With three columns, (start, stop, event), a row is at risk only in (start, stop]:
    that is for delayed entry, and for covariates that change.

    Args:
        n_nonzero_coefs: The most columns in the model; a list of sizes to choose from;
            or None to search for one. A factor or a group counts once.
        ties: The treatment of tied events: "efron" or "breslow".
        alpha: The ridge. "auto" is none, except on terms that have no finite estimate.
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
        criterion: What chooses the size: "ebic", "aic", "bic", "gic" or "cv". The
            criteria's n is the number of events.
        cv: For "cv": a number of folds (5 by default), a splitter or a list of splits.
        scoring: For "cv": a function of (model, X, y), such as `SparsePolyakCox.score`.
            None is the held-out partial likelihood.
        prove: Prove that no model of the chosen size has a lower loss, or else warn.
        time_limit: The seconds that the proof may take.
        n_best: How many models of each size `alternatives_` lists.
        effort: Scales the number of random restarts.
        max_iter: The most rounds of the search from one start.
        random_state: Seeds the restarts.
        verbose: Print a line for each fold and size, and progress on long searches.

    Attributes:
        coef_: The log hazard ratios, of shape (coefficients,).
        unique_times_: The distinct times in y, at which the survival curves are given.
        strata_: The names of the strata, or None if `fit` was given none.
        n_events_: The number of events, each as often as its frequency.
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

    _per_row: ClassVar = ("strata",)
    _held_out_y: np.ndarray  # In a fold's model, the family's y of the test rows.

    # These defaults serve a model that was pickled before there were strata.
    _stratum_labels: Sequence[_strata.Label] = ((),)
    _stratum_names: list[Any] | None = None
    _baseline_places: np.ndarray | None = None

    def __init__(
        self,
        n_nonzero_coefs: int | Sequence[int] | None = None,
        *,
        ties: str = "efron",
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
        self.ties = ties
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

    @property
    def strata_(self) -> np.ndarray | None:
        """The names of the strata, or None if `fit` was given none."""
        check_is_fitted(self)
        names = [_strata.name(label) for label in self._stratum_labels]
        return np.array(names, object) if self._stratum_labels[0] else None

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        strata: Any = None,
        offset: Any = None,
        sample_groups: Any = None,
        **metadata: Any,
    ) -> Self:
        """Choose the columns, and fit their coefficients and the baseline hazards.

        Args:
            X: A pandas, polars or Arrow table, an array or a sparse matrix, with a row
                for each sample. Text and category columns are factors.
            y: (time, event) or (start, stop, event), as the class describes it.
            sample_weight: Frequencies or sampling weights, as `weighting` says. Under
                Efron's rule, a repeated event is tied with its copies.
            strata: A label for each row, or several columns of labels. Each stratum has
                its own baseline hazard, and all share the coefficients.
            offset: A known term of each row's risk score.
            sample_groups: A label for each row. Rows that share one may be dependent,
                so give the subjects, if each has several rows.
            **metadata: `groups`, which is metadata routing's name for `sample_groups`,
                and whatever the scorer has requested.

        Returns:
            The estimator, fitted.

        Raises:
            ValueError: For data or a parameter that cannot be used, which it names.
        """
        given = {"sample_weight": sample_weight, "strata": strata, "offset": offset}
        return self._fit(X, y, sample_groups=sample_groups, **given, **metadata)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The risk score x·β. Within a stratum, the higher it is, the sooner the event.

        Args:
            X: Rows with the columns that `fit` saw.
            offset: A known term of each row's score, as in `fit`.

        Returns:
            A score for each row.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns differ, or hold values that cannot be read.
        """
        return self._predictor(X, offset)

    def predict_cumulative_hazard_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        strata: Any = None,
        offset: Any = None,
    ) -> np.ndarray:
        """The curves H(t | x) = H₀(t) exp(x·β), with Breslow's estimate of H₀.

        Args:
            X: Rows with the columns that `fit` saw.
            return_array: Give the curves' values in place of functions.
            strata: Each row's stratum, or one for all, if `fit` was given strata.
            offset: A known term of each row's score, as in `fit`.

        Returns:
            An array with a `HazardCurve` for each row, or with `return_array`, their
            values at `unique_times_`, of shape (rows, times).

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If X cannot be read, or a row's stratum is absent or new.
        """
        return _as_array(self._hazards(X, strata, offset), return_array)

    def predict_survival_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        strata: Any = None,
        offset: Any = None,
    ) -> np.ndarray:
        """The curves S(t | x) = exp(−H₀(t) exp(x·β)), with Breslow's estimate of H₀.

        Args:
            X: Rows with the columns that `fit` saw.
            return_array: Give the curves' values in place of functions.
            strata: Each row's stratum, or one for all, if `fit` was given strata.
            offset: A known term of each row's score, as in `fit`.

        Returns:
            An array with a `SurvivalCurve` for each row, or with `return_array`, their
            values at `unique_times_`, of shape (rows, times).

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If X cannot be read, or a row's stratum is absent or new.
        """
        curves = map(_survival.RowSurvival, self._hazards(X, strata, offset))
        return _as_array(list(curves), return_array)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        strata: Any = None,
    ) -> float:
        """Harrell's concordance: how often the earlier event has the higher risk.

        An event is compared with each row of its stratum that is then at risk, and ends
        later or is censored at that time. Equal scores count half.

        Args:
            X: Rows with the columns that `fit` saw.
            y: Their times and events, as in `fit`.
            sample_weight: How many times each row counts.
            offset: A known term of each row's score, as in `fit`.
            strata: The rows' strata. They may be others than `fit` saw.

        Returns:
            A share: 0.5 by chance, and 1 at best.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If X or y cannot be read, or no two rows can be compared.
        """
        risk = self.predict(X, self._scored_offset(X, y, offset))
        y = outcomes.survival(y)
        check_consistent_length(risk, y)
        weights = inputs.sample_weights(sample_weight, len(y))
        if strata is None and X is self._held_out[0]:
            strata = self._held_out_y[2]
        elif strata is None and self._stratum_labels[0]:
            warnings.warn(
                "The model was fitted with strata, but is scored with none, so rows of "
                "different strata are compared. Pass `strata`, under metadata routing "
                "after set_score_request(strata=True).",
                stacklevel=2,
            )
        return concordance(y, risk, weights, _strata.read(strata, len(y))[1])

    def _hazards(self, X: Any, strata: Any, offset: Any) -> list[_survival.RowHazard]:
        risk = self.predict(X, offset)
        if self._held_out[0] is not None:
            raise ValueError(
                "scoring sees only a fold's risk scores, and no baseline hazard. To "
                "score curves, search with scikit-learn's GridSearchCV"
            )
        known = list(self._stratum_labels), self._stratum_names
        codes = _strata.among(*known, strata, len(risk))
        times, places = self.unique_times_, self._baseline_places
        places = np.arange(len(times)) if places is None else places
        baselines = {
            code: _survival.baseline(places, self._log_baseline, code, times)
            for code in np.unique(codes).tolist()
        }
        rows = zip(codes.tolist(), risk.tolist(), strict=True)
        return [_survival.RowHazard(times, baselines[code], own) for code, own in rows]

    def _task(self, X: Any, y: Any, sample_weight: Any, strata: Any = None) -> Reading:
        ties = inputs.option("ties", self.ties, ("efron", "breslow"))
        y = outcomes.survival(inputs.required(self, y))
        weights, sampled = inputs.weighted(sample_weight, len(y), self.weighting)
        if not weights @ y["event"]:
            raise ValueError("y has no events: every row with any weight is censored")
        family = CoxFamily(ties, sampled)
        X, settings = self._read(X, weights, family, fit_intercept=None)
        labels, codes = _strata.read(strata, len(y))
        # A stratum whose rows all have no weight is as unknown as if they were dropped.
        used = np.unique(codes[weights > 0])
        self._stratum_labels = [labels[i] for i in used]
        self._stratum_names = _strata.names_of(strata)
        entry = y["entry"] if len(y.dtype) == 3 else np.full(len(y), -np.inf)
        targets = np.array([y["time"], y["event"], np.searchsorted(used, codes), entry])
        return Sample(X, targets, weights, sampled=sampled), y, settings

    def _publish(self, choice: Choice, task: Task) -> None:
        super()._publish(choice, task)
        sample = task.sample.take()
        risk = self._encoded_predictor(sample.X)
        risk = risk if sample.offset is None else risk + sample.offset[0]
        self.n_events_ = float(sample.repeats @ sample.y[1])
        self.unique_times_ = np.unique(sample.y[0])
        self._baseline_places, self._log_baseline = _survival.log_baselines(
            sample.y, risk, sample.sample_weights, self.unique_times_
        )


def _as_array(curves: list[Any], values: bool) -> np.ndarray:
    """An array of the curves, or with `values` a table with a row for each curve."""
    if not values:
        return np.fromiter(curves, object, len(curves))
    row = np.dtype((float, curves[0].x.shape))
    return np.fromiter((curve.y for curve in curves), row, len(curves))
