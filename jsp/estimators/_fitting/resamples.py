"""The best subset on each of many subsamples, which share every pass over one X."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jsp._compile import program
from jsp._solvers.subset.slots import Slots
from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting.solver import Options, Solver, search
from jsp.estimators._sizing.sizes import prepare
from jsp.losses._inputs import stored
from jsp.losses._predictor import Model

_BATCH = 20
_BATCH_ENTRIES = 2**26  # In the chosen columns and Hessian rows of a whole batch.


@program(static_argnames=("max_steps",))
def _search_each(
    model: Model,
    datafits: Any,
    slots: Slots,
    x: Array,
    options: Options,
    max_steps: int,
) -> Array:
    def one(datafit: Any) -> Array:
        own = dataclasses.replace(model, datafit=datafit)
        return search(own, slots, x, options._replace(thorough=False), max_steps)[0]

    return jax.vmap(one)(datafits)


def supports(
    sample: Sample, settings: Settings, size: int, masks: np.ndarray
) -> np.ndarray:
    """For each mask over the rows, a mask of the columns in its model of that size."""
    weighted = sample.shares > 0
    sample, masks = sample.take(np.flatnonzero(weighted)), masks[:, weighted]
    for number, mask in enumerate(masks, 1):
        if not mask.any():
            raise ValueError(f"resample {number} holds no row of any weight")
        if lack := settings.family.lacks(sample.y[mask], settings.classes):
            raise ValueError(f"resample {number} {lack}: there are too few of the rest")
    if settings.alpha is None:  # The default ridge is that of a sample of their size.
        ridge = settings.family.default_ridge / (sample.count * masks.mean())
        settings = dataclasses.replace(settings, alpha=ridge)
    refitter = prepare(sample, settings)
    chosen = np.zeros((len(masks), sample.X.shape[1]), bool)
    if not 0 < size < refitter.candidates:
        return chosen | (refitter.columns.usable & (settings.forced | (size > 0)))

    solver, form = Solver(refitter), refitter.columns.form
    entries = size * settings.widest * (form.rows + form.columns)
    batch = int(np.clip(_BATCH_ENTRIES // entries, 1, _BATCH))
    run = functools.partial(
        _search_each,
        x=solver.flat(refitter.null),
        options=solver.options(size, thorough=False),
        max_steps=settings.max_iter,
    )
    for first in range(0, len(masks), batch):
        shares = masks[first : first + batch] * sample.shares
        datafits = [solver.datafit(each / each.sum()) for each in shares]
        datafits += datafits[-1:] * (batch - len(datafits))
        with solver.precision():
            stacked = stored(
                jax.tree.map(lambda *a: np.stack(a), *datafits), form.dtype
            )
            found = np.asarray(run(solver.model, stacked, solver.slots(size)))
        for row, x in zip(chosen[first:], found, strict=False):
            row[solver.point(x).support] = True
    return chosen
