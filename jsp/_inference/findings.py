"""What `SelectionInference` has found of each coefficient, and its table."""

import warnings
from typing import Any

import numpy as np

from jsp._fitting.task import Settings
from jsp._inference import splits, wald
from jsp._inference.limits import Obstacle
from jsp._inference.study import Split, Study
from jsp._inference.testing import Tests
from jsp._tables import features, forms, summary, terms

_RATIOS = {"coefficient": "ratio", "lower": "ratio_lower", "upper": "ratio_upper"}

_SELDOM = "not chosen by a majority of the splits"
_CURVED = "a curve or surface, tested as a whole"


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
        used = settings.unit_of[np.atleast_2d(model.coef_).any(axis=0)]
        self.chosen, own = np.isin(settings.unit_of, used), model._own_sources()
        self.chosen[: own.size] = np.isin(own, model.support_)
        self._estimated, self._tied = estimated, set[int]()
        self._leading = estimated & settings.in_first_parts
        self._fitted = np.zeros(count, bool)
        self._plain = terms.plain(count, model._terms)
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
        forced = settings.forced & self._estimated & self._plain
        pairs = zip(self._names[forced], errors[forced].tolist(), strict=True)
        self.standard_errors = dict(pairs)
        names, sources = features.names(self._model), self._model._sources()
        held = self._model._columns_of(np.append(columns, settings.absorbed)).tolist()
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
        """The p-value and the frequency of each of the user's columns.

        Unless it is forced, a column has the least p-value of the terms that use it.
        """
        lasts = np.cumsum(np.bincount(self._model._own_sources())) - 1
        own = self._p_of_unit[lasts]
        least = own.copy()
        for columns in self._model._ends():
            np.fmin.at(least, columns, self._p_of_unit)
        p_values = np.where(self._settings.forced[lasts], own, least)
        return p_values, self._frequency[lasts]

    def table(self) -> dict[str, np.ndarray]:
        model, rows = self._model, self.listed()
        table = {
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
            table["reference"], table["count"] = summary.levels(model, first)
        table["frequency"] = self._frequency
        names = summary.term_names(features.names(model), model._ends()[:, rows])
        listed = {"column": np.array(names, object)}
        listed |= {name: values[rows] for name, values in table.items()}
        notes = [each.value if each else "" for each in self._obstacles[rows]]
        note = np.where(np.isinf(self._upper[rows]), _SELDOM, np.array(notes, str))
        # One slope would misdescribe a curve. A forced line keeps its own interval.
        bends = ~self._plain[rows]
        whole = bends | np.isin(forms.of(model, rows), forms.BENT) & ~listed["forced"]
        for name in {*_RATIOS, *_RATIOS.values()} & set(listed):
            listed[name][whole] = np.nan
        listed["term"] = np.where(bends, listed["column"] + " (bends)", listed["term"])
        return summary.as_text(listed) | {"note": np.where(whole, _CURVED, note)}

    def warn(self) -> None:
        """Warn of the forced and chosen coefficients that have no interval."""
        rows = self.listed()
        rows = rows[((self._frequency > 0) | self.chosen)[rows] & self._plain[rows]]
        for obstacle in Obstacle:
            if names := self._names[rows[self._obstacles[rows] == obstacle]].tolist():
                named = summary.listed(names)
                message = f"No valid interval for {named} ({obstacle.value})."
                if obstacle is Obstacle.COLLINEAR and self._tied:
                    message += f" The columns involved: {self._tied_columns()}."
                warnings.warn(message, stacklevel=3)

    def _tied_columns(self) -> str:
        sources = self._model._columns_of(list(self._tied))
        return summary.listed([features.names(self._model)[i] for i in sources])

    def _terms_of(self, unit: int) -> np.ndarray:
        """The coefficients that stand for a unit."""
        return np.flatnonzero((self._settings.unit_of == unit) & self._leading)

    def listed(self) -> np.ndarray:
        """The forced coefficients, and then the others by p-value, unit by unit.

        Bends are left out, but for the first of a unit that has nothing else.
        """
        forced, p_values = self._settings.forced, self._p_of_unit
        own = np.arange(forced.size) < self._settings.main_columns
        listed = (self._fitted & own) | self.chosen | (p_values < self._risk)
        shown = self._plain.copy()
        shown[np.unique(self._settings.unit_of, return_index=True)[1]] = True
        rows = np.flatnonzero(listed & self._leading & shown)
        keys = (
            self._settings.unit_of * ~forced,
            -self._frequency,
            np.where(forced, -1, p_values),
        )
        return rows[np.lexsort([key[rows] for key in keys])]
