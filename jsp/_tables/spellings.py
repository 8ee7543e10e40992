"""Labels that were probably meant as one, or as no label at all."""

import collections
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

# What people type for a gap. "none" and "-" are left out, since they are often levels.
_PLACEHOLDERS = frozenset({"", ".", "?", "??", "#n/a", "n/a", "na", "null"})
_MOST_NAMED = 3


def stripped(label: Any) -> Any:
    return label.strip() if isinstance(label, str | bytes) else label


def merged(y: np.ndarray) -> np.ndarray:
    """y without the spaces around its labels, if those alone tell two labels apart.

    Otherwise the labels stay as given, since a scorer compares predictions with them.
    """
    if y.dtype.kind not in "OSUT":
        return y
    labels = set(y.tolist())
    if len(set(map(stripped, labels))) == len(labels):
        return y
    return np.array([stripped(label) for label in y.tolist()], y.dtype)


def warn_of_doubts(owner: str, labels: Iterable[Any]) -> None:
    """Name labels that differ only in case, or that look like a missing value.

    They are kept, since "aa" and "AA" can be different genotypes, and "NA" a region.
    """
    alike = collections.defaultdict(list)
    for label in labels:
        if isinstance(label, str):
            alike[label.strip().casefold()].append(label)
    advice = "If they are meant, give it a category dtype."
    if variants := [each for each in alike.values() if len(each) > 1]:
        named = "; ".join(", ".join(map(repr, each)) for each in variants[:_MOST_NAMED])
        warnings.warn(
            f"{owner} has labels that differ only in case, and each is kept apart: "
            f"{named}. Make their case uniform to join them. {advice}",
            stacklevel=2,
        )
    if gaps := [label for key in alike if key in _PLACEHOLDERS for label in alike[key]]:
        warnings.warn(
            f"{owner} has labels that look like missing values, but are read like any "
            f"other: {', '.join(map(repr, gaps))}. Replace them with NaN, or drop "
            f"their rows. {advice}",
            stacklevel=2,
        )
