"""What `SelectionInference` has found of each coefficient, and its table."""

import warnings
from typing import Any

import numpy as np

from jsp._fitting.task import Settings
from jsp._inference import splits, wald
from jsp._inference.limits import Obstacle
from jsp._inference.study import Split, Study
from jsp._inference.testing import Tests
from jsp._tables import features, summary

_RATIOS = {"coefficient": "ratio", "lower": "ratio_lower", "upper": "ratio_upper"}

_SELDOM = "not chosen by a majority of the splits"


class Findings:
    """An estimate, interval and p-value for each coefficient of the fitted model."""

    def __init__(
        self, model: Any, settings: Settings, estimated: np.ndarray, risk: float
    ) -> None:
        self._model, self._settings, self._risk = model, settings, risk
        count, self._names = settings.unit_of.size, model.coef_names_
        self._value, self._lower, self._upper = np.full((3, count), np.nan)
        self._p_of_term, self._p_of_unit = np.ones((2, count))
        self._frequency, self._obstacles = np.zeros(count), np.full(count, None)
        self.chosen = np.isin(model._sources(), model.support_)
        self._estimated, self._tied = estimated, set[int]()
        self._fitted = np.zeros(count, bool)
        self.standard_errors: dict[str, float] = {}
        self.adjusted_for: dict[str, list[str]] = {}

    def add_tests(self, tests: Tests, columns: np.ndarray) -> None:
        """Record one fit's tests, with Bonferroni's correction for unforced units."""
        settings, errors = self._settings, np.full(self._names.size, np.nan)
        optional = np.unique(settings.unit_of[~settings.forced]).size
        for unit, (found, p_value, tied) in tests.items():
            own = self._terms_of(unit)
            is_forced, risk = settings.forced[own[0]], self._risk
            estimates = wald.estimates(found, far_tails=not is_forced)
            if is_forced:
                self._tied.update(tied.tolist())
                self._p_of_term[own] = estimates.p_values
                self._p_of_unit[own] = p_value if own.size > 1 else estimates.p_values
            else:
                risk /= optional * own.size
                p_value = np.minimum(optional * p_value, 1)
                self._p_of_term[own] = self._p_of_unit[own] = p_value
            self._value[own], self._obstacles[own] = estimates.value, found.obstacles
            self._lower[own], self._upper[own] = estimates.interval(risk)
            self._frequency[own] = is_forced or self.chosen[own].any()
            self._fitted[own] = True
            errors[own[found.valid]] = np.sqrt(found.errors.plain.diagonal())
        forced = settings.forced & self._estimated
        pairs = zip(self._names[forced], errors[forced].tolist(), strict=True)
        self.standard_errors = dict(pairs)
        names, sources = features.names(self._model), self._model._sources()
        held = np.unique(sources[np.append(columns, settings.absorbed)]).tolist()
        self.adjusted_for = {
            names[i]: [names[j] for j in held if j != i]
            for i in np.unique(sources[forced]).tolist()
        }

    def add_splits(self, study: Study, drawn: list[Split], count: int) -> None:
        """Test the units that may be listed on the splits. Other units keep p = 1."""
        unit_of, optional = self._settings.unit_of, ~self._settings.forced
        hits = np.zeros(unit_of.max() + 1)
        for split in drawn:
            hits[split.chosen] += 1
        self._frequency[optional] = hits[unit_of[optional]] / count
        wanted = optional & (self.chosen | (hits[unit_of] >= splits.majority(count)))
        for unit, trials in study.trials(drawn, np.unique(unit_of[wanted])).items():
            own = self._terms_of(unit)
            verdict = splits.joined(trials, count, own.size, self._risk)
            self._value[own], self._obstacles[own] = verdict.value, verdict.obstacles
            self._lower[own], self._upper[own] = verdict.lower, verdict.upper
            self._p_of_unit[own] = self._p_of_term[own] = verdict.p_value

    def by_column(self) -> tuple[np.ndarray, np.ndarray]:
        """The p-value and the frequency of each of the user's columns."""
        lasts = np.cumsum(np.bincount(self._model._sources())) - 1
        return self._p_of_unit[lasts], self._frequency[lasts]

    def table(self) -> dict[str, np.ndarray]:
        model = self._model
        table = {
            "column": np.array(features.names(model), object)[model._sources()],
            "term": self._names,
            **summary.places(model),
            "forced": self._settings.forced,
            "coefficient": self._value,
            "lower": self._lower,
            "upper": self._upper,
            "p_value": self._p_of_term,
        }
        if model._ratio:
            with np.errstate(over="ignore"):
                table |= {ratio: np.exp(table[name]) for name, ratio in _RATIOS.items()}
        if self._settings.factors:
            first = self._settings.centred
            table["reference"], table["count"] = summary.levels(model._codings, first)
        table["frequency"], terms = self._frequency, self.listed()
        notes = [each.value if each else "" for each in self._obstacles[terms]]
        notes_or_seldom = np.where(
            np.isinf(self._upper[terms]), _SELDOM, np.array(notes, str)
        )
        listed = {name: values[terms] for name, values in table.items()}
        return summary.as_text(listed) | {"note": notes_or_seldom}

    def warn(self) -> None:
        """Warn of the forced and chosen coefficients that have no interval."""
        terms = self.listed()
        terms = terms[(self._frequency[terms] > 0) | self.chosen[terms]]
        for obstacle in Obstacle:
            if names := self._names[terms[self._obstacles[terms] == obstacle]].tolist():
                named = summary.listed(names)
                message = f"No valid interval for {named} ({obstacle.value})."
                if obstacle is Obstacle.COLLINEAR and self._tied:
                    message += f" The columns involved: {self._tied_columns()}."
                warnings.warn(message, stacklevel=3)

    def _tied_columns(self) -> str:
        sources = np.unique(self._model._sources()[list(self._tied)])
        return summary.listed([features.names(self._model)[i] for i in sources])

    def _terms_of(self, unit: int) -> np.ndarray:
        return np.flatnonzero((self._settings.unit_of == unit) & self._estimated)

    def listed(self) -> np.ndarray:
        """The forced coefficients, and then the others by p-value, unit by unit."""
        forced, p_values = self._settings.forced, self._p_of_unit
        listed = self._fitted | self.chosen | (p_values < self._risk)
        terms = np.flatnonzero(listed & self._estimated)
        keys = (
            self._settings.unit_of * ~forced,
            -self._frequency,
            np.where(forced, -1, p_values),
        )
        return terms[np.lexsort([key[terms] for key in keys])]
