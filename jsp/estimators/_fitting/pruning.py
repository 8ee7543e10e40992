"""What dropping a unit costs, by the loss's quadratic model at a fit."""

from typing import Any

import numpy as np

from jsp.estimators._fitting.refit import Fit, Point, Refitter

_REFIT_WORK = 2**28  # Multiplications in all the Hessians, for refitting every unit.
_MOST_REFITS = 64


class Pruner:
    """Backward elimination, as in Hassibi and Stork's optimal brain surgeon."""

    def __init__(self, refitter: Refitter, point: Point, ridge: Any = None) -> None:
        self._settings, self._point, self._z = refitter.settings, point, point.flat
        self._inverse = refitter.restricted(point, ridge)[0].inverse_hessian(self._z)
        entries = point.like(np.arange(self._z.size)).coef
        unit_of = self._settings.unit_of[point.support]
        self._members = {
            unit: entries[:, unit_of == unit].ravel()
            for unit in np.unique(unit_of).tolist()
        }

    def costs(self) -> dict[int, float]:
        """For each unit that is left."""
        costs: dict[int, float] = {}
        for width in {members.size for members in self._members.values()}:
            units = [unit for unit, at in self._members.items() if at.size == width]
            at = np.array([self._members[unit] for unit in units])
            blocks, z = self._inverse[at[:, :, None], at[:, None]], self._z[at]
            halves = np.sum(z * _solve(blocks, z[..., None])[..., 0], axis=1) / 2
            costs.update(zip(units, halves.tolist(), strict=True))
        return costs

    def down_to(self, size: int) -> Point:
        """Drop the cheapest units until `size` are left beside the forced ones."""
        settings, support = self._settings, self._point.support
        forced = set(settings.unit_of[support[settings.forced[support]]].tolist())
        while len(self._members) - len(forced) > size:
            costs = self.costs()
            self._drop(min(costs.keys() - forced, key=costs.__getitem__))
        kept = np.isin(settings.unit_of[support], list(self._members))
        return self._point.like(self._z).on(support[kept])

    def _drop(self, unit: int) -> None:
        at = self._members.pop(unit)
        rows = self._inverse[at]
        moves = _solve(rows[:, at], rows)
        self._z = self._z - self._z[at] @ moves
        self._inverse = self._inverse - rows.T @ moves


def dropped_losses(refitter: Refitter, fit: Fit, ridge: Any = None) -> dict[int, float]:
    """For each unit, the loss added by refitting without it.

    The quadratic model stands in where it is exact, and where refitting would be slow.
    """
    point, unit_of = fit.point, refitter.settings.unit_of
    added = dict.fromkeys(unit_of[fit.support].tolist(), 0.0)
    units, support = np.unique(unit_of[point.support]).tolist(), point.support
    work = len(units) * len(refitter.y) * point.flat.size**2
    exact = refitter.datafit.quadratic and refitter.settings.bounds is None
    if units and (exact or work > _REFIT_WORK or len(units) > _MOST_REFITS):
        return added | Pruner(refitter, point, ridge).costs()
    ridges = np.broadcast_to(refitter.alpha if ridge is None else ridge, support.shape)
    for unit in units:
        kept = unit_of[support] != unit
        start = point.on(support[kept])
        problem = refitter.restricted(start, ridges[kept])[0]
        added[unit] = problem.value(problem.minimise(start.flat)[0]) - fit.loss
    return added


def _solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Rounding can leave a block of the inverse singular."""
    if matrices.shape[-1] == 1:
        return right / np.maximum(matrices, np.finfo(float).tiny ** 0.25)
    return np.linalg.pinv(matrices, hermitian=True) @ right
