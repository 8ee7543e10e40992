"""What the studies share: their form, and how they print and draw."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

import jsp

OPERATORS = {"RT": jsp.reciprocal_threshold, "HT": jsp.hard_threshold}


class Study(NamedTuple):
    """Measurements in named pieces, and a report on all their rows together.

    `report` draws into the folder that it is given, and returns Markdown.
    """

    pieces: dict[str, Callable[[], pd.DataFrame]]
    report: Callable[[pd.DataFrame, Path], str]


def sweep(*args: Any, **options: Any) -> pd.DataFrame:
    return pd.DataFrame(jsp.experiments.sweep(*args, **options))


def spread(values: pd.Series, form: str = ".3g") -> str:
    """The median, and the range in brackets."""
    text = f"{values.median():{form}} ({values.min():{form}}–{values.max():{form}})"
    return text.replace("inf", "∞")


def markdown(table: pd.DataFrame) -> str:
    rows = [[table.index.name or "", *table.columns], ["---"] * (table.shape[1] + 1)]
    rows += table.itertuples()
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def panels(count: int, **options: Any) -> Any:
    figure = Figure(figsize=(1 + 4.5 * count, 4), layout="constrained", dpi=90)
    return figure, figure.subplots(1, count, **options)
