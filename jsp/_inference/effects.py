"""What each part of a model is worth: the loss that dropping it adds."""

import numpy as np

from jsp._fitting.linalg import inverse_root
from jsp._fitting.problem import Fit, Problem
from jsp._search.numpy.model import QuadraticModel, depth

# Refitting without each part may take this many multiplications in its Hessians, and
# this many fits. Beyond that the quadratic model stands in.
_REFIT_WORK, _MOST_REFITS = 2**28, 64


def dropped_losses(problem: Problem, fit: Fit, labels: np.ndarray) -> dict[int, float]:
    """For each label, the loss added by refitting without its columns.

    `labels` has an entry for each column of the fit's support.
    """
    point, parts = fit.point, np.unique(labels).tolist()
    work = (
        len(parts) * problem.design.shape[0] * (point.coef.size + point.free.size) ** 2
    )
    if problem.exactly_modelled or work > _REFIT_WORK or len(parts) > _MOST_REFITS:
        return _modelled(problem, fit, labels)
    added = {}
    for part in parts:
        kept = labels != part
        start = point._replace(support=point.support[kept], coef=point.coef[:, kept])
        ridges = None if fit.ridges is None else fit.ridges[kept]
        added[part] = problem.polished(start, ridges).loss - fit.loss
    return added


def _modelled(problem: Problem, fit: Fit, labels: np.ndarray) -> dict[int, float]:
    if not labels.size:
        return {}
    model = QuadraticModel(problem, fit.point, fit.point.support, fit.ridges)
    owners = labels.repeat(depth(problem))
    root = inverse_root(model.hessian)[:, -owners.size :]
    values = model.values[-owners.size :]
    added = {}
    for part in np.unique(labels).tolist():
        own = root[:, owners == part]
        white = inverse_root(own.T @ own) @ values[owners == part]
        added[part] = float(np.sum(white**2) / 2)
    return added
