"""The fit on some units, with a bound on how far it is from their least loss.

Let H be the Hessian at the fit, and λ² = gᵀH⁻¹g Newton's decrement. By itself λ² says
nothing: the curvature may vanish a step away. But each family gives a radius in the
predictors within which its Hessian stays above H / 2. If that radius covers the steps d
with dᵀHd ≤ (4λ)², the loss rises on their boundary. By convexity the minimum is then
inside, and at most λ² below the fit.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jsp._fitting import tails
from jsp._fitting.conditioning import Minimum
from jsp._fitting.linalg import inverse_root
from jsp._fitting.newton import ROUNDING, Iterate, Restricted
from jsp._fitting.problem import Fit, Problem, SparsePoint
from jsp._matrices import chunks
from jsp._search.proof.nodes import OUT, Bounds, Nodes
from jsp._search.proof.space import Space

# Along a direction with no curvature, a slope of this share of its terms counts as 0.
_FLAT = 1e-11
_LEAST_TERMS = 1e-50


class Checked(NamedTuple):
    """A fit, and a bound on its loss less the least loss. The bound may be ∞."""

    fit: Fit
    margin: float


def checked_fit(problem: Problem, units: np.ndarray, start: SparsePoint) -> Checked:
    support = problem.units.support(units)
    found = problem.minimum(
        start._replace(support=support, coef=start.coef_on(support))
    )
    fit, lower = problem.fit_at(support, found), _lower_bound(found, problem)
    if lower == -np.inf and not problem.quadratic:
        found = problem.minimum(fit.point, thorough=True)
        lower = _lower_bound(found, problem)
        # Where the longer steps gain nothing, they only make coefficients larger.
        if found.at.loss < fit.loss - problem.noise(fit.loss):
            fit = problem.fit_at(support, found)
    return Checked(fit, max(fit.loss - lower, 0.0))


@np.errstate(all="ignore")
def _lower_bound(found: Minimum, problem: Problem) -> float:
    at, gradient = found.inner, found.loss.gradient(found.inner)
    datafit, radius = found.loss.datafit.steady(at.eta, found.loss.split(at.z)[1])
    loss = dataclasses.replace(found.loss, datafit=datafit)
    if loss.bounds is not None:  # A bound's multiplier takes up the slope against it.
        gradient = gradient * (at.z != np.where(gradient > 0, *loss.bounds))
    hessian = tails.pinned_hessian(loss, at)
    root = inverse_root(hessian)
    white = root @ gradient
    decrement = float(white @ white)

    # The root leaves out the directions with no curvature, so they must have no slope.
    left = abs(gradient - hessian @ (white @ root)) * (root.diagonal() == 0)
    terms = _terms(found.loss, at) + _LEAST_TERMS if left.any() else 1
    if (left > _FLAT * terms).any():
        return -np.inf
    if radius < np.inf and not 4 * decrement**0.5 * _reach(loss, at, root) <= radius:
        return -np.inf
    lower = at.loss - decrement - left @ (1 / terms + abs(at.z)) - found.blur
    lower -= _rounding(problem, found)
    return float(lower) if np.isfinite(lower) else -np.inf


def _terms(loss: Restricted, at: Iterate) -> np.ndarray:
    """About the sum of the sizes of the terms in each parameter's slope."""
    free = loss.split(at.z)[1]
    slope = loss.datafit.gradient(at.eta, free)[0]
    sizes = abs(slope) + abs(loss.datafit.diagonal(at.eta, free)[0])
    squares = loss.block.correlate_squares(sizes) * sizes.sum(axis=1, keepdims=True)
    return np.append(np.sqrt(squares), np.full(free.size, sizes.sum()))


def _reach(loss: Restricted, at: Iterate, root: np.ndarray) -> float:
    """How far a step with dᵀHd = 1 can move a free parameter, or a curved row's η."""
    width, (outputs, rows) = loss.block.shape[1], at.eta.shape
    squares = np.zeros(at.eta.shape)
    for some in chunks(len(root), at.eta.size):
        coef = root[some, : outputs * width].reshape(some.size * outputs, width)
        squares += np.square(loss.block.times(coef)).reshape(-1, outputs, rows).sum(0)
    by_free = np.square(root[:, outputs * width :]).sum(axis=0)
    return np.append(squares[tails.curved(loss, at)], by_free).max(initial=0) ** 0.5


def _rounding(problem: Problem, found: Minimum) -> float:
    """The error of the loss: that of its sum, and that of each row's predictor."""
    at, loss = found.at, found.original
    coef, free = loss.split(at.z)
    slope = abs(loss.datafit.gradient(at.eta, free)[0])
    # By Cauchy and Schwarz, this bounds Σᵢ |slopeᵢ| Σⱼ |xᵢⱼ θⱼ|.
    squares = loss.block.correlate_squares(slope) * slope.sum(axis=1, keepdims=True)
    moved = np.sum(np.sqrt(squares) * abs(coef)) + np.sum(slope * abs(at.eta))
    return float(ROUNDING * (max(abs(at.loss), problem.exact_loss) + moved))


@dataclasses.dataclass(frozen=True)
class AllAllowed:
    """No subset of a node beats the fit on all the units that the node allows."""

    space: Space
    tick: Callable[[], None]

    batch = 8

    def __call__(self, nodes: Nodes, cutoff: float) -> Bounds:
        space, problem, bounds, scores = self.space, self.space.problem, [], []
        for state in nodes.state:
            self.tick()
            allowed = space.chosen(state != OUT)
            fit, margin = checked_fit(problem, allowed, problem.null.point)
            bounds.append(fit.loss - margin)
            scores.append(space.sums(_wald(problem, fit).coef_on(space.columns).sum(0)))
        return Bounds(np.array(bounds), np.array(scores))


@np.errstate(all="ignore")
def _wald(problem: Problem, fit: Fit) -> SparsePoint:
    """Wald's statistic for each parameter: about what dropping it would cost."""
    support = fit.point.support
    loss, z = problem.restricted(support), problem.flat(fit.point, support)
    variances = np.square(inverse_root(tails.pinned_hessian(loss, loss.at(z)))).sum(
        axis=0
    )
    return problem.point(
        np.divide(z**2, variances, 0 * z, where=variances > 0), support
    )
