"""What the estimators share: `fit` reads a task, chooses a model, and publishes it."""

import warnings
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metadata_routing import MetadataRouter
from sklearn.utils.validation import check_is_fitted

from jsp._fitting.prepared import Coefficients, Prepared
from jsp._fitting.task import Task
from jsp._inference import scan
from jsp._inference.effects import dropped_losses
from jsp._matrices import Matrix, check_samples
from jsp._search.selector import SubsetSelector
from jsp._sizing import choice as choosing
from jsp._sizing import folds, tuning, vetting
from jsp._sizing import sizes as sizing
from jsp._sizing.choice import Choice
from jsp._sizing.criteria import CRITERIA
from jsp._sizing.subsets import Subsets, search_on
from jsp._tables import features, inputs, summary, terms
from jsp.estimators import (
    _alternatives,
    _effects,
    _proving,
    _reading,
    _routing,
    _scoring,
    _separated,
)
from jsp.estimators._reading import TableReader
from jsp.estimators._reports import Reports


class SparsePolyakModel(Reports, TableReader):
    """A subclass gives `_task`, and may replace `_choose` or extend `_publish`.

    Attributes:
        _fill: What stands in for a missing value, by the index of its coefficient.
        _notes: For each coefficient that has no finite estimate, why.
        _effects: What `summary` needs of the training data.
        _alternatives: What `alternatives_` lists.
        _spreads: The standard deviation of each coefficient's column.
        _rugs: What `plot_effects` needs of the training data.
        _scan: Each coefficient's −log₁₀ p when tested alone, if X had a PLINK file.
        _ratio: What exp(coefficient) is called, if it has a meaning.
        _had_offset: Whether `fit` was given an offset.
        _held_out: In a fold's model: the held-out X, and the offset of its rows.
    """

    n_nonzero_coefs: Any
    cv: Any
    scoring: Any
    verbose: int

    # These defaults serve an estimator that has no such parameters.
    prove: bool = False
    time_limit: float = 60.0
    n_best: int = 1

    # These defaults serve a model that was pickled before the attributes existed.
    _fill: Mapping[int, float] = MappingProxyType({})
    _notes: Mapping[int, str] = MappingProxyType({})
    _rugs: Mapping[tuple[int, ...], np.ndarray] = MappingProxyType({})
    _effects = _scan = _alternatives = None
    _had_offset = False
    _held_out: tuple[Any, Any] = None, None

    # The splitter asks for `groups`, so the model need not.
    __metadata_request__fit: ClassVar = {"groups": False}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_clone__(self) -> Self:
        if isinstance(self.cv, Iterator):  # A generator of splits cannot be copied.
            self.cv = list(self.cv)
        return super().__sklearn_clone__()

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        sample_groups: Any = None,
        **metadata: Any,
    ) -> Self:
        """Choose the columns and fit their coefficients.

        Args:
            X: A pandas, polars or Arrow table, an array or a sparse matrix, with a row
                for each sample. Text and category columns are factors. Dates and
                durations are numbers of days.
            y: The response, as the class describes it. Nothing in it may be missing.
            sample_weight: Frequencies or sampling weights, as `weighting` says. A
                weight of 0 drops its row.
            offset: A known term of each row's linear predictor. For counts it is the
                logarithm of the exposure, in any unit.
            sample_groups: A label for each row. Rows that share one may be dependent:
                their evidence is clustered, and folds keep them together.
            **metadata: `groups`, which is metadata routing's name for `sample_groups`,
                and whatever the scorer has requested.

        Returns:
            The estimator, fitted.

        Raises:
            ValueError: For data or a parameter that cannot be used, which it names.
        """
        given = {"sample_weight": sample_weight, "offset": offset, **metadata}
        return self._fit(X, y, sample_groups=sample_groups, **given)

    def get_metadata_routing(self) -> MetadataRouter:
        """What `fit` consumes and passes on, for scikit-learn's metadata routing.

        Returns:
            A router. The estimator takes `sample_weight` and `offset` once
            `set_fit_request` asks for them, and takes whatever its splitter `cv` and
            its scorer ask for.
        """
        return _routing.router(self)

    def _fit(self, X: Any, y: Any, **given: Any) -> Self:
        self.__dict__.pop("coef_", None)  # A failed fit must not leave the old model.
        seconds = _proving.seconds_allowed(self.prove, self.time_limit)
        count = inputs.count("n_best", self.n_best, 1)
        linear = self._read_task(X, y, given)
        task = self._with_terms(linear)
        if task is not linear:
            task = task._replace(linear=linear)
        if task.settings.hierarchy is not None and (seconds is not None or count > 1):
            raise ValueError(
                "prove and n_best search plain subsets, so they cannot go with curves, "
                "interactions or requires"
            )
        choice = self._choose(
            task, tuning.prepare(task.sample, task.settings, self._report)
        )
        if task is not linear and choice.prepared.settings.part_of is None:
            task, self._terms = linear, terms.none()  # The linear model has won.
        listed = getattr(self, "n_nonzero_coefs", None) is not None
        choice, gap = _proving.ranked(choice, seconds, count, listed, self._report)
        if not choice.converged:
            warnings.warn(
                "The search stopped before it converged, so a better model may exist. "
                f"Raise max_iter (now {self.max_iter}) or alpha.",
                ConvergenceWarning,
                stacklevel=3,
            )
        if not choice.exhaustive:
            warnings.warn(
                "X has too many columns to try every swap in a model of this size, so "
                "the search went by their slopes alone, and a swap may still help.",
                stacklevel=3,
            )
        self._conclude(choice, task)
        self.optimality_gap_ = float(gap)
        self._question_frequencies(choice, task)
        _separated.warn_of_eventless(self, choice.prepared)
        _separated.warn_of_short_levels(choice.prepared)
        self._forget_unused_terms()
        return self

    def _forget_unused_terms(self, wanted: Any = ()) -> None:
        """Drop the added columns that no model of the path has, unless `wanted`."""
        if self._terms is None:
            return
        assert self._effects is not None
        own, count = self._own_sources().size, self.coef_.shape[-1]
        used: Any = self.path_coefs_.reshape(-1, count).any(axis=0)
        used[:own] = used[self._effects["term"]] = used[list(wanted)] = True
        used[list(self._notes)] = True
        at = np.flatnonzero(used)
        self._terms = terms.kept(self._terms, at[own:] - own, np.arange(own))
        for name in "coef_", "path_coefs_", "ridges_", "_spreads", "_scan":
            if (values := getattr(self, name, None)) is not None:
                setattr(self, name, values[..., at])
        self._effects["term"] = at.searchsorted(self._effects["term"])
        self._fill = {int(at.searchsorted(i)): x for i, x in self._fill.items()}
        self._notes = {int(at.searchsorted(i)): x for i, x in self._notes.items()}

    def _conclude(self, choice: Choice, task: Task) -> None:
        """Publish the choice, with finite coefficients unless the ridge was given."""
        choice, separated = _separated.regularised(choice, self._has_default_ridge())
        self._notes = _separated.notes(self, choice, separated)
        self._publish(choice, task)

    def _question_frequencies(self, choice: Choice, task: Task) -> None:
        """Warn if reading whole weights as sampling weights would drop a column."""
        criterion = self.criterion
        if not task.assumes_frequencies or criterion == "cv" or len(choice.sizes) < 2:
            return
        prepared = choice.prepared
        units = vetting.doubted_if_sampled(prepared, criterion, choice.fit)
        doubted = prepared.units.columns[prepared.units.positions(units)]
        if doubted.size:
            ends = np.unique(self._ends()[:, doubted], axis=1)
            names = summary.term_names(features.names(self), ends)
            _reading.warn_of_frequencies(
                task, f"{summary.listed(names)} would not be chosen", 5
            )

    def _choose(self, task: Task, prepared: Prepared) -> Choice:
        settings, outputs = task.settings, prepared.problem.outputs
        criterion, sizes = self._criterion(), self._sizes(task)
        if criterion == "cv":
            choice = choosing.by_folds(self._folds(task, prepared), sizes, self._report)
        else:
            given = {"cv": self.cv, "scoring": self.scoring}
            if unused := [name for name, value in given.items() if value is not None]:
                warnings.warn(
                    f"Ignoring {' and '.join(unused)}: criterion is {criterion!r}, and "
                    "only criterion='cv' cross-validates.",
                    stacklevel=4,
                )
            choice = choosing.by_criterion(prepared, sizes, criterion, self._report)
        if (
            sizes is None
            and sizing.room(settings, outputs) == choice.size < prepared.units.terms
        ):
            warnings.warn(
                f"The search ended at {choice.size} features, though more may help: "
                f"{sizing.describe_limit(settings, outputs)}.",
                stacklevel=4,
            )
        return choice.polished()

    def _has_default_ridge(self) -> bool:
        return isinstance(self.alpha, str)

    def _criterion(self) -> str:
        return inputs.option("criterion", self.criterion, (*CRITERIA, "cv"))

    def _sizes(self, task: Task) -> list[int] | None:
        """The sizes asked for, less the forced units; None for an automatic search."""
        return sizing.asked(
            "n_nonzero_coefs", self.n_nonzero_coefs, task.settings, task.outputs
        )

    def _selector(
        self, task: Task, prepared: Prepared, alpha: float | None
    ) -> SubsetSelector:
        """How this estimator finds the model of a given size on a part of its rows.

        `alpha` is the ridge that was chosen on all the rows, if there was a choice.
        """
        sizes = self._sizes(task)
        criterion = self._criterion() if sizes is None or len(sizes) > 1 else None
        search = search_on(prepared, self._report, restarts=False)
        return Subsets(prepared, search, criterion, "single_start")

    def _folds(self, task: Task, prepared: Prepared) -> folds.Folds:
        splits = folds.splits(self.cv, task.sample, task.y, task.groups, task.settings)
        scorer = _scoring.held_out_scorer(self, task)
        return folds.Folds(task.sample, prepared, splits, scorer, self._report)

    def _publish(self, choice: Choice, task: Task) -> None:
        """Set the fitted attributes."""
        prepared, fit, settings = choice.prepared, choice.fit, task.settings
        sample, family = prepared.sample, prepared.family
        path = [prepared.in_users_units(each.point) for each in choice.fits]
        coefs, intercepts = zip(
            *(self._shaped(each, task.y) for each in path), strict=True
        )
        self.path_sizes_ = np.array(choice.sizes) + settings.forced_units
        self.path_scores_ = choice.scores
        self.path_losses_ = np.array([each.loss for each in choice.fits])
        self.path_coefs_, self.path_intercepts_ = np.array(coefs), np.array(intercepts)
        by_criterion = self.criterion != "cv"
        self._alternatives = _alternatives.kept(choice, self._ends(), by_criterion)
        self.n_nonzero_coefs_ = choice.size + settings.forced_units
        self.alpha_ = choice.alpha
        self.n_iter_ = np.int64(choice.steps)
        self.n_samples_ = float(sample.repeats.sum())
        eta = prepared.fitted_values(fit.point)
        self.log_likelihood_ = family.log_likelihood(
            eta, fit.point.free, sample.y, sample.sample_weights
        )
        self.__dict__.update(family.learnt(task.outputs))

        model = prepared.in_users_units(fit.point)
        # A curve is dropped with its line, even if only the line is forced.
        first, second = self._ends()
        lines = settings.unit_of[self._own_sources().searchsorted(first)]
        labels = np.where(first == second, lines, settings.unit_of)
        added = dropped_losses(prepared.problem, fit, labels[fit.point.support])
        self._spreads, self._ratio = prepared.moments.scale, family.ratio
        self._had_offset = sample.offset is not None
        self._scan = None if self._variants is None else scan.scores(prepared)
        support = model.support
        added |= dict.fromkeys(settings.unit_of[settings.absorbed].tolist(), np.nan)
        self._effects = {
            "term": support,
            "spread": self._spreads[support],
            "loss_added": np.array([added.get(unit, 0.0) for unit in labels[support]]),
            "forced": settings.forced[support],
        }
        self._adopt(model, task.y)
        self._rugs = _effects.rugs(self, sample)

    def _adopt(self, model: Coefficients, y: np.ndarray) -> None:
        """Set what predicting needs."""
        self.support_ = self._columns_of(model.support)
        self._fill = dict(zip(model.support.tolist(), model.fill.tolist(), strict=True))
        self.coef_, self.intercept_ = self._shaped(model, y)

    def _shaped(self, model: Coefficients, y: np.ndarray) -> tuple[np.ndarray, Any]:
        """`coef_` and `intercept_`, shaped as in scikit-learn's linear models."""
        coef = model.dense(self._sources().size)
        if self._is_flat(y):
            return coef[0], model.intercept[0]
        return coef, model.intercept

    def _is_flat(self, y: np.ndarray) -> bool:
        return y.ndim == 1 and not is_classifier(self)

    def _predictor(self, X: Any, offset: Any = None) -> np.ndarray:
        check_is_fitted(self)
        # A scorer calls `predict` without the offset of the rows that it was given.
        if offset is None and X is self._held_out[0]:
            offset = self._held_out[1]
        eta = self._encoded_predictor(self._read_again(X))
        if offset is None:
            if self._had_offset and _scoring.is_running():
                warnings.warn(
                    "The model was fitted with an offset, but scikit-learn's scorers "
                    "predict with none, so this score is wrong. Use criterion='cv', or "
                    "the estimator's own score, with set_score_request(offset=True).",
                    stacklevel=3,
                )
            return eta
        offset = inputs.offsets(offset, len(eta), eta[0].size).T
        return eta + (offset[:, 0] if eta.ndim == 1 else offset)

    def _encoded_predictor(self, X: Matrix) -> np.ndarray:
        used = np.flatnonzero(np.atleast_2d(self.coef_).any(axis=0))
        fill = np.array([self._fill.get(i, np.nan) for i in used.tolist()])
        X = features.imputed(X.subset(used, float), fill)
        eta = X.times(np.atleast_2d(self.coef_)[:, used]).T
        return (eta if self.coef_.ndim == 2 else eta[:, 0]) + self.intercept_

    def _scored_offset(self, X: Any, y: Any, offset: Any) -> Any:
        """A y that was observed with an offset cannot be scored without one."""
        check_samples(X, y=y, offset=offset)
        if self._had_offset and offset is None and X is not self._held_out[0]:
            warnings.warn(
                "The model was fitted with an offset, but is scored with none. Pass "
                "`offset`. With metadata routing, use set_score_request(offset=True).",
                stacklevel=3,
            )
        return offset

    def _report(self, message: str) -> None:
        if self.verbose:
            print(f"[{type(self).__name__}] {message}", flush=True)
