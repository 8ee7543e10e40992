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
    if conditioned or loss.bounds is not None or loss.block.is_sparse:
        trusted = repeats == 0 or (repeats > 0 and not _has_extremes(loss, weights))
        return Minimum(loss, at, reached, loss, at, 0.0 if trusted else np.inf)

    count = loss.block.shape[1]
    block = loss.block.columns(np.arange(count))
    roots = np.hstack([block * np.sqrt(weights), np.diag(np.sqrt(loss.ridge[:count]))])
    norms = np.linalg.norm(roots, axis=1) + np.finfo(float).tiny ** 0.5
    noise = norms * np.maximum(rounding, RANK_TOLERANCE)
    vectors, values, _ = np.linalg.svd(roots / noise[:, None], full_matrices=False)
    kept = values > 1
    change = (vectors[:, kept] / values[kept]).T / noise
    # This rotation keeps the basis orthonormal, and makes the ridge diagonal in it.
    ridge, rotation = np.linalg.eigh((change * loss.ridge[:count]) @ change.T)
    change = rotation.T @ change

    coef, free = loss.split(at.z)
    basis = Dense(change @ block)
    stage = dataclasses.replace(
        loss,
        block=basis,
        ridge=np.append(np.tile(np.maximum(ridge, 0), loss.outputs), 0 * free),
        gram=None if loss.gram is None else basis.gram(shares),
    )
    inner, reached = solved(stage, np.append(coef @ roots @ (change @ roots).T, free))
    coef, free = stage.split(inner.z)
    coef = coef @ change
    slope = loss.datafit.gradient(inner.eta, free)[0]
    steepness = np.sqrt(np.sum(slope**2 / np.where(shares > 0, shares, np.inf)))
    blur = 2 * steepness * values[~kept].max(initial=0) * np.linalg.norm(coef * noise)
    if not kept.all() and _has_extremes(loss, weights):
        blur = np.inf
    at = loss.at(np.append(coef, free))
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
