"""What the estimators share: `fit` reads a task, chooses a model, and publishes it."""

import dataclasses
import warnings
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metadata_routing import MetadataRouter
from sklearn.utils.validation import check_is_fitted

from jsp._compile import announcing
from jsp.estimators import _routing, _scoring
from jsp.estimators._data import features, inputs
from jsp.estimators._data.task import MAX_PARAMETERS, Sample, Settings
from jsp.estimators._fitting.fitter import Fit
from jsp.estimators._reading import TableReader
from jsp.estimators._reports import Reports
from jsp.estimators._sizing import folds
from jsp.estimators._sizing.choice import Choice, choose
from jsp.estimators._sizing.sizes import CRITERIA


class SparsePolyakModel(Reports, TableReader):
    """A subclass gives `_task`, and may replace `_choose` or extend `_publish`.

    Attributes:
        _fill: What stands in for a missing value, by the index of its coefficient.
        _effects: What `summary` needs of the training data.
    """

    n_nonzero_coefs: Any
    alpha: float | str
    cv: Any
    scoring: Any
    verbose: int

    # These hold for a model that was pickled before they existed.
    _fill: Mapping[int, float] = MappingProxyType({})
    _effects = None

    # The splitter asks for `groups`, so the model need not.
    __metadata_request__fit: ClassVar = {"groups": False}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        sample_groups: Any = None,
        **metadata: Any,
    ) -> Self:
        """Choose the columns and fit their coefficients.

        Args:
            X: A pandas, polars or Arrow table, an array or a sparse matrix, with a row
                for each sample. Text and category columns are factors. Dates and
                durations are numbers of days.
            y: The response, as the class describes it. Nothing in it may be missing.
            sample_weight: How many times each row counts: 2 repeats it, and 0 drops it.
                The criteria take the sum for n, so divide survey weights by their mean.
                Weights with a mean below 1 are scaled up to a mean of 1.
            sample_groups: The rows' groups, for a splitter such as `GroupKFold`.
            **metadata: `groups`, which is metadata routing's name for `sample_groups`.

        Returns:
            The estimator, fitted.

        Raises:
            ValueError: For data or a parameter that cannot be used, which it names.
        """
        self.__dict__.pop("coef_", None)  # A failed fit must not leave the old model.
        sample_groups = _routing.row_groups(self, sample_groups, metadata)
        sample, y, settings = self._task(X, y, sample_weight)
        with announcing(bool(self.verbose)):
            choice = self._choose(sample, y, settings, sample_groups)
        if not choice.converged:
            warnings.warn(
                "The search stopped before it converged, so a better model may exist. "
                f"Raise max_iter (now {self.max_iter}) or alpha.",
                ConvergenceWarning,
                stacklevel=2,
            )
        self._publish(choice, sample, y, settings)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """What `fit` consumes and passes on, for scikit-learn's metadata routing.

        Returns:
            A router. The estimator takes `sample_weight` once `set_fit_request` asks
            for it, and takes `groups` whenever its splitter `cv` does.
        """
        return _routing.router(self)

    def _choose(
        self, sample: Sample, y: np.ndarray, settings: Settings, sample_groups: Any
    ) -> Choice:
        criterion = inputs.option("criterion", self.criterion, (*CRITERIA, "cv"))
        settings, outputs = (
            self._with_ridge(settings),
            settings.family.outputs(sample.y),
        )
        sizes = inputs.sizes(self.n_nonzero_coefs, settings, outputs)
        splits = scorer = None
        given = {"cv": self.cv, "scoring": self.scoring, "sample_groups": sample_groups}
        if criterion == "cv":
            splits = self._splits(sample, y, sample_groups)
            scorer = self._scorer(sample, y)
        elif unused := [name for name, value in given.items() if value is not None]:
            warnings.warn(
                f"Ignoring {' and '.join(unused)}: criterion is {criterion!r}, and "
                "only criterion='cv' cross-validates.",
                stacklevel=3,
            )
        choice = choose(
            sample, settings, sizes, criterion, splits, scorer, self._report
        )
        size = choice.sizes[choice.best] - settings.forced_units
        room = settings.room(outputs)
        if sizes is None and size == room < settings.unit_of.max():
            warnings.warn(
                f"The search ended at {size} features, though more may help: a model "
                f"holds {MAX_PARAMETERS} coefficients, and each feature counts as the "
                f"widest factor or group, which has {settings.widest * outputs}.",
                stacklevel=3,
            )
        return choice

    def _with_ridge(self, settings: Settings) -> Settings:
        if isinstance(self.alpha, str) and self.alpha == "auto":
            return settings
        return dataclasses.replace(settings, alpha=inputs.number("alpha", self.alpha))

    def _splits(self, sample: Sample, y: np.ndarray, sample_groups: Any) -> Any:
        return folds.splits(self.cv, sample, y, sample_groups, is_classifier(self))

    def _scorer(self, sample: Sample, y: np.ndarray) -> _scoring.Scorer | None:
        return _scoring.held_out_scorer(self, sample, y)

    def _publish(
        self, choice: Choice, sample: Sample, y: np.ndarray, settings: Settings
    ) -> None:
        """Set the fitted attributes."""
        fits, terms = choice.fits, choice.fit.support
        coefs, intercepts = zip(*(self._shaped(fit, y) for fit in fits), strict=True)
        self.path_sizes_, self.path_scores_ = choice.sizes, choice.scores
        self.path_losses_ = np.array([fit.loss for fit in fits])
        self.path_coefs_, self.path_intercepts_ = np.array(coefs), np.array(intercepts)
        self.n_nonzero_coefs_ = int(choice.sizes[choice.best])
        self.alpha_ = choice.alpha
        self.n_iter_ = np.int64(sum(fit.steps for fit in fits))
        added = choice.dropped_losses()
        self._effects = {
            "term": terms,
            "spread": choice.spread[terms],
            "loss_added": np.array([added[unit] for unit in settings.unit_of[terms]]),
        }
        self._adopt(choice.fit, y)

    def _adopt(self, fit: Fit, y: np.ndarray) -> None:
        """Set what predicting needs."""
        self.support_ = np.unique(self._sources()[fit.support])
        self._fill = dict(zip(fit.support.tolist(), fit.fill.tolist(), strict=True))
        self.coef_, self.intercept_ = self._shaped(fit, y)

    def _shaped(self, fit: Fit, y: np.ndarray) -> tuple[np.ndarray, Any]:
        """`coef_` and `intercept_`, shaped as in scikit-learn's linear models."""
        coef = fit.dense_coef(self._sources().size)
        if self._is_flat(y):
            return coef[0], fit.intercept[0]
        return coef, fit.intercept

    def _is_flat(self, y: np.ndarray) -> bool:
        return y.ndim == 1 and not is_classifier(self)

    def _predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._encoded_predictor(self._read_again(X))

    def _encoded_predictor(self, X: Any) -> np.ndarray:
        used = np.flatnonzero(np.atleast_2d(self.coef_).any(axis=0))
        fill = np.array([self._fill.get(i, np.nan) for i in used.tolist()])
        X = features.imputed(X[:, used], fill)
        return X @ self.coef_[..., used].T + self.intercept_

    def _report(self, message: str) -> None:
        if self.verbose:
            print(f"[{type(self).__name__}] {message}", flush=True)
