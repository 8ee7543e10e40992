"""Drawing half-samples, and counting what an estimator selects on them."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jsp._fitting.prepared import Prepared
from jsp._fitting.task import Task
from jsp._matrices import together
from jsp._sizing import tuning
from jsp._tables import inputs


class Selections(NamedTuple):
    """What the halves selected. Units (columns, factors, groups) count unless forced.

    Attributes:
        frequencies: For each of the user's columns, the share of halves that chose it.
        size: The size asked of each half, the forced units included.
        mean_chosen: The number of units chosen, averaged over the halves.
        candidates: The number of units that could have been chosen.
    """

    frequencies: np.ndarray
    size: int
    mean_chosen: float
    candidates: int


def selections(
    model: Any, task: Task, count: int, rng: np.random.RandomState
) -> Selections:
    """What `model`, which has read the task, selects on `count` halves of its rows."""
    sample, settings = task.sample, task.settings
    masks = halves_of(task, count, rng)
    whole = tuning.prepare(sample, settings, model._report)
    size, alpha = _size_and_ridge(model, task, whole)
    settings, candidates = tuning.settings_of(whole), whole.units.terms
    del whole  # A `Prepared` may hold a copy of X.

    def selected(number: int, mask: np.ndarray) -> tuple[np.ndarray, int]:
        if lack := settings.family.lacks(sample.y[:, mask], settings.classes):
            raise ValueError(f"resample {number} {lack}: there are too few of the rest")
        model._report(f"resample {number} of {count}")
        half = Prepared(sample.take(np.flatnonzero(mask)), settings)
        (point,) = next(model._selector(task, half, alpha).path([size]))
        terms = np.append(point.support[point.coef.any(axis=0)], settings.absorbed)
        return model._columns_of(terms), int(
            half.units.tallies(half.units.holding(terms))[:, 0].sum()
        )

    hits, chosen = np.zeros(model.n_features_in_), 0
    fits = [functools.partial(selected, *each) for each in enumerate(masks, 1)]
    for columns, units in together(fits, sample.X.is_streamed):
        hits[columns] += 1
        chosen += units
    return Selections(
        hits / count, size + settings.forced_units, chosen / count, candidates
    )


def halves_of(task: Task, count: int, rng: np.random.RandomState) -> np.ndarray:
    """Masks of halves that split classes or events evenly, and keep groups whole."""
    sample = task.sample
    kinds = task.settings.family.kinds(sample.y)
    strata = np.zeros(sample.rows) if kinds is None else kinds
    return halves(strata, sample.shares > 0, task.groups, count, rng)


def halves(
    strata: np.ndarray,
    usable: np.ndarray,
    groups: Any,
    count: int,
    rng: np.random.RandomState,
) -> np.ndarray:
    """Masks of shape (count, rows), in disjoint pairs. A group is drawn whole.

    Shuffled within each stratum, the groups are dealt to the two halves in turn. A
    group of mixed strata counts under the stratum of its first row.
    """
    rows = np.flatnonzero(usable)
    labels = rows if groups is None else inputs.group_codes(groups, usable.size)[rows]
    _, first, group_of = np.unique(labels, return_index=True, return_inverse=True)
    if first.size < 2:
        raise ValueError("halves cannot be drawn from 1 sample, or from one group")
    masks = np.zeros((count + count % 2, usable.size), bool)
    for pair in masks.reshape(-1, 2, usable.size):
        order = np.lexsort((rng.random_sample(first.size), strata[rows[first]]))
        side = (np.argsort(order) + rng.randint(2)) % 2
        pair[side[group_of], rows] = True
    return masks[:count]


def _size_and_ridge(
    model: Any, task: Task, whole: Prepared
) -> tuple[int, float | None]:
    """The size less the forced units, and the ridge, as given or tuned on all rows."""
    if inputs.is_integer(getattr(model, "n_nonzero_coefs", None)):
        return model._sizes(task)[0], None
    choice = model._choose(task, whole)
    return choice.size, choice.alpha
