"""How much a sample can support, and why a coefficient may have no interval."""

import enum
from typing import NamedTuple

from jsp._fitting.task import Sample, Settings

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
    family, y, repeats = settings.family, sample.y, sample.repeats
    rows = round(repeats.sum())
    if family.classifies:
        ones = round(repeats @ y[0])
        return Evidence(min(ones, rows - ones), "rows in the rarer class")
    if family.nonnegative:
        return Evidence(round(repeats @ (y[0] > 0)), "rows with y above zero")
    events = round(rows * family.informative(y, repeats / repeats.sum()))
    return Evidence(events, "events" if events < rows else "rows")


def most_columns(sample: Sample, settings: Settings) -> int:
    family, count = settings.family, evidence(sample, settings).amount
    if family.quadratic:
        return count - _SPARE_ROWS - sample.level_count
    events = count
    if family.counts and not (sample.y % 1).any():  # One row holds many events.
        events = round(sample.repeats @ sample.y[0])
    most = min(events // _EVENTS_PER_COEFFICIENT, count - _SPARE_ROWS)
    return max(most - sample.level_count, 0)


def inflation(sample: Sample, settings: Settings, columns: int) -> float:
    """The relative bias of log odds or hazards: columns / (columns + 2 × events)."""
    if settings.family.dispersed:
        return 0.0
    effective = evidence(sample, settings).amount * sample.count / sample.repeats.sum()
    columns += sample.level_count
    return columns / (columns + 2 * effective)
