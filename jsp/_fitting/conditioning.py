"""Fits on columns so nearly dependent that their Hessian loses its digits.

A Hessian squares the condition number. Such a fit is therefore made in an orthonormal
basis of the columns, which leaves out the directions that only rounding has made.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jsp._fitting import tails
from jsp._fitting.linalg import inverse_root
from jsp._fitting.newton import Iterate, Restricted, Stopping
from jsp._matrices import Dense

_INFLATION = 1e8  # A variance inflated this much has cost the Hessian half its digits.
RANK_TOLERANCE = 1e-12  # A column with less of its norm to itself repeats others.
# Beside entries this many times the usual ones, columns may only seem to be dependent.
_MOST_CREST = 1e6


class Minimum(NamedTuple):
    """A loss's minimum.

    Attributes:
        at: The minimum in the parameters of the `original` loss.
        loss: The loss as it was minimised, on the columns or in the orthonormal basis.
        inner: The minimum in the parameters of `loss`.
        blur: The most that the directions left out can gain with modest coefficients.
            Infinite if those directions may be more than rounding.
    """

    original: Restricted
    at: Iterate
    reached: bool
    loss: Restricted
    inner: Iterate
    blur: float = 0.0


def minimum(
    loss: Restricted,
    z: np.ndarray,
    stopping: Stopping,
    shares: np.ndarray,
    rounding: np.ndarray,
    thorough: bool,
) -> Minimum:
    """The minimum from z, in an orthonormal basis if the columns are ill-conditioned.

    `rounding` is the share of each column's norm that its dtype may have made.
    A `thorough` fit goes on past the rows that it can fit perfectly: see `tails`.
    """
    thorough &= loss.datafit.well_behaved and loss.gram is None

    def solved(stage: Restricted, start: np.ndarray) -> tuple[Iterate, bool]:
        at, reached = stage.minimise(start, stopping)
        return tails.passed(stage, at) if thorough else at, reached

    at, reached = solved(loss, z)
    weights = shares * tails.curved(loss, at).any(axis=0) if thorough else shares
    conditioned, repeats = _resolution(loss, weights)
    trusted = repeats == 0 or (repeats > 0 and not _has_extremes(loss, weights))
    plain = Minimum(loss, at, reached, loss, at, 0.0 if trusted else np.inf)
    if conditioned or loss.block.is_sparse:
        return plain

    # A basis cannot heed bounds. So a column that is on one stays there, and the result
    # counts only if it keeps to the others.
    coef, free = loss.split(at.z)
    on_bound = np.zeros(at.z.size, bool)
    if loss.bounds is not None:
        on_bound = (at.z == loss.bounds).any(axis=0)
    moving = np.flatnonzero(~loss.split(on_bound)[0].any(axis=0))
    held, ridges = coef.copy(), loss.ridge[moving]
    held[:, moving] = 0
    block = loss.block.columns(moving)
    roots = np.hstack([block * np.sqrt(weights), np.diag(np.sqrt(ridges))])
    norms = np.linalg.norm(roots, axis=1) + np.finfo(float).tiny ** 0.5
    noise = norms * np.maximum(rounding[moving], RANK_TOLERANCE)
    vectors, values, _ = np.linalg.svd(roots / noise[:, None], full_matrices=False)
    kept = values > 1
    change = (vectors[:, kept] / values[kept]).T / noise
    # This rotation keeps the basis orthonormal, and makes the ridge diagonal in it.
    ridge, rotation = np.linalg.eigh((change * ridges) @ change.T)
    change = rotation.T @ change

    basis = Dense(change @ block)
    stage = dataclasses.replace(
        loss,
        block=basis,
        offset=loss.at(np.append(held, free)).eta,
        bounds=None,
        ridge=np.append(np.tile(np.maximum(ridge, 0), loss.outputs), 0 * free),
        gram=None if loss.gram is None else basis.gram(shares),
    )
    start = coef[:, moving] @ roots @ (change @ roots).T
    inner, reached = solved(stage, np.append(start, free))
    coef, free = stage.split(inner.z)
    coef = coef @ change
    slope = loss.datafit.gradient(inner.eta, free)[0]
    steepness = np.sqrt(np.sum(slope**2 / np.where(shares > 0, shares, np.inf)))
    blur = 2 * steepness * values[~kept].max(initial=0) * np.linalg.norm(coef * noise)
    if not kept.all() and _has_extremes(loss, weights):
        blur = np.inf
    held[:, moving] = coef
    at = loss.at(np.append(held, free))
    if loss.bounds is not None and not np.array_equal(at.z, at.z.clip(*loss.bounds)):
        return plain
    if on_bound.any():  # The basis says nothing of whether those columns should stay.
        is_lower = at.loss < plain.at.loss and not trusted
        return Minimum(loss, at, reached, loss, at, np.inf) if is_lower else plain
    return Minimum(loss, at, reached, stage, inner, float(blur))


def is_conditioned(loss: Restricted, weights: np.ndarray) -> bool:
    """Whether each column is either clearly distinct, or an exact repeat of others."""
    return _resolution(loss, weights)[0]


def _resolution(loss: Restricted, weights: np.ndarray) -> tuple[bool, int]:
    """`is_conditioned`, and the number of repeats, or −1 if any is not exact."""
    block = loss.block
    gram = loss.with_ridge(block.gram(weights) if loss.gram is None else loss.gram)
    root = inverse_root(gram) if loss.gram is None else loss.constant_root
    inflation = root.diagonal() ** 2 * gram.diagonal()
    distinct = inflation.max(initial=0) <= _INFLATION
    repeats = np.flatnonzero(inflation == 0)
    if not repeats.size:
        return bool(distinct), 0
    left = block.columns(repeats) - block.times(gram[repeats] @ root.T @ root)
    exact = np.all(left**2 @ weights <= RANK_TOLERANCE**2 * gram[repeats, repeats])
    return bool(distinct and exact), repeats.size if exact else -1


def _has_extremes(loss: Restricted, weights: np.ndarray) -> bool:
    if loss.block.is_sparse or not weights.any():
        return False
    sizes = abs(np.asarray(loss.block)[weights > 0].T)
    usual = np.median(sizes, axis=1)
    return bool(np.any((usual > 0) & (sizes.max(axis=1) > _MOST_CREST * usual)))
