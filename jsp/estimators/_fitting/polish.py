"""The final values on a chosen support, in float64."""

import dataclasses

import numpy as np
from scipy import linalg, optimize

from jsp.estimators._fitting.families import Family, Gaussian, Multinomial

_MOST_STEPS = 200
_LENGTHS = 0.5 ** np.arange(60)
_TOLERANCE = 1e-12  # Of the loss. The last step then squares the error once more.


@dataclasses.dataclass(frozen=True)
class Restricted:
    """The loss on a few dense columns, for coefficients of shape (columns, outputs).

    Attributes:
        ridge: One value per column.
        bounded: The columns whose coefficients stay non-negative.
    """

    family: Family
    columns: np.ndarray
    y: np.ndarray
    shares: np.ndarray
    ridge: np.ndarray
    bounded: np.ndarray

    def value(self, coef: np.ndarray) -> float:
        fit = self.shares @ self.family.value(self.columns @ coef, self.y)
        return float(np.sum(fit + self.ridge @ coef**2 / 2))

    def minimise(self, start: np.ndarray) -> tuple[np.ndarray, bool]:
        """The best coefficients, and whether they were reached."""
        if start.size == 0:
            return start, True
        if isinstance(self.family, Gaussian):
            return self._least_squares(), True
        coef, value = start, self.value(start)
        for _ in range(_MOST_STEPS):
            step, gain = self._newton_step(coef)
            if gain <= _TOLERANCE * max(value, 1e-3):
                return coef + step, True
            for length in _LENGTHS:
                if (trial := self.value(coef + length * step)) < value:
                    break
            else:
                return coef, True  # What is left to gain is lost in rounding.
            coef, value = coef + length * step, trial
        return coef, False

    def _least_squares(self) -> np.ndarray:
        # On the columns themselves: a Hessian would square their condition number.
        root = np.sqrt(self.shares)[:, None]
        matrix = np.vstack([root * self.columns, np.diag(np.sqrt(self.ridge))])
        targets = np.pad(root * self.y, ((0, self.ridge.size), (0, 0)))
        if not self.bounded.any():
            return linalg.lstsq(matrix, targets, 1e-13, lapack_driver="gelsy")[0]
        lowest = np.where(self.bounded, 0, -np.inf)
        return np.column_stack([_bounded(matrix, y, lowest) for y in targets.T])

    def _newton_step(self, coef: np.ndarray) -> tuple[np.ndarray, float]:
        """The step, and the loss it gains to first order."""
        eta = self.columns @ coef
        slope = self.shares[:, None] * self.family.slope(eta, self.y)
        grad = (self.columns.T @ slope + self.ridge[:, None] * coef).ravel("F")
        root = linalg.cholesky(self._hessian(eta))
        target = linalg.solve_triangular(root, -grad, trans="T")
        if self.bounded.any():
            lowest = np.where(self.bounded[:, None], -coef, -np.inf).ravel("F")
            step = _bounded(root, target, lowest)
        else:
            step = linalg.solve_triangular(root, target)
        return step.reshape(coef.shape, order="F"), -grad @ step

    def _hessian(self, eta: np.ndarray) -> np.ndarray:
        """Output by output, and shifted just enough to be definite."""
        curvature = self.family.curvature(eta, self.y)
        weighted = np.sqrt(self.shares)[:, None] * self.columns
        blocks = [(weighted.T * c) @ weighted for c in curvature.T]
        hessian = linalg.block_diag(*blocks)
        shift = 1e-12 * hessian.diagonal() + 1e-30
        if isinstance(self.family, Multinomial):
            coupled = np.hstack([weighted * p[:, None] for p in curvature.T])
            hessian -= coupled.T @ coupled
        return hessian + np.diag(shift + np.tile(self.ridge, eta.shape[1]))


def _bounded(matrix: np.ndarray, target: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    result = optimize.lsq_linear(matrix, target, (lowest, np.inf), "bvls", tol=1e-14)
    return np.where(result.active_mask < 0, lowest, np.maximum(result.x, lowest))
