"""From a table and an estimator's parameters to the engine's task."""

import inspect
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_consistent_length, check_random_state

from jsp.estimators._data import encoding, features, inputs, tables
from jsp.estimators._data.roles import Roles
from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting.families import Family

Task = tuple[Sample, np.ndarray, Settings]


class TableReader(BaseEstimator):
    """Reads X, and remembers how. The engine sees only the encoded columns.

    Attributes:
        _codings: How each of the user's columns is read; None if all are numbers.
        _library: The library in which `summary` answers.
    """

    always_select: Any
    groups: Any
    positive: bool
    lower: Any
    upper: Any
    missing: str
    effort: float
    max_iter: int
    random_state: Any

    # These hold for a model that was pickled before they existed.
    _codings: list[encoding.Coding] | None = None
    _library = "pandas"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        tags.input_tags.allow_nan = self.missing == "mean"
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks some parameters, whose defaults do as it did."""
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)

    def _task(self, X: Any, y: Any, sample_weight: Any) -> Task:
        """The rows, y as splitters and scorers should see it, and the settings."""
        raise NotImplementedError

    def _read(
        self,
        X: Any,
        weights: np.ndarray,
        family: Family,
        fit_intercept: bool | None,
        **more_settings: Any,
    ) -> tuple[Any, Settings]:
        """`fit_intercept` is None where the family has a baseline of its own."""
        self._library = tables.library_of(X)
        X = features.opened(self, X, reset=True)
        check_consistent_length(X[0].values if isinstance(X, list) else X, weights)
        roles, positive = Roles.of(self), inputs.flag("positive", self.positive)
        has_baseline = fit_intercept is not False
        self._codings = features.learn(X, weights, has_baseline, roles.signed(positive))
        X = features.matrix(self, X, warn_of_unseen=False)
        unit_of, forced, lower, upper = (role[self._sources()] for role in roles)
        bounded = np.isfinite(lower).any() or np.isfinite(upper).any()
        return X, Settings(
            family=family,
            alpha=None,
            intercept=bool(fit_intercept),
            positive=positive,
            unit_of=unit_of,
            forced=forced,
            lower=lower if bounded else None,
            upper=upper if bounded else None,
            effort=inputs.number("effort", self.effort),
            seed=check_random_state(self.random_state).randint(2**31 - 1),
            max_iter=inputs.count("max_iter", self.max_iter, 1),
            huber_delta=more_settings.pop("huber_delta", None),
            **more_settings,
        )

    def _read_again(self, X: Any) -> Any:
        X = features.opened(self, X, reset=False)
        return features.matrix(self, X, warn_of_unseen=True)

    def _sources(self) -> np.ndarray:
        return encoding.sources(self._codings, self.n_features_in_)
