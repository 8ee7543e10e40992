"""From a table and an estimator's parameters to the engine's task."""

import dataclasses
import inspect
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_consistent_length, check_random_state

from jsp._families import Family, Formula
from jsp._fitting.task import Sample, Settings, Task
from jsp._matrices import LazyMatrix, check_samples, in_memory_if_small
from jsp._matrices.lazy import Records
from jsp._tables import encoding, features, inputs, lazy, offering, tables, terms
from jsp._tables.roles import Roles
from jsp.estimators import _routing

Reading = tuple[Sample, np.ndarray, Settings]


def warn_of_frequencies(task: Task, otherwise: str, stacklevel: int) -> None:
    weights = task.sample.sample_weights
    warnings.warn(
        f"The weights are whole numbers, so these {np.count_nonzero(weights)} rows "
        f"count as {weights.sum():.0f} observations. If they are survey weights, "
        f"precisions or exposures, {otherwise}. Say which: "
        "set weighting='frequency' or 'sampling'.",
        stacklevel=stacklevel,
    )


def _absorbed(
    factors: Sequence[np.ndarray], family: Family, free: np.ndarray
) -> np.ndarray:
    """The columns of the widest factor, if it is too wide and can be absorbed.

    Only a forced factor can be so wide. `free` masks the columns that have no bounds.
    """
    widest = max(factors, key=len, default=np.zeros(0, int))
    is_plain = isinstance(family, Formula) and family.smooth and not family.coupled
    fits = is_plain and widest.size >= encoding.MOST_LEVELS and free[widest].all()
    return widest if fits else widest[:0]


class TableReader(BaseEstimator):
    """Reads X, and remembers how. The engine sees only the encoded columns.

    Attributes:
        _codings: How each of the user's columns is read; None if all are numbers.
        _terms: The columns that follow X's own: its curves and pairs. None if none do.
        _library: The library in which `summary` answers.
        _variants: Each column's chromosome, position and alleles, from a .bim file.
    """

    alpha: float | str = "auto"
    always_select: Any
    groups: Any
    curves: bool
    interactions: bool
    requires: Any
    positive: bool
    lower: Any
    upper: Any
    missing: str
    weighting: str
    effort: float
    max_iter: int
    random_state: Any

    # The arguments of `fit` that `_task` takes, beside X, y and the weights.
    _per_row: ClassVar[tuple[str, ...]] = ()

    # These defaults serve a model that was pickled before the attributes existed.
    _codings: list[encoding.Coding] | None = None
    _terms: terms.Terms | None = None
    _library = "pandas"
    _variants: Records | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        tags.input_tags.allow_nan = self.missing == "mean"
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give an older pickle the parameters that it lacks, at their defaults."""
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)

    def _read_task(self, X: Any, y: Any, given: dict[str, Any]) -> Task:
        """The engine's task, from the arguments of `fit`."""
        groups = _routing.row_groups(
            self, given, ("sample_weight", "offset", *self._per_row)
        )
        check_samples(X, y=y, **given)
        own = {name: given.get(name) for name in self._per_row}
        sample, y, settings = self._task(X, y, given.get("sample_weight"), **own)
        if given.get("offset") is not None:
            outputs = settings.family.outputs(sample.y)
            offset = inputs.offsets(given["offset"], len(y), outputs)
            if len(offset) < outputs and settings.family.freedom(outputs) < outputs:
                raise ValueError(
                    f"offset needs a column for each of the {outputs} classes: one "
                    "that they all share changes no probability"
                )
            sample = dataclasses.replace(sample, offset=offset)
        if groups is not None:
            codes = inputs.group_codes(groups, len(y))
            sample = dataclasses.replace(sample, groups=codes)
        if settings.absorbed.size:
            places = np.arange(1.0, settings.absorbed.size + 1)[None]
            codes = np.nan_to_num(sample.X.subset(settings.absorbed).times(places)[0])
            sample = dataclasses.replace(sample, absorbed=codes.astype(int))
        assumed = self.weighting == "auto" and sample.repeats.max() > 1
        return Task(sample, y, settings, groups, given, assumed and not sample.trials)

    def _with_terms(self, task: Task) -> Task:
        """The task with the curves and pairs that were asked for."""
        curved = inputs.flag("curves", self.curves)
        paired = inputs.flag("interactions", self.interactions)
        if not (curved or paired):
            return task
        sample, settings = task.sample, task.settings
        if settings.positive:
            raise ValueError(
                "positive=True makes every effect a rising line, so it cannot go with "
                "curves or interactions. Use lower= for the columns that must rise"
            )
        sources = self._sources()
        self._terms = offering.offered(sample, settings, curved, paired)
        X = terms.expanded(sample.X, self._terms)
        settings = offering.extended(settings, self._terms, sources)
        return task._replace(sample=dataclasses.replace(sample, X=X), settings=settings)

    def _task(self, X: Any, y: Any, sample_weight: Any) -> Reading:
        """The rows, y as splitters and scorers should see it, and the settings."""
        raise NotImplementedError

    def _read(
        self,
        X: Any,
        weights: np.ndarray,
        family: Family,
        fit_intercept: bool | None,
        classes: tuple[Any, ...] | None = None,
    ) -> tuple[Any, Settings]:
        """The encoded X, and the engine's settings.

        `fit_intercept` is None where the family has a baseline of its own.
        """
        self._library, self._terms = tables.library_of(X), None
        self._variants = X._variants if isinstance(X, LazyMatrix) else None
        X = features.opened(self, X, reset=True)
        check_consistent_length(X[0].values if isinstance(X, list) else X, weights)
        roles = Roles.of(self)
        positive = inputs.flag("positive", self.positive)
        has_baseline = fit_intercept is not False
        self._codings = features.learn(
            X, weights, has_baseline, roles.signed(positive), roles.forced
        )
        X = features.matrix(self, X, warn_of_unseen=False)
        unit_of, forced, lower, upper = (role[self._sources()] for role in roles[:4])
        bounded = np.isfinite(lower).any() or np.isfinite(upper).any()
        automatic = isinstance(self.alpha, str) and self.alpha == "auto"
        return in_memory_if_small(X), Settings(
            family=family,
            alpha=None if automatic else inputs.number("alpha", self.alpha),
            intercept=bool(fit_intercept),
            positive=positive,
            unit_of=unit_of,
            forced=forced,
            lower=lower if bounded else None,
            upper=upper if bounded else None,
            effort=inputs.number("effort", self.effort),
            seed=check_random_state(self.random_state).randint(2**31 - 1),
            max_iter=inputs.count("max_iter", self.max_iter, 1),
            factors=(factors := self._factors()),
            absorbed=_absorbed(factors, family, np.isinf(lower) & np.isinf(upper)),
            classes=classes,
            calls=X.calls(),
            hierarchy=roles.hierarchy,
        )

    def _read_again(self, X: Any) -> Any:
        opened = features.opened(self, X, reset=False)
        encoded = features.matrix(self, opened, warn_of_unseen=True)
        if isinstance(X, LazyMatrix):
            encoded = lazy.as_in_fit(self, X, encoded)
        return terms.expanded(encoded, self._terms)

    def _factors(self) -> tuple[np.ndarray, ...]:
        """For each factor, the indices of its indicators."""
        sources, codings = self._sources(), enumerate(self._codings or [])
        return tuple(
            np.flatnonzero(sources == i) for i, own in codings if own["levels"]
        )

    def _levels_in_place_of_references(self) -> list[int]:
        """The first indicator of each factor that has several, and no reference."""
        codings = self._codings or []
        firsts = np.cumsum([0, *encoding.widths(codings)])
        return [
            first
            for first, own in zip(firsts.tolist(), codings, strict=False)
            if len(own["levels"]) > 1 and not own["reference"]
        ]

    def _left_out(self) -> np.ndarray:
        """The coefficients of the columns that were taken for identifiers."""
        kinds = [own["kind"] for own in self._codings or []]
        columns = [i for i, kind in enumerate(kinds) if kind == encoding.LEFT_OUT]
        return np.flatnonzero(np.isin(self._sources(), columns))

    def _sources(self) -> np.ndarray:
        """For each coefficient, its column of X. A pair gives its first."""
        return self._ends()[0]

    def _ends(self) -> np.ndarray:
        """For each coefficient, its two columns of X. Only a pair's differ."""
        return terms.ends(self._own_sources(), self._terms)

    def _own_sources(self) -> np.ndarray:
        """`_sources`, without the curves and pairs. It is sorted."""
        return encoding.sources(self._codings, self.n_features_in_)

    def _columns_of(self, coefficients: np.ndarray) -> np.ndarray:
        """The columns of X that these coefficients use."""
        return np.unique(self._ends()[:, coefficients])
