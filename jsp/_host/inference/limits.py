"""How much a sample can support, and why a coefficient may have no interval."""

import enum
from typing import NamedTuple

import numpy as np

from jsp._host.data.task import Sample, Settings

# One fit needs this many rows or events, and this many groups of rows.
LEAST_EVIDENCE, LEAST_GROUPS = 10, 5
# With fewer events than this for each coefficient, the likelihood's maximum is too
# biased for Wald's intervals. Least squares has no such bias.
_EVENTS_PER_COEFFICIENT = 4
# Least squares keeps this many rows beyond its coefficients, to estimate the noise.
_SPARE_ROWS = 5


class Obstacle(enum.Enum):
    """Why a coefficient has no valid interval. The values are shown to the user."""

    CROWDED = "too few rows or events for the columns that it must be adjusted for"
    COLLINEAR = "it is constant, or other columns determine it"
    SEPARATED = "separation: the likelihood has no finite maximum"
    ISOLATED = "it rests on a single row, or a single group of rows"


class Evidence(NamedTuple):
    """What limits the size of a model: a count, and what it counts."""

    amount: int
    name: str


def evidence(sample: Sample, settings: Settings) -> Evidence:
    family, y, rows = settings.family, sample.y, sample.repeats.size
    if family.classifies:
        ones = int(np.count_nonzero(y))
        return Evidence(min(ones, rows - ones), "rows in the rarer class")
    if family.nonnegative:
        return Evidence(int(np.count_nonzero(y)), "rows with y above zero")
    events = round(rows * family.informative(y, np.full(rows, 1 / rows)))
    return Evidence(events, "events" if events < rows else "rows")


def most_columns(sample: Sample, settings: Settings, quadratic: bool) -> int:
    count = evidence(sample, settings).amount
    return count - _SPARE_ROWS if quadratic else count // _EVENTS_PER_COEFFICIENT
