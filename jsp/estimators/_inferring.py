"""The two procedures of `SelectionInference`: repeated splits, and double selection."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np

from jsp._host.data.prepared import Prepared
from jsp._host.inference import limits, screening, wald
from jsp._host.inference.overlap import Overlap
from jsp._host.inference.refit import Contrasts, Refit, refit
from jsp._host.inference.splits import Trial
from jsp._host.problem import Fit
from jsp._host.search import Search
from jsp.estimators import _halves, _routing
from jsp.estimators._reading import Task
from jsp.estimators._sizing import automatic
from jsp.estimators._sizing.choice import Choice
from jsp.estimators._sizing.criteria import Criterion
from jsp.estimators._sizing.subsets import search_on
from jsp.estimators._tables import inputs

# A criterion leaves out whatever it doubts, and a test needs all that may matter. So
# this many units more are taken, if each pays the lower price of BIC.
_RUNNERS_UP = 5
_MOST_REPEATED = 2**26  # Entries of X, once its rows have been repeated.
_SURVEY_LIKE = 10  # Whole weights with a greater mean may well not be counts.


class Test(NamedTuple):
    """One unit's coefficients, its p-value, and the columns that determine it."""

    found: Contrasts
    p_value: float
    tied: np.ndarray


Tests = dict[int, Test]


class Split(NamedTuple):
    """What one half selected.

    Attributes:
        rest: A mask of the other half's rows.
        chosen: The units to test on those.
        held: All the units in the model, with the forced ones and the rivals.
        crowded: The chosen units that have rivals, for none of which there was room.
    """

    rest: np.ndarray
    chosen: np.ndarray
    held: np.ndarray
    crowded: np.ndarray


def independent_rows(task: Task) -> Task:
    """With the rows as they were sampled, and an integer group for each.

    Whole weights are repeats, which are spelt out. Others only tilt the loss.
    """
    sample, size = task.sample, task.sample.repeats.size
    rows, emphasis = np.flatnonzero(sample.shares), sample.emphasis * np.ones(size)
    repeats = sample.repeats[rows]
    if (repeats % 1).any():
        emphasis = emphasis * sample.repeats
    elif repeats.max() > 1:
        _check_repeats(repeats, sample.X.size / size)
        rows = rows.repeat(repeats.astype(int))
    groups = np.arange(rows.size)
    if task.groups is not None:
        labels = inputs.group_codes(task.groups, size)
        groups = np.unique(labels[rows], return_inverse=True)[1]
    taken, emphasis = sample.take(rows), emphasis[rows] / emphasis[rows].mean()
    taken = dataclasses.replace(taken, repeats=np.ones(rows.size), emphasis=emphasis)
    return task._replace(sample=taken, y=task.y[rows], groups=groups)


def for_choosing(model: Any, task: Task) -> Task:
    """With sampling weights at a mean of 1, and groups only for a splitter."""
    if ((repeats := task.sample.repeats) % 1).any():
        repeats = repeats / repeats[repeats > 0].mean()
        task = task._replace(sample=dataclasses.replace(task.sample, repeats=repeats))
    return task if _routing.asks_for_groups(model.cv) else task._replace(groups=None)


def check(task: Task) -> None:
    """Refuse a model that is not covered, and too small a sample."""
    sample, settings, family = task.sample, task.settings, task.settings.family
    if task.outputs > 1 and not family.classifies:
        raise ValueError("SelectionInference takes one column of y at a time")
    response = family.standardised(sample.y, None, sample.shares, settings.intercept)
    datafit = response.family.datafit(response.y, sample.weights)
    if task.outputs > 1 or datafit.start.size or not datafit.well_behaved:
        raise ValueError(
            f"SelectionInference does not cover the {family.name} family. It covers "
            "linear and Huber regression, two classes, the log links and Cox's model."
        )
    parts = 1 if settings.forced.all() else 2
    purpose = "for a valid interval" if parts == 1 else "to split"
    for (count, name), least in [
        (limits.evidence(sample, settings), limits.LEAST_EVIDENCE),
        ((task.groups.max() + 1, "groups of rows"), limits.LEAST_GROUPS),
    ]:
        if count < parts * least:
            raise ValueError(
                f"There are too few {name} {purpose}: {count}, where at least "
                f"{parts * least} are needed"
            )


class Study:
    """One estimator on one table.

    Args:
        model: It has read the task.
        task: As from `independent_rows`.
        choice: The estimator's own, on the rows as they were given.
        weighted: Whether those had weights, and so differ from the task's.

    Attributes:
        estimated: A mask of the columns in the refits. Under a sign a factor has every
            level, and here its first is the reference again.
    """

    def __init__(self, model: Any, task: Task, choice: Choice, weighted: bool) -> None:
        self._model, self._task, self._alpha = model, task, choice.alpha
        family = choice.prepared.family
        self._settings = dataclasses.replace(task.settings, family=family)
        self.estimated = np.ones(task.settings.forced.size, bool)
        if task.settings.centred:
            self.estimated[model._levels_in_place_of_references()] = False
        criterion = getattr(model, "criterion", "cv")
        self._by_criterion = criterion != "cv" and model._sizes(task) is None
        self._whole, self._fit, self._size = choice.prepared, choice.fit, choice.size
        if weighted:
            self._whole = Prepared(task.sample, self._settings)
            if self._by_criterion:  # Sampling weights leave less evidence than rows.
                search = self._search(self._whole)
                self._fit = automatic.best_model(
                    criterion, self._whole, search, _quiet
                )[0]
                self._size = self._fit.units.size
            else:
                self._fit = self._of_given_size(self._whole)

    def splits(self, count: int, rng: np.random.RandomState) -> list[Split]:
        """What each first half selects."""
        sample, settings, splits = self._task.sample, self._settings, []
        if settings.forced.all():
            return []
        for number, mask in enumerate(_halves.halves_of(self._task, count, rng), 1):
            self._model._report(f"split {number} of {count}")
            if not settings.family.lacks(sample.y[:, mask], settings.classes):
                splits.append(self._split(mask))
        return splits

    def trials(self, splits: list[Split], units: np.ndarray) -> dict[int, list[Trial]]:
        """For each of these units, its tests on the splits that chose it."""
        sample, settings, groups = self._task.sample, self._settings, self._task.groups
        trials: dict[int, list[Trial]] = {unit: [] for unit in units.tolist()}
        for rest, chosen, held, crowded in splits:
            if not (wanted := np.intersect1d(chosen, units)).size:
                continue
            columns = self._columns_of(held)
            fit = refit(sample, settings, groups, np.flatnonzero(rest), columns)
            for unit, (found, p_value, _) in self._tested(fit, columns, wanted).items():
                estimates = wald.estimates(found, far_tails=True)
                trial = Trial(p_value, chosen.size, estimates, found.obstacles)
                if unit in crowded:
                    trial = Trial.crowded(chosen.size, len(found.obstacles))
                trials[unit].append(trial)
        return trials

    def forced(self) -> Tests:
        sample, settings, groups = self._task.sample, self._settings, self._task.groups
        if not settings.forced.any():
            return {}
        units = np.unique(settings.unit_of[settings.forced])
        held = units if settings.forced.all() else self._doubly_selected()
        columns = self._columns_of(held)
        fit = refit(sample, settings, groups, np.arange(groups.size), columns)
        return self._tested(fit, columns, units)

    def _split(self, first: np.ndarray) -> Split:
        settings, unit_of = self._settings, self._settings.unit_of
        prepared = Prepared(self._task.sample.take(np.flatnonzero(first)), settings)
        room = screening.room(prepared)
        # The runners-up leave most of the room to the rivals.
        extra = min(max(room // 2 - self._fit.columns.size, 0) // 2, _RUNNERS_UP)
        fit = generous = prepared.problem.null
        if self._by_criterion or extra:
            size = max(self._size + extra, 1)
            fit = generous = _generous(prepared, self._search(prepared), fit, size)
        if not self._by_criterion:  # The others are adjusted for, but not tested.
            fit = self._of_given_size(prepared)
        chosen = np.unique(unit_of[fit.columns[~settings.forced[fit.columns]]])
        overlap = Overlap(prepared, fit)
        owners, rivals = overlap.rivals()
        others = np.append(generous.columns, self._beyond_bounds(prepared))
        held = screening.widened(settings, chosen, [*rivals, *unit_of[others]], room)
        held = screening.widened(settings, held, overlap.suspects(False), room // 2)
        return Split(
            ~first, chosen, held, np.setdiff1d(owners, owners[np.isin(rivals, held)])
        )

    def _doubly_selected(self) -> np.ndarray:
        """The units that predict y, and those that predict any forced column."""
        whole, outcome, unit_of = self._whole, self._fit, self._settings.unit_of
        overlap = Overlap(whole, outcome)
        needed = [unit_of[outcome.columns], overlap.confounders()]
        doubtful = [overlap.rivals()[1], unit_of[self._beyond_bounds(whole)]]
        treatments, forced = screening.Treatments(whole, outcome), whole.units.forced
        for column in forced.tolist():
            prepared = Prepared(*treatments.task(column))
            search = self._search(prepared)
            fit = automatic.best_model("ebic", prepared, search, _quiet)[0]
            size = fit.units.size + max(_RUNNERS_UP // forced.size, 1)
            needed.append(unit_of[fit.columns])
            doubtful.append(Overlap(prepared, fit).rivals()[1])
            doubtful.append(unit_of[_generous(prepared, search, fit, size).columns])
        candidates = np.concatenate([*doubtful, overlap.suspects(True)])
        room = screening.room(whole) // 2
        return screening.widened(
            self._settings, np.concatenate(needed), candidates, room
        )

    def _beyond_bounds(self, prepared: Prepared) -> np.ndarray:
        """The columns chosen without the bounds, which may hide one that matters."""
        if prepared.settings.bounds is None:
            return np.zeros(0, int)
        free = Prepared(prepared.sample, prepared.settings.unbounded())
        return automatic.best_model("ebic", free, self._search(free), _quiet)[0].columns

    def _search(self, prepared: Prepared) -> Search:
        return search_on(prepared, self._model._report, restarts=False)

    def _of_given_size(self, prepared: Prepared) -> Fit:
        selector = self._model._selector(self._task, prepared, self._alpha)
        return selector.fit(min(self._size, prepared.units.count))

    def _columns_of(self, units: np.ndarray) -> np.ndarray:
        settings = self._settings
        return np.flatnonzero(np.isin(settings.unit_of, units) & self.estimated)

    def _tested(self, fit: Refit, columns: np.ndarray, units: np.ndarray) -> Tests:
        settings, tests = self._settings, {}
        for unit in units.tolist():
            own = settings.unit_of[columns] == unit
            picks = np.eye(columns.size)[own]
            found = compared = fit.contrasts(picks)
            if len(picks) > 1:
                factors = [np.isin(columns[own], each) for each in settings.factors]
                spanning = wald.spanning(factors, fit.means[own])
                compared = fit.contrasts(spanning @ picks)
            tests[unit] = Test(found, wald.whole(compared), columns[fit.tied_to(picks)])
        return tests


def _generous(prepared: Prepared, search: Search, start: Fit, size: int) -> Fit:
    """A model of up to that size, in which each unit need only pay BIC's price."""
    return search.descend(start, Criterion("bic", prepared, size).calibrated(start))


def _quiet(message: str) -> None:
    pass


def _check_repeats(repeats: np.ndarray, entries_per_row: float) -> None:
    total = repeats.sum()
    hint = "If they are survey weights, divide them by their mean."
    if total * entries_per_row > _MOST_REPEATED:
        raise ValueError(
            f"Whole weights repeat their rows, and {total:.0f} rows of X would exceed "
            f"the limit of {_MOST_REPEATED} entries. {hint}"
        )
    if repeats.mean() > _SURVEY_LIKE:
        warnings.warn(
            f"Whole weights repeat their rows, so the intervals are those of "
            f"{total:.0f} observations, and not of {repeats.size}. {hint}",
            stacklevel=4,
        )
