"""The rows on which `SelectionInference` works, and which of them are independent."""

import dataclasses
import warnings

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jsp._fitting.task import Sample, Task
from jsp._inference import limits

_MOST_REPEATED = 2**26  # Entries of X, once its rows have been repeated.
# The rows of a stratum of m are compared with each other, so treating them as
# independent misses a share 1/m of the variance. Up to this m, the share matters.
_SMALL_STRATUM = 20
_WHY_SPLIT = (
    ". One fit on all the columns would need more rows, or four events for each of them"
)


def observed(task: Task) -> Task:
    """The rows that have weight and no gap, with one outcome each, and their groups."""
    sample = _complete(task.sample.take(), task.settings.forced)
    if sample.trials:
        sample = _by_outcome(sample)
    if (strata := task.settings.family.strata(sample.y)) is not None:
        sample = _matched(sample, strata)
    return task._replace(sample=sample)


def spelt_out(task: Task) -> Task:
    """The task with a row and a group code for each observation, for splitting."""
    sample, copies = task.sample, np.ceil(task.sample.repeats)
    if copies.max() > 1:
        if copies.sum() * sample.X.stored / sample.rows > _MOST_REPEATED:
            raise ValueError(
                f"To be split, the rows must be repeated, and {copies.sum():.0f} rows "
                f"of X would exceed the limit of {_MOST_REPEATED} entries. If the "
                "weights are not frequencies, set weighting='sampling'."
            )
        sample = dataclasses.replace(sample, sample_weights=sample.repeats / copies)
        sample = sample.take(np.arange(sample.rows).repeat(copies.astype(int)))
    return task._replace(sample=sample, groups=sample.group_codes)


def check_family(task: Task) -> None:
    sample, settings, family = task.sample.take(), task.settings, task.settings.family
    if task.outputs > 1 and not family.classifies:
        raise ValueError("SelectionInference takes one column of y at a time")
    response = family.standardised(sample.y, None, sample.shares, settings.intercept)
    datafit = response.family.datafit(response.y, sample.weights)
    if task.outputs > 1 or datafit.start.size or not datafit.well_behaved:
        raise ValueError(
            f"SelectionInference does not cover the {family.name} family. It covers "
            "linear and Huber regression, two classes, the log links and Cox's model."
        )


def check_size(task: Task, parts: int) -> None:
    """Refuse a sample that is too small to be fitted in that many parts."""
    purpose = "for a valid interval" if parts == 1 else "to split"
    groups = round(task.sample.group_repeats.sum())
    for (count, name), least in [
        (limits.evidence(task.sample, task.settings), limits.LEAST_EVIDENCE),
        ((groups, "groups of rows"), limits.LEAST_GROUPS),
    ]:
        if count < parts * least:
            raise ValueError(
                f"There are too few {name} {purpose}: {count}, where at least "
                f"{parts * least} are needed{_WHY_SPLIT * (parts > 1)}"
            )


def _complete(sample: Sample, forced: np.ndarray) -> Sample:
    """The complete rows, or if too few, the rows with no gap in a forced column.

    A filled gap biases its column's estimate, and leaves confounding behind.
    """
    rows, columns = sample.X.gaps()
    every = np.arange(sample.rows)
    needed = np.setdiff1d(every, rows[forced[columns]])
    whole = np.setdiff1d(every, rows)
    if not needed.size:
        raise ValueError("every row has a missing value in a column of always_select")
    if 2 * whole.size >= needed.size:
        return sample.take(whole)
    warnings.warn(
        f"Only {whole.size} of {needed.size} rows are complete, so missing numbers are "
        "filled with their means. A confounder with many gaps is then adjusted for "
        "only in part. Leave out the columns that are mostly missing.",
        stacklevel=4,
    )
    return sample.take(needed)


def _by_outcome(sample: Sample) -> Sample:
    """The sample with each row split in two: its successes, and its failures."""
    twice = sample.take(np.arange(sample.rows).repeat(2))
    y = np.tile([[1.0, 0.0]], sample.rows)
    weights = twice.sample_weights * np.where(y, twice.y, 1 - twice.y)[0]
    return dataclasses.replace(
        twice, y=y, sample_weights=weights.round(9), trials=False
    ).take()


def _matched(sample: Sample, strata: np.ndarray) -> Sample:
    """Each small stratum becomes one group, with any groups that reach into it."""
    sizes = np.bincount(strata, sample.repeats)
    small = (sizes > 1) & (sizes <= _SMALL_STRATUM)
    if small.sum() < 2 * limits.LEAST_GROUPS:
        return sample
    codes, rows = sample.group_codes, np.flatnonzero(small[strata])
    ends, size = (codes[rows], sample.rows + strata[rows]), sample.rows + sizes.size
    links = sparse.coo_array((np.ones(rows.size), ends), (size, size))
    joined = csgraph.connected_components(links, directed=False)[1]
    return dataclasses.replace(sample, groups=joined[codes])
