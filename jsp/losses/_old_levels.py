"""An ordinal loss's levels as the release `9081ba2` pickled them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jsp._families import levels
from jsp.losses._inputs import stored


def levels_from_version_2(fields: Mapping[str, Any]) -> levels.Levels:
    """From `sides`, which marked the cut points of every row, and from `shares`."""
    upper, shares = np.asarray(fields["sides"])[..., 0, :], np.asarray(fields["shares"])
    *lanes, cuts, rows = upper.shape  # A loss that came out of a `vmap` has lanes.
    codes = np.where(upper.any(axis=-2), upper.argmax(axis=-2), cuts).reshape(-1, rows)
    weights = shares.max(axis=-2).reshape(-1, rows)
    each = [
        levels.of(y, cuts + 1, w, (rows,)) for y, w in zip(codes, weights, strict=True)
    ]
    stacked = jax.tree.map(lambda *a: np.reshape(a, (*lanes, *a[0].shape)), *each)
    return stored(stacked, shares.dtype)
