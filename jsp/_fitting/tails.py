"""Going on where Newton's method takes the exponential tail of a loss for its minimum.

A row that can be fitted perfectly gains next to nothing from each further step. If it
holds an extreme value, it still has nearly all of that column's curvature, and so hides
what the other rows could gain. Longer steps go on until its curvature is exactly 0.
"""

import numpy as np

from jsp._families.datafit import Rowwise
from jsp._fitting.box import bounded_step
from jsp._fitting.linalg import inverse_root
from jsp._fitting.newton import Iterate, Restricted

_MOST_ROUNDS = 100
_SETTLED = 1e-7  # A Newton step that moves no predictor further is the last.
_LEVEL = 1e-10  # A slope of this share of its terms comes from the step's own rounding.
_LONGEST = 2**10  # So many steps of 1 take exp η below the least float.


def curved(loss: Restricted, at: Iterate) -> np.ndarray:
    """A mask of the entries of η on which the Hessian depends."""
    found = loss.datafit.diagonal(at.eta, loss.split(at.z)[1])[0] > 0
    # The likeliest class has no curvature of its own to rounding, but sets the others'.
    return found | (found.any(axis=0) & (at.eta == at.eta.max(axis=0)))


def pinned_hessian(loss: Restricted, at: Iterate) -> np.ndarray:
    """The Hessian over all parameters, made definite along a softmax's common shifts.

    Such a shift changes no probability, and rounding would give it a little curvature.
    """
    hessian, outputs = loss.hessian(at), loss.outputs
    if len(hessian) < at.z.size:  # The outputs share one block.
        return np.kron(np.eye(outputs), hessian)
    if not isinstance(loss.datafit, Rowwise) or loss.datafit.separable:
        return hessian
    is_free = loss.ridge == 0
    if loss.bounds is not None:
        is_free &= np.isinf(loss.bounds).all(axis=0)
    least = loss.split(hessian.diagonal() * is_free)[0].min(axis=0)
    return hessian + np.kron(np.ones((outputs, outputs)), np.diag(least))


@np.errstate(all="ignore")  # A step that overflows is not taken.
def passed(loss: Restricted, at: Iterate) -> Iterate:
    """The iterate, continued from `at` until Newton's step is short in every row."""
    for _ in range(_MOST_ROUNDS):
        gradient = loss.gradient(at)
        if loss.bounds is None:
            root = inverse_root(pinned_hessian(loss, at))
            step = -(root @ gradient) @ root
        else:
            step = bounded_step(loss.hessian(at), gradient, *(loss.bounds - at.z))
        change = loss.block.times(loss.split(step)[0])
        if not abs(change[curved(loss, at)]).max(initial=0) > _SETTLED:
            return loss.line_search(at, step, 0.0)
        length = 1
        while length < _LONGEST and _falls(
            loss, at.z + 2 * length * step, step, change
        ):
            length *= 2
        after = loss.line_search(at, length * step, 0.0)
        if after is at:
            break
        at = after
    return at


def _falls(
    loss: Restricted, z: np.ndarray, step: np.ndarray, change: np.ndarray
) -> bool:
    """Whether the loss at z does not yet rise along a step, which moves η by `change`.

    The slope shows a fall long after the values have stopped differing.
    """
    if loss.bounds is not None and not np.array_equal(z, np.clip(z, *loss.bounds)):
        return False
    slope, by_free = loss.datafit.gradient(loss.at(z).eta, loss.split(z)[1])
    terms = np.concatenate(
        [slope * change, by_free * loss.split(step)[1], loss.ridge * z * step],
        axis=None,
    )
    return bool(terms.sum() <= _LEVEL * abs(terms).sum() < np.inf)
