"""`SelectionInference`."""

import numbers
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.utils import Tags, check_random_state, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.validation import check_is_fitted

from jsp._fitting.task import Task
from jsp._inference import full_model, observations
from jsp._inference.findings import Findings
from jsp._inference.study import Study
from jsp._sizing import tuning
from jsp._sizing.choice import Choice
from jsp._tables import inputs, summary
from jsp.estimators import _forest, _reading, _routing
from jsp.estimators._base import SparsePolyakModel

# Above this mean, reading whole weights as repeats narrows the intervals by a tenth.
_DOUBTFUL = 1.2


class SelectionInference(MetaEstimatorMixin, BaseEstimator):
    """Intervals and p-values that stay valid although the columns were selected.

    Where the rows allow it, every column is tested in one fit on all the columns.
    Otherwise a column in the estimator's `always_select` is estimated beside those that
    predict y and those that predict the column itself, which is double selection
    (Belloni, Chernozhukov and Hansen, 2014). Any other is then chosen on half of the
    rows and tested on the other half, over many splits (Meinshausen, Meier and
    Bühlmann, 2009). Those two methods assume that few columns matter.

    A forced column's interval and p-value are its own. Those of the others hold for all
    of them at once, and a factor, a group, a curve or a pair is tested whole. Rows, or
    their groups, must be independent. The errors are robust to unequal variances and
    overdispersion. The estimator's ridge and bounds do not shape the estimates.

    Args:
        estimator: A regressor of one output, of any family but "quantile"; a classifier
            of two classes; or a Cox model, all from `jsp.estimators`. It chooses its
            size once, on all rows, and any half takes up to five columns more. With a
            size that is given, or cross-validated, those five are not tested.
        level: The intervals' coverage, strictly between 0 and 1.
        n_splits: The number of splits of a wide table. More leave less to chance.
        random_state: Seeds the splits.

    Attributes:
        estimator_: A clone of the estimator, fitted on all rows.
        p_values_: For each column of X, that of the whole column, factor or group.
            With `interactions`, an unforced column has the least of its terms'.
        frequencies_: For each column of X, the share of splits that chose it. With no
            splits, 1 if the estimator did.
        adjusted_for_: For each forced column, by name, the other columns in its fit.
        standard_errors_: For each forced term, by name, the usual robust or clustered
            error (HC0 or CR0). The intervals add corrections for small samples.
        n_features_in_: The number of columns of X.
        feature_names_in_: Their names, if X had any.

    Examples:
        >>> import numpy as np
        >>> from jsp.estimators import SelectionInference, SparsePolyakRegressor
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 30))
        >>> y = 0.5 * X[:, 0] - X[:, 17] + rng.normal(size=200)
        >>> model = SparsePolyakRegressor(always_select=[0])
        >>> inference = SelectionInference(model, n_splits=10).fit(X, y)
        >>> np.flatnonzero(inference.p_values_ < 0.05)
        array([ 0, 17])
    """

    __metadata_request__fit: ClassVar = {"groups": True, "sample_groups": True}
    _jumps = None  # This default serves an inference that was pickled without them.

    def __init__(
        self,
        estimator: Any,
        *,
        level: float = 0.95,
        n_splits: int = 50,
        random_state: Any = 0,
    ) -> None:
        self.estimator = estimator
        self.level = level
        self.n_splits = n_splits
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags, tags.target_tags.required = inner.input_tags, True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_table")

    def fit(self, X: Any, y: Any, **fit_params: Any) -> Self:
        """Select the columns, and test them.

        It warns of each coefficient that can have no valid interval, as under
        separation. The summary then holds NaN, and the reason.

        Args:
            X: As for the estimator.
            y: As for the estimator.
            **fit_params: `sample_weight`, `offset` and `strata`, as for the estimator.
                `groups` or `sample_groups`, a label for each row: rows with one label
                may be dependent, and stay in one half.

        Returns:
            The inference, fitted.

        Raises:
            TypeError: If the estimator is not one of `jsp.estimators`.
            ValueError: For a family that is not covered, for too few rows, events or
                groups, and for data or a parameter that cannot be used.
        """
        for stale in "_table", "feature_names_in_":
            self.__dict__.pop(stale, None)
        count = self._checked_splits()
        rng = check_random_state(self.random_state)
        model: Any = clone(self.estimator)
        own = {
            k: fit_params.pop(k) for k in ("groups", "sample_groups") if k in fit_params
        }
        task = model._read_task(X, y, _routing.for_estimator(self, fit_params) | own)
        task = model._with_terms(task)
        observations.check_family(task)
        rows = observations.observed(task)
        observations.check_size(rows, 1)
        prepared = tuning.prepare(task.sample, task.settings, model._report)
        choice = model._choose(task, prepared)
        model._conclude(choice, task)
        rows = rows._replace(settings=tuning.settings_of(choice.prepared))

        findings = self._findings(model, rows, choice, count, rng)
        weights = task.sample.take().repeats
        if (
            task.assumes_frequencies
            and task.groups is None
            and weights.mean() > _DOUBTFUL
        ):
            _reading.warn_of_frequencies(task, "these intervals are too narrow", 3)
        self.estimator_, self.n_features_in_ = model, model.n_features_in_
        if hasattr(model, "feature_names_in_"):
            self.feature_names_in_ = model.feature_names_in_
        self.adjusted_for_ = findings.adjusted_for
        self.p_values_, self.frequencies_ = findings.by_column()
        self.standard_errors_ = findings.standard_errors
        table = findings.table()
        findings.warn()
        self._jumps = _forest.jumps(rows.sample.X, findings.listed())
        model._forget_unused_terms(findings.listed())
        self._table, self._level = table, self.level
        return self

    def summary(self) -> Any:
        """A table of the forced columns, and then of the others by p-value.

        If the table was split, a column is listed only if the estimator chose it on all
        rows, or it is significant.

        Returns:
            A row for each coefficient, in a table of the library that X came from.

            - `column`, `term`: the column of X, and the coefficient's name.
            - `chromosome`, `position`, `allele`: as in the base summary.
            - `forced`: whether the column is in `always_select`.
            - `coefficient`: in the user's units. After splits, it is the median over
              the halves on which it was tested.
            - `lower`, `upper`: its interval. After splits, that is unbounded unless a
              majority chose the column.
            - `p_value`: a forced term's own. Otherwise that of the whole column, factor
              or group, adjusted for multiplicity.
            - `ratio`, `ratio_lower`, `ratio_upper`: their exponentials, only where
              those are ratios of odds, hazards, rates or means.
            - `reference`, `count`: only if X has factors, as in the base summary.
            - `frequency`: as in `frequencies_`.
            - `note`: why an interval is unbounded or NaN, and otherwise "".

        Raises:
            NotFittedError: Before `fit`.
        """
        check_is_fitted(self)
        table = {name: values.copy() for name, values in self._table.items()}
        return summary.in_library(table, self.estimator_._library)

    def plot_forest(
        self, *, per: Mapping[str, float] | None = None, ax: Any = None
    ) -> Any:
        """Draw the summary's intervals, as ratios if it has them.

        A number's effect is drawn for one standard deviation of it, and its label says
        so. A column of two values gets the step between them, and a variant one allele.
        Terms with no interval are listed under the plot. Of more than 30 terms, it
        draws the forced, chosen and significant ones.

        Args:
            per: Other units for some columns, such as `{"age": 10}`.
            ax: The matplotlib axes to draw on; new ones by default.

        Returns:
            The axes. A line parts the forced terms from the chosen ones.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If no column was forced or chosen, or `per` names one that is
                not a number in the summary.
        """
        check_is_fitted(self)
        return _forest.draw(self, per, ax)

    def get_metadata_routing(self) -> MetadataRouter:
        """What `fit` consumes and passes on, for scikit-learn's metadata routing.

        Returns:
            A router that takes `groups`, and whatever the estimator's `fit` asks for.
        """
        to_fit = MethodMapping().add(caller="fit", callee="fit")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(estimator=self.estimator, method_mapping=to_fit)

    def _findings(
        self, model: Any, rows: Task, choice: Choice, count: int, rng: Any
    ) -> Findings:
        # A sign constraint gives every level a coefficient. Tests need a reference.
        estimated = np.ones(rows.settings.forced.size, bool)
        if rows.settings.centred:
            estimated[model._levels_in_place_of_references()] = False
        estimated[model._left_out()] = estimated[rows.settings.absorbed] = False
        findings = Findings(model, rows.settings, estimated, 1 - self.level)
        columns = np.flatnonzero(estimated)
        tests = full_model.tests(rows.sample, rows.settings, columns, findings.chosen)
        if tests is not None:
            findings.add_tests(tests, columns)
            return findings
        observations.check_size(rows, 2)
        study = Study(model, observations.spelt_out(rows), choice, estimated)
        findings.add_tests(*study.forced())
        findings.add_splits(study, study.splits(count, rng), count)
        return findings

    def _checked_splits(self) -> int:
        if not isinstance(self.estimator, SparsePolyakModel):
            raise TypeError(
                "SelectionInference needs an estimator of jsp.estimators, such as "
                f"SparsePolyakRegressor(), got {type(self.estimator).__name__}"
            )
        if not (isinstance(self.level, numbers.Real) and 0 < self.level < 1):
            raise ValueError(
                f"level must lie strictly between 0 and 1, as 0.95, got {self.level!r}"
            )
        return inputs.count("n_splits", self.n_splits, 1)
