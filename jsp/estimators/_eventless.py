"""Warning of coefficients that Cox's likelihood would drive to infinity."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from jsp._host.data.task import Sample
from jsp.estimators._tables import features
from jsp.estimators._tables.encoding import shown

# Times 1/n. A stronger ridge is there to hold such coefficients, and a rare marker with
# no event is then no surprise.
_WEAK_RIDGE = 0.01
_MOST_NAMED = 5


def warn(model: Any, sample: Sample) -> None:
    """Name the levels without an event, among the fitted model's columns."""
    sample, names, sources = sample.take(), features.names(model), model._sources()
    events, found = sample.y[1] > 0, []
    for column in model.support_:
        block = sample.X[:, np.flatnonzero(sources == column)]
        block = block.toarray() if sparse.issparse(block) else block
        if model._codings and (coding := model._codings[column])["levels"]:
            counts = block[events].sum(axis=0)
            empty = [coding["levels"][i] for i in np.flatnonzero(counts == 0)]
            empty += coding["reference"] * int(counts.sum() == events.sum())
            found += [f"level {shown(level)!r} of {names[column]!r}" for level in empty]
        elif model.alpha_ * sample.count < _WEAK_RIDGE:
            value, ends = block[events][0, 0], (np.nanmin(block), np.nanmax(block))
            if value in ends and (block[events] == value).all():
                found.append(f"rows where {names[column]!r} is not {value:g}")
    if found:
        more = len(found) - _MOST_NAMED
        warnings.warn(
            f"There is no event in {', or in '.join(found[:_MOST_NAMED])}"
            f"{f', or in {more} more' if more > 0 else ''}. The data put no bound on "
            "such a hazard ratio, so its size comes from alpha alone. Pool the level "
            "with another, or set alpha.",
            stacklevel=5,
        )
