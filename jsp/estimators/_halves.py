"""Drawing half-samples, and counting what an estimator selects on them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.utils import check_consistent_length

from jsp._compile import announcing
from jsp.estimators import _routing
from jsp.estimators._data import inputs
from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting.resamples import supports


class Selections(NamedTuple):
    """A unit is a column, a factor or a group, and is counted only if not forced.

    Attributes:
        frequencies: For each of the user's columns.
        size: The size asked of each half, the forced units included.
        mean_chosen: The number of units chosen, averaged over the halves.
        candidates: The number of units that could have been.
    """

    frequencies: np.ndarray
    size: int
    mean_chosen: float
    candidates: int


def selections(
    model: Any,
    X: Any,
    y: Any,
    weights: Any,
    groups: Any,
    count: int,
    rng: np.random.RandomState,
) -> Selections:
    """What the unfitted `model`, which this changes, selects on `count` halves."""
    sample, y, settings = model._task(X, y, weights)
    masks = halves(_strata(model, y), sample.shares > 0, groups, count, rng)
    with announcing(bool(model.verbose)):
        size, settings = _size(model, sample, y, settings, groups)
        chosen = supports(sample, settings, size, masks)
    half, term = np.nonzero(chosen)
    hits = np.unique(np.column_stack([half, model._sources()[term]]), axis=0)
    units = np.column_stack([half, settings.unit_of[term]])[~settings.forced[term]]
    optional = _varies(sample) & ~settings.forced
    return Selections(
        frequencies=np.bincount(hits[:, 1], minlength=model.n_features_in_) / count,
        size=size + settings.forced_units,
        mean_chosen=len(np.unique(units, axis=0)) / count,
        candidates=np.unique(settings.unit_of[optional]).size,
    )


def halves(
    strata: np.ndarray,
    usable: np.ndarray,
    groups: Any,
    count: int,
    rng: np.random.RandomState,
) -> np.ndarray:
    """Masks of shape (count, rows), in disjoint pairs. A group is drawn whole.

    Shuffled within each stratum, the groups are dealt to the two halves in turn. A
    group of mixed strata counts under that of its first row.
    """
    rows = np.flatnonzero(usable)
    check_consistent_length(usable, groups)
    labels = (
        rows if groups is None else np.asarray(inputs.complete("groups", groups))[rows]
    )
    _, first, group_of = np.unique(labels, return_index=True, return_inverse=True)
    if first.size < 2:
        raise ValueError("halves cannot be drawn from 1 sample, or from one group")
    masks = np.zeros((count + count % 2, usable.size), bool)
    for pair in masks.reshape(-1, 2, usable.size):
        order = np.lexsort((rng.random_sample(first.size), strata[rows[first]]))
        side = (np.argsort(order) + rng.randint(2)) % 2
        pair[side[group_of], rows] = True
    return masks[:count]


def _strata(model: Any, y: np.ndarray) -> np.ndarray:
    if y.dtype.names:
        return y["event"]
    if is_classifier(model):
        return np.unique(y, return_inverse=True)[1]
    return np.zeros(len(y))


def _size(
    model: Any, sample: Sample, y: np.ndarray, settings: Settings, groups: Any
) -> tuple[int, Settings]:
    """Less the forced units. A model that would choose does so once, on all rows."""
    if inputs.is_integer(wanted := getattr(model, "n_nonzero_coefs", None)):
        outputs = settings.family.outputs(sample.y)
        sizes: Any = inputs.sizes(wanted, settings, outputs)
        return sizes[0], model._with_ridge(settings)
    splits_by_group = _routing.asks_for_groups(model.cv)
    choice = model._choose(sample, y, settings, groups if splits_by_group else None)
    size = int(choice.sizes[choice.best]) - settings.forced_units
    return size, dataclasses.replace(settings, alpha=choice.alpha)


def _varies(sample: Sample) -> np.ndarray:
    """A mask of the columns that are not constant, which no half could choose."""
    X = sample.take(np.arange(len(sample.y))).X
    if sparse.issparse(X):
        return (X.nanmax(axis=0).toarray() > X.nanmin(axis=0).toarray()).ravel()
    return np.fmax.reduce(X) > np.fmin.reduce(X)
