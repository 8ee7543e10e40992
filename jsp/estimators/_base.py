"""What the regressor and the classifier share: fitting a path, and picking from it."""

import copy
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import check_scoring
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from jsp.estimators._data import inputs
from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting.families import Family
from jsp.estimators._fitting.fitter import Fit, Fitter
from jsp.estimators._sizing import folds as _folds
from jsp.estimators._sizing import sizes as _sizes


class SparsePolyakModel(BaseEstimator):
    n_nonzero_coefs: Any
    alpha: float | str
    fit_intercept: bool
    always_select: Any
    groups: Any
    positive: bool
    criterion: str
    cv: Any
    scoring: Any
    effort: float
    max_iter: int
    random_state: Any
    verbose: int

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def plot_path(self, *, output: int = 0, ax: Any = None) -> Any:
        """Draw the coefficients against the size, and mark the size chosen.

        Args:
            output: The row of `coef_` to draw, if there are several.
            ax: The matplotlib axes to draw on and return; new ones by default.
        """
        check_is_fitted(self)
        from jsp import plots  # Needs an extra of its own.

        d = self.n_features_in_
        names = getattr(self, "feature_names_in_", [f"x{i}" for i in range(d)])
        coefs = self.path_coefs_.reshape(self.path_sizes_.size, -1, d)[:, output]
        ax = plots.coefficient_path(self.path_sizes_, coefs, names=names, ax=ax)
        ax.axvline(self.n_nonzero_coefs_, color="0.3", linestyle=":")
        return ax

    def plot_scores(self, *, ax: Any = None) -> Any:
        """Draw the criterion against the size on `ax`, and mark the size chosen."""
        check_is_fitted(self)
        from jsp.plots import pyplot

        ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
        ax.plot(self.path_sizes_, self.path_scores_, ".-")
        ax.axvline(self.n_nonzero_coefs_, color="0.3", linestyle=":")
        label = "held-out score" if self.criterion == "cv" else self.criterion.upper()
        ax.set(xlabel="non-zeros, s", ylabel=label)
        ax.locator_params(axis="x", integer=True)
        return ax

    def _start_fit(self, X: Any, y: Any, **options: Any) -> Any:
        """The checked data. A fit that fails must not leave the old model in place."""
        self.__dict__.pop("coef_", None)
        return inputs.data(self, X, y, **options)

    def _settings(self, family: Family, huber_delta: float | None = None) -> Settings:
        names = getattr(self, "feature_names_in_", None)
        groups = inputs.in_column_order("groups", self.groups, names)
        unit_of = inputs.units(groups, self.n_features_in_)
        automatic = isinstance(self.alpha, str) and self.alpha == "auto"
        return Settings(
            family=family,
            alpha=None if automatic else inputs.number("alpha", self.alpha),
            intercept=inputs.flag("fit_intercept", self.fit_intercept),
            positive=inputs.flag("positive", self.positive),
            unit_of=unit_of,
            forced=inputs.forced(self.always_select, names, unit_of),
            huber_delta=huber_delta,
            effort=inputs.number("effort", self.effort),
            seed=check_random_state(self.random_state).randint(2**31 - 1),
            max_iter=inputs.count("max_iter", self.max_iter, 1),
        )

    def _fit_path(
        self, sample: Sample, y: np.ndarray, settings: Settings, sample_groups: Any
    ) -> Fitter:
        """Set the fitted attributes. `y` is as splitters and scorers should see it."""
        held_out = self._cross_validates(sample_groups)
        sizes = inputs.sizes(self.n_nonzero_coefs, settings, sample.y.shape[1])
        fitter = _sizes.prepare(sample.take(np.arange(len(y))), settings)
        folds = None
        if held_out:
            rows = _folds.splits(self.cv, sample, y, sample_groups, is_classifier(self))
            scorer = self._scorer(sample, y)
            folds = _folds.Folds(sample, fitter, rows, scorer, self._report)

        costs_of = functools.partial(self._costs, fitter, folds)
        if sizes is None:
            costs = _sizes.search(costs_of, _sizes.largest_size(fitter, held_out))
        else:
            costs = dict(zip(sizes, costs_of(sizes), strict=True))
        sizes, best = sorted(costs), _sizes.cheapest(costs)
        fits = list(fitter.fits(sizes))
        if not all(fit.converged for fit in fits) or (folds and not folds.converged):
            warnings.warn(
                "The search stopped before it converged, so a better model may exist. "
                f"Raise max_iter (now {self.max_iter}) or alpha.",
                ConvergenceWarning,
                stacklevel=3,
            )

        coefs, intercepts = zip(*(self._published(fit, y) for fit in fits), strict=True)
        self.path_sizes_ = np.array(sizes) + settings.forced_units
        self.path_scores_ = np.array(
            [-costs[s] if held_out else costs[s] for s in sizes]
        )
        self.path_losses_ = np.array([fit.loss for fit in fits])
        self.path_coefs_, self.path_intercepts_ = np.array(coefs), np.array(intercepts)
        at = sizes.index(best)
        self.coef_, self.intercept_ = coefs[at], intercepts[at]
        self.support_ = fits[at].support
        self.n_nonzero_coefs_ = best + settings.forced_units
        self.alpha_ = fitter.alpha
        self.n_iter_ = np.int64(sum(fit.steps for fit in fits))
        return fitter

    def _cross_validates(self, sample_groups: Any) -> bool:
        inputs.option("criterion", self.criterion, (*_sizes.CRITERIA, "cv"))
        given = {"cv": self.cv, "scoring": self.scoring, "sample_groups": sample_groups}
        unused = [name for name, value in given.items() if value is not None]
        if unused and self.criterion != "cv":
            warnings.warn(
                f"Ignoring {' and '.join(unused)}: criterion is {self.criterion!r}, "
                "and only criterion='cv' cross-validates.",
                stacklevel=4,
            )
        return self.criterion == "cv"

    def _costs(
        self, fitter: Fitter, folds: _folds.Folds | None, sizes: Sequence[int]
    ) -> list[float]:
        if folds is None:
            fits = fitter.fits(sizes)
            scores = (_sizes.information(self.criterion, fitter, fit) for fit in fits)
        else:
            scores = (float(score) for score in folds.mean_scores(sizes))
        costs = []
        for size, score in zip(sizes, scores, strict=True):
            size += fitter.settings.forced_units
            self._report(f"size {size}: {self.criterion} {score:.6g}")
            costs.append(score if folds is None else -score)
        return costs

    def _scorer(
        self, sample: Sample, y: np.ndarray
    ) -> Callable[[Fit, np.ndarray], float] | None:
        if self.scoring is None:
            return None
        if not (isinstance(self.scoring, str) or callable(self.scoring)):
            raise ValueError(
                f"scoring must be one scorer or its name, got {self.scoring!r}"
            )
        scorer, model = check_scoring(self, self.scoring), copy.copy(self)
        model.__dict__.pop("feature_names_in_", None)  # Folds are plain arrays.

        def score(fit: Fit, rows: np.ndarray) -> float:
            model.coef_, model.intercept_ = self._published(fit, y)
            model.support_, weights = fit.support, sample.repeats[rows]
            held_out = model, sample.X[rows], y[rows]
            if np.ptp(weights):
                try:
                    return scorer(*held_out, sample_weight=weights)
                except TypeError as error:
                    if "sample_weight" not in str(error):
                        raise
                warnings.warn(
                    "scoring takes no sample_weight, so held-out rows count equally.",
                    stacklevel=1,
                )
            return scorer(*held_out)

        return score

    def _published(self, fit: Fit, y: np.ndarray) -> tuple[np.ndarray, Any]:
        """`coef_` and `intercept_`, shaped as in scikit-learn's linear models."""
        coef = fit.dense_coef(self.n_features_in_)
        flat = y.ndim == 1 and not is_classifier(self)
        return (coef[0], fit.intercept[0]) if flat else (coef, fit.intercept)

    def _predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = inputs.data(self, X, reset=False)
        used = np.flatnonzero(np.atleast_2d(self.coef_).any(axis=0))
        return X[:, used] @ self.coef_[..., used].T + self.intercept_

    def _report(self, message: str) -> None:
        if self.verbose:
            print(f"[{type(self).__name__}] {message}", flush=True)
