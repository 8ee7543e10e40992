"""Losses and structures of earlier versions, as today's."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jsp import losses, structures
from jsp._families import levels
from jsp._families.cox.risk_sets import RiskSets
from jsp.losses._device import stored


def levels_from_version_2(fields: Mapping[str, Any]) -> levels.Levels:
    """`Levels` from `sides`, which marked every row's cut points, and `shares`."""
    upper, shares = np.asarray(fields["sides"])[..., 0, :], np.asarray(fields["shares"])
    *lanes, cuts, rows = upper.shape  # A loss that came out of a `vmap` has lanes.
    codes = np.where(upper.any(axis=-2), upper.argmax(axis=-2), cuts).reshape(-1, rows)
    weights = shares.max(axis=-2).reshape(-1, rows)
    each = [
        levels.of(y, cuts + 1, w, (rows,)) for y, w in zip(codes, weights, strict=True)
    ]
    stacked = jax.tree.map(lambda *a: np.reshape(a, (*lanes, *a[0].shape)), *each)
    return stored(stacked, shares.dtype)


def risk_sets_from_version_3(fields: Mapping[str, Any]) -> RiskSets:
    """`RiskSets` from each event's Efron `fraction` l / m. Version 2 had no `span`."""
    kept = {"span": None, "multiplicity": None, **fields}
    if (fraction := kept.pop("fraction")) is not None:
        rows = np.asarray(fields["last"]) - np.asarray(fields["first"]) + 1
        kept["multiplicity"] = stored(rows.astype(float), fraction.dtype)
    return RiskSets(**kept)


def loss_from_version_1(fields: Mapping[str, Any]) -> Any:
    model = fields["model"]
    design, family = model.design, model.family
    name = type(family).__name__.lower().replace("cumulant", "glm")
    psi = {"psi": family.psi} if name == "glm" else {}

    def build(X: Any, y: Any, weights: Any, offset: Any, settings: Any) -> Any:
        offsets = {} if offset is None else {"offset": offset.T}
        options = {"weights": weights[0], "intercept": model.intercept}
        return getattr(losses, name)(X.T, y.T, **options, **offsets, **settings, **psi)

    for _ in range(np.ndim(model.ridge)):  # The loss came out of a `vmap`.
        build = jax.vmap(build)
    settings = {"ridge": model.ridge} | ({} if psi else vars(family))
    arrays = jax.device_get((model.y, model.weights, model.offset, settings))
    if hasattr(design, "features"):
        return build(np.asarray(design.features), *arrays)
    import scipy.sparse

    entries = jax.device_get((design.data, (design.feature, design.sample)))
    return build(scipy.sparse.coo_array(entries, design.shape[::-1]), *arrays)


def structure_from_version_1(fields: Mapping[str, Any]) -> Any:
    if fields["kind"] == "rank":
        return structures.rank()
    labels = [fields["labels"]] if fields["kind"] == "groups" else []
    make = getattr(structures, fields["kind"])
    return make(*labels, free=fields["free"], nonnegative=fields["nonnegative"])
