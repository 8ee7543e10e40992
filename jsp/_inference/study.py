"""`SelectionInference` on a wide table: repeated splits, and double selection."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jsp._fitting.prepared import Prepared
from jsp._fitting.problem import Fit
from jsp._fitting.task import Task
from jsp._inference import halves, screening, wald
from jsp._inference.overlap import Overlap
from jsp._inference.refit import refit
from jsp._inference.splits import Trial
from jsp._inference.testing import Tests, tested
from jsp._matrices import together
from jsp._search.numpy import Search, outlying
from jsp._sizing import automatic, vetting
from jsp._sizing.choice import Choice
from jsp._sizing.criteria import Criterion
from jsp._sizing.subsets import search_on

# A criterion leaves out whatever it doubts, and a test needs all that may matter. So
# this many units more are taken, if each pays the lower price of BIC.
_RUNNERS_UP = 5
# Many weak confounders add up, so the controls take every unit that predicts a forced
# column at this false discovery rate. Chance predictors of y would shrink the errors.
_LENIENCE = 0.5


class Split(NamedTuple):
    """What one half selected.

    Attributes:
        rest: A mask of the other half's rows.
        chosen: The units to test on the other half.
        held: All the units in the model, with the forced ones and the rivals.
        crowded: The chosen units that have rivals, for none of which there was room.
        columns: The columns of the half's models, with the bends that they took.
    """

    rest: np.ndarray
    chosen: np.ndarray
    held: np.ndarray
    crowded: np.ndarray
    columns: np.ndarray


class Study:
    """One estimator on one table.

    Args:
        model: The estimator, which has read the task.
        task: The task, with a row for each observation.
        choice: The estimator's own choice, made on the rows as they were given.
        estimated: A mask of the columns that the refits may have.
    """

    def __init__(
        self, model: Any, task: Task, choice: Choice, estimated: np.ndarray
    ) -> None:
        self._model, self._task, self._alpha = model, task, choice.alpha
        self._settings, self._estimated = task.settings, estimated
        criterion = model.criterion
        self._by_criterion = criterion != "cv" and model._sizes(task) is None
        self._whole, self._fit, self._size = choice.prepared, choice.fit, choice.size
        if task.sample is not choice.prepared.sample:
            self._whole = Prepared(task.sample, self._settings)
            if self._by_criterion:
                search = self._search(self._whole)
                fit = automatic.best_fit(criterion, self._whole, search)
                self._fit = vetting.vetted(self._whole, criterion, fit)
                self._size = self._fit.size
            else:
                self._fit = self._of_given_size(self._whole)
        elif self._by_criterion and task.settings.family.classifies:
            self._whole = Prepared(task.sample, self._settings)
            self._fit = self._whole.problem.fit(choice.fit.units)

    def splits(self, count: int, rng: np.random.RandomState) -> list[Split]:
        """What each first half selects."""
        sample, settings = self._task.sample, self._settings

        def split(number: int, mask: np.ndarray) -> Split:
            self._model._report(f"split {number} of {count}")
            return self._split(mask)

        tasks = [
            functools.partial(split, number, mask)
            for number, mask in enumerate(halves.halves_of(self._task, count, rng), 1)
            if not settings.family.lacks(sample.y[:, mask], settings.classes)
        ]
        return list(together(tasks, sample.X.is_streamed))

    def trials(self, splits: list[Split], units: np.ndarray) -> dict[int, list[Trial]]:
        """For each of these units, its tests on the splits that chose it."""
        sample, settings = self._task.sample, self._settings
        trials: dict[int, list[Trial]] = {unit: [] for unit in units.tolist()}
        for rest, chosen, held, crowded, taken in splits:
            if not (wanted := np.intersect1d(chosen, units)).size:
                continue
            columns = self._columns_of(held, taken)
            fit = refit(sample, settings, columns, np.flatnonzero(rest))
            for unit, (found, p_value, _) in tested(
                fit, settings, columns, wanted
            ).items():
                estimates = wald.estimates(found, far_tails=True)
                trial = Trial(p_value, chosen.size, estimates, found.obstacles)
                if unit in crowded:
                    trial = Trial.crowded(chosen.size, len(found.obstacles))
                trials[unit].append(trial)
        return trials

    def forced(self) -> tuple[Tests, np.ndarray]:
        """The forced units' tests, and the columns of the fit that gave them."""
        sample, settings = self._task.sample, self._settings
        units = np.unique(settings.unit_of[settings.forced & self._estimated])
        if not units.size:
            return {}, np.zeros(0, int)
        columns = self._columns_of(*self._doubly_selected())
        fit = refit(sample, settings, columns)
        return tested(fit, settings, columns, units), columns

    def _split(self, first: np.ndarray) -> Split:
        settings, unit_of = self._settings, self._settings.unit_of
        # The other half does the testing, so this half's rows may count as independent.
        half = self._task.sample.take(np.flatnonzero(first))
        prepared = Prepared(dataclasses.replace(half, groups=None), settings)
        room = screening.room(prepared)
        # The runners-up leave most of the room to the rivals.
        extra = min(max(room // 2 - self._fit.columns.size, 0) // 2, _RUNNERS_UP)
        fit = generous = prepared.problem.null
        if self._by_criterion or extra:
            size = max(self._size + extra, 1)
            fit = generous = _generous(prepared, self._search(prepared), fit, size)
        if not self._by_criterion:  # Runners-up are adjusted for, but not tested.
            fit = self._of_given_size(prepared)
        chosen = np.unique(unit_of[fit.columns[~settings.forced[fit.columns]]])
        overlap = Overlap(prepared, fit)
        owners, rivals = overlap.rivals()
        others = np.append(generous.columns, self._beyond_bounds(prepared))
        taken, suspects = np.append(fit.columns, others), overlap.suspects(False)
        candidates = [*rivals, *unit_of[others]]
        held = screening.widened(settings, chosen, candidates, room, taken)
        held = screening.widened(settings, held, suspects, room // 2, taken)
        crowded = np.setdiff1d(owners, owners[np.isin(rivals, held)])
        return Split(~first, chosen, held, crowded, taken)

    def _doubly_selected(self) -> tuple[np.ndarray, np.ndarray]:
        """The units that predict y or any forced column, and the fits' own columns."""
        whole, outcome, unit_of = self._whole, self._fit, self._settings.unit_of
        overlap, forced = Overlap(whole, outcome), whole.units.forced
        needed = [unit_of[outcome.columns], overlap.confounders()]
        # The likelihood alone would take these units, on evidence that is not robust.
        size = outcome.size + _RUNNERS_UP // 2
        generous = _generous(whole, self._search(whole), outcome, size, "ebic")
        likely = [unit_of[generous.columns], unit_of[_hidden(whole, outcome)]]
        doubtful = [overlap.rivals()[1], unit_of[self._beyond_bounds(whole)]]
        hinted, taken = [overlap.suspects(True)], [outcome.columns, generous.columns]
        treatments = screening.Treatments(whole, outcome)
        for column in forced.tolist():
            prepared = Prepared(*treatments.task(column))
            search = self._search(prepared)
            fit = automatic.best_fit("ebic", prepared, search)
            needed.append(unit_of[vetting.vetted(prepared, "ebic", fit).columns])
            likely += unit_of[fit.columns], unit_of[_hidden(prepared, fit)]
            size = fit.size + max(_RUNNERS_UP // forced.size, 1)
            own = Overlap(prepared, fit)
            doubtful.append(own.rivals()[1])
            doubtful.append(unit_of[_generous(prepared, search, fit, size).columns])
            hinted.append(own.hinted(_LENIENCE))
            taken.append(fit.columns)
        columns = np.concatenate(taken)
        units = screening.widened(
            self._settings,
            np.concatenate(needed),
            np.concatenate([*likely, *doubtful, *hinted]),
            screening.room_for_controls(whole, outcome),
            columns,
        )
        return units, columns

    def _beyond_bounds(self, prepared: Prepared) -> np.ndarray:
        """The columns chosen without the bounds, which may hide one that matters."""
        if prepared.settings.bounds is None:
            return np.zeros(0, int)
        free = Prepared(prepared.sample, prepared.settings.unbounded())
        return automatic.best_fit("ebic", free, self._search(free)).columns

    def _search(self, prepared: Prepared) -> Search:
        return search_on(prepared, self._model._report, restarts=False)

    def _of_given_size(self, prepared: Prepared) -> Fit:
        selector = self._model._selector(self._task, prepared, self._alpha)
        return selector.fit(min(self._size, prepared.units.terms))

    def _columns_of(self, units: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """The units' columns. Of their later parts, only any that were `taken`."""
        wanted = self._estimated & self._settings.as_far_as(taken)
        return np.flatnonzero(np.isin(self._settings.unit_of, units) & wanted)


def _generous(
    prepared: Prepared, search: Search, start: Fit, size: int, name: str = "bic"
) -> Fit:
    """A model of up to that size by a criterion that takes the rows as independent."""
    criterion = Criterion(name, prepared, size, observations=prepared.sample.count)
    goal = criterion.calibrated(start)
    return search.rehearsed(lambda own: own.descend(start, goal))


def _hidden(prepared: Prepared, fit: Fit) -> np.ndarray:
    """The columns that explain the fit's residuals once their extremes are clipped."""
    problem = dataclasses.replace(prepared.problem, bulk=prepared.moments.bulk)
    units = problem.units
    return units.columns[units.positions(outlying.promising(problem, fit))]
