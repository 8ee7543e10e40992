"""A quadratic model that is kept minimised on a changing support, by sweeps.

Sweeping a set S of parameters into a Hessian H leaves −H_SS⁻¹ on S × S, H_SS⁻¹ H_Sj
between S and any other j, and elsewhere what remains of H after projecting S out. A
unit enters or leaves for the cost of one outer product (Goodnight, 1979).
"""

import copy

import numpy as np

from jsp._families.scales import or_one
from jsp._fitting.linalg import RESOLUTION, floors, inverse_root

# A parameter that repeats others enters under a ridge of this share of its curvature.
# It then takes over when one of those others leaves, and the sweeps keep eight digits.
_RIDGE_FOR_REPEATS = 1e-8


class SweptHessian:
    """A Hessian and a slope, with a support swept in.

    Attributes:
        entries: The swept Hessian. To its right is a column for each output, with minus
            the best values on the support, and the slope elsewhere.
        swept: A mask of the support's parameters.
        floor: The curvature at or below which each parameter repeats others.
    """

    def __init__(
        self,
        hessian: np.ndarray,
        slope: np.ndarray,
        values: np.ndarray,
        support: np.ndarray,
    ) -> None:
        """`slope` is the gradient at `values`, which are zero outside `support`."""
        # A parameter with no curvature has no effect, and its slope is rounding.
        diagonal = hessian.diagonal()
        self.entries = np.hstack([hessian, slope * (diagonal > 0)[:, None]])
        self.swept = np.zeros(diagonal.size, bool)
        self.floor = floors(or_one(diagonal))
        self.add(support)
        # Sweeping the slope, and not the values, keeps the small numbers accurate.
        self.right[support] -= values[support]

    @property
    def right(self) -> np.ndarray:
        return self.entries[:, len(self.entries) :]

    @property
    def values(self) -> np.ndarray:
        return np.where(self.swept[:, None], -self.right, 0)

    def copy(self) -> "SweptHessian":
        other = copy.copy(self)
        other.entries, other.swept = self.entries.copy(), self.swept.copy()
        return other

    def add(self, at: np.ndarray) -> None:
        self._sweep(at, 1, self.floor[at])
        for repeat in at[~self.swept[at]]:
            ridge = self.floor[repeat] * (_RIDGE_FOR_REPEATS / RESOLUTION)
            self.entries[repeat, repeat] = abs(self.entries[repeat, repeat]) + ridge
            self._sweep_one(repeat, 1, 0)

    def drop(self, at: np.ndarray) -> None:
        self._sweep(at, -1, None)
        for stuck in at[self.swept[at]]:
            self._sweep_one(stuck, -1, -np.inf)

    def _sweep(self, at: np.ndarray, sign: int, floor: np.ndarray | None) -> None:
        if at.size == 1:
            return self._sweep_one(at[0], sign, 0 if floor is None else floor[0])
        rows = self.entries[at]
        root = inverse_root(sign * rows[:, at], floor)
        if not (distinct := root.diagonal() != 0).all():
            at, rows, root = at[distinct], rows[distinct], root[distinct][:, distinct]
        rows[:, at] = -sign * np.eye(at.size)
        white = root @ rows
        self.entries[at], self.entries[:, at] = 0, 0
        self.entries -= sign * white[:, : len(self.entries)].T @ white
        self.swept[at] = sign > 0

    def _sweep_one(self, at: int, sign: int, floor: float) -> None:
        """`_sweep` for one parameter, the usual case, in a third of the time."""
        row, pivot = self.entries[at].copy(), self.entries[at, at]
        if sign * pivot > floor and pivot:
            row[at] = -sign
            self.entries[at], self.entries[:, at] = 0, 0
            self.entries -= np.dot(row[: len(self.entries), None] / pivot, row[None])
            self.swept[at] = sign > 0
