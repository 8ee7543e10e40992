"""Least squares on the columns themselves, for where their Hessian loses digits."""

from typing import Any

import numpy as np

from jsp._fitting.newton import Iterate, Restricted

_INFLATION = 1e8  # A variance inflated this much has cost the Hessian half its digits.
_RANK_TOLERANCE = 1e-12  # A column with less of its norm to itself repeats others.


def is_resolved(loss: Restricted) -> bool:
    """Whether each column is either clearly distinct, or an exact repeat of others."""
    datafit: Any = loss.datafit
    root, hessian = loss.constant_root, loss.hessian(None)
    inflation = root.diagonal() ** 2 * hessian.diagonal()
    repeats = np.flatnonzero(inflation == 0)
    if inflation.max(initial=0) > _INFLATION or not repeats.size:
        return bool(inflation.max(initial=0) <= _INFLATION)
    left = loss.block[repeats] - (hessian[repeats] @ root.T @ root) @ loss.block
    limit = _RANK_TOLERANCE**2 * hessian[repeats, repeats]
    return bool(np.all(left**2 @ datafit.shares[0] <= limit))


def solve(loss: Restricted) -> Iterate:
    """By the singular values of the columns, scaled to one length."""
    datafit: Any = loss.datafit
    count, weights = len(loss.block), np.sqrt(datafit.shares)
    matrix = np.hstack([loss.block * weights, np.diag(np.sqrt(loss.ridge[:count]))])
    y = datafit.y if loss.offset is None else datafit.y - loss.offset
    targets = np.pad(y * weights, ((0, 0), (0, count)))
    norms = np.linalg.norm(matrix, axis=1, keepdims=True) + np.finfo(float).tiny
    z = np.linalg.lstsq((matrix / norms).T, targets.T, _RANK_TOLERANCE)[0] / norms
    return loss.at(z.T.ravel())
