"""The fit on some units, with a bound on how far it is from their least loss.

At a minimum the loss's gradient in the predictors is a dual point with no gap. Here
that is checked, and what rounding leaves of the gap goes into a margin.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jsp._fitting.linalg import inverse_root
from jsp._fitting.newton import ROUNDING, Iterate, Restricted, Stopping
from jsp._fitting.problem import Fit, Point, Problem
from jsp._search.proof.nodes import OUT, Bounds, Nodes
from jsp._search.proof.space import Space

# A direction with less of the columns' norm than this is only their rounding.
_RANK_TOLERANCE = 1e-12
# Near a minimum a fit gains half of Newton's decrement, and on an exponential tail all
# of it. A decrement above the second share of the loss is not near enough to tell.
_DECREMENTS, _NEAR = 4, 1e-9


class Checked(NamedTuple):
    """Attributes:

    margin: The least loss is no further than this below the fit's. It may be infinite.
    importance: Roughly what dropping each column of the support would cost.
    """

    fit: Fit
    margin: float
    importance: np.ndarray


def checked_fit(problem: Problem, units: np.ndarray, start: Point) -> Checked:
    support = problem.units.support(units)
    fit = problem.polished(start._replace(support=support, coef=start.coef_on(support)))
    loss = problem.restricted(support)
    margin, costs = _margin(loss, loss.at(problem.flat(fit.point, support)), problem)
    if margin == np.inf and not problem.ridge and problem.bounds is None:
        fit, margin = _refitted(problem, loss, fit)
    return Checked(fit, margin, problem.point(costs, support).coef.sum(axis=0))


@np.errstate(all="ignore")
def _margin(
    loss: Restricted, at: Iterate, problem: Problem
) -> tuple[float, np.ndarray]:
    """Also returns Wald's statistic for each parameter."""
    gradient, hessian = loss.gradient(at), loss.hessian(at)
    if len(hessian) < at.z.size:  # The outputs share it.
        hessian = np.kron(np.eye(loss.outputs), hessian)
    norms, moving = np.sqrt(hessian.diagonal()), np.ones(at.z.size, bool)
    if loss.bounds is not None:
        moving = at.z != np.where(gradient > 0, *loss.bounds)
        gradient, hessian = gradient * moving, hessian * np.outer(moving, moving)
    root = inverse_root(hessian)
    white, variances = root @ gradient, np.square(root).sum(axis=0)
    costs = np.divide(at.z**2, variances, out=0 * at.z, where=variances > 0)

    # A column that nearly repeats others is left out of the root. If it has a slope of
    # its own, a huge coefficient could gain any amount.
    scale = max(abs(at.loss), problem.exact_loss)
    reach = np.sqrt(2 * scale) + norms @ abs(at.z)
    unexplained = abs(gradient - hessian @ (white @ root)) * (variances == 0)
    decrement = white @ white
    if (unexplained > ROUNDING * reach * norms).any():
        return np.inf, costs
    if not decrement <= _NEAR * scale + problem.exact_loss:
        return np.inf, costs
    rounding = ROUNDING * (scale + np.sqrt(2 * scale) * reach)
    return float(_DECREMENTS * decrement + rounding), costs


def _refitted(problem: Problem, loss: Restricted, fit: Fit) -> tuple[Fit, float]:
    """In an orthonormal basis of the columns, where their differences count too."""
    weighted = loss.block * np.sqrt(problem.shares)
    norms = np.linalg.norm(weighted, axis=1, keepdims=True) + np.finfo(float).tiny
    vectors, values, _ = np.linalg.svd(weighted / norms, full_matrices=False)
    kept = values > _RANK_TOLERANCE
    change = (vectors[:, kept] / values[kept] / norms).T
    free, basis = problem.origin.free, change @ loss.block
    z = np.append(np.zeros(problem.outputs * len(basis)), free)
    plain = dataclasses.replace(loss, block=basis, ridge=0 * z, gram=None)
    at, _ = plain.minimise(z, Stopping(_NEAR**2, problem.exact_loss))
    margin = _margin(plain, at, problem)[0]
    coef, free = plain.split(at.z)
    blur = ROUNDING * abs(at.loss) / values[kept].min(initial=1)
    back = loss.at(np.append(coef @ change, free))
    if back.loss < fit.loss:
        point = problem.point(back.z, fit.point.support)
        units = problem.units.holding(point.support[point.coef.any(axis=0)])
        fit = Fit(point, units, back.losses, back.loss, margin < np.inf)
    return fit, max(fit.loss - at.loss, 0) + margin + blur


@dataclasses.dataclass(frozen=True)
class AllAllowed:
    """No subset of a node beats the fit on all the units that the node allows."""

    space: Space
    tick: Callable[[], None]

    batch = 8

    def __call__(self, nodes: Nodes, cutoff: float) -> Bounds:
        space, bounds, scores = self.space, [], []
        for state in nodes.state:
            self.tick()
            fit, margin, importance = checked_fit(
                space.problem, space.chosen(state != OUT), space.problem.null.point
            )
            by_column = fit.point._replace(coef=importance[None]).coef_on(space.columns)
            bounds.append(fit.loss - margin)
            scores.append(space.sums(by_column[0]))
        return Bounds(np.array(bounds), np.array(scores))
