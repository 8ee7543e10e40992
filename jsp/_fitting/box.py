"""Newton's step within bounds, by a primal active-set method."""

import numpy as np

from jsp._fitting.linalg import RESOLUTION, inverse_root

_CHANGES_PER_PARAMETER = 3  # Enough in practice; Newton's next step goes on from here.


def bounded_step(
    hessian: np.ndarray, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The d between `lower` ≤ 0 and `upper` ≥ 0 that minimises g·d + dᵀHd / 2."""
    step, slope = np.zeros(gradient.size), gradient
    held = ((lower == 0) & (slope >= 0)) | ((upper == 0) & (slope <= 0))
    for _ in range(_CHANGES_PER_PARAMETER * gradient.size):
        moving = np.flatnonzero(~held)
        root = inverse_root(hessian[moving][:, moving])
        move = -(root @ slope[moving]) @ root
        limit = np.where(move < 0, lower[moving], upper[moving])
        room, reach = limit - step[moving], np.full(move.size, np.inf)
        np.divide(room, move, out=reach, where=abs(move) > abs(room))
        length = reach.min(initial=1)
        step[moving] = np.where(reach <= length, limit, step[moving] + length * move)
        slope = gradient + hessian @ step
        if length < 1:
            held[moving[reach <= length]] = True
            continue
        inwards = np.where(step <= lower, -slope, slope) * (held & (lower < upper))
        inwards -= RESOLUTION * (abs(gradient) + abs(hessian) @ abs(step))
        if inwards.max() <= 0:
            break
        held[inwards.argmax()] = False
    return step
