"""The final values on a chosen support, in float64."""

import dataclasses
from typing import Any

import numpy as np
from scipy import linalg, optimize

from jsp._solvers.subset.fit import minimise
from jsp.losses._datafit import Datafit, Rowwise
from jsp.losses._formulas import Formula, Huber, Quantile

_MOST_HESSIANS = 50
_NOISE = 1e-15  # The loss's rounding error, as a share of it.
_SMALLEST_LOSS = 1e-9  # Ends the decay to zero of a loss that has no minimum.
_DAMPINGS = 10.0 ** np.arange(-13, 3, 3)  # The least that makes a Hessian definite.
_RANK_TOLERANCE = 1e-13
_OUTER_CURVATURE = 1e-3  # For the Huber loss: near the true 0, for a quick finish.
_WIDTHS = 10.0 ** -np.arange(1, 10)  # Of the pinball's corner, as it is sharpened.


@dataclasses.dataclass(frozen=True)
class RoundedPinball(Formula):
    """The pinball loss with a hyperbola in its corner, at most `width` / 2 above it."""

    q: float
    width: float

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.hypot(eta - y, self.width) / 2 + (0.5 - self.q) * (eta - y)

    def slope(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (eta - y) / np.hypot(eta - y, self.width) / 2 + (0.5 - self.q)

    def curvature(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.width**2 / np.hypot(eta - y, self.width) ** 3 / 2


@dataclasses.dataclass(frozen=True)
class Restricted:
    """The loss on a few dense columns, which are the rows of `columns`.

    Its argument z holds each output's coefficients in turn, and then the cut points.

    Attributes:
        ridge: One value for each entry of z.
        bounds: (2, entries of z), or None.
    """

    datafit: Any
    columns: np.ndarray
    outputs: int
    ridge: np.ndarray
    bounds: np.ndarray | None

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients as (outputs, columns), and the cut points."""
        count = self.outputs * len(self.columns)
        return z[:count].reshape(self.outputs, len(self.columns)), z[count:]

    def value(self, z: np.ndarray) -> float:
        return self.value_and_grad(z)[0]

    def value_and_grad(self, z: np.ndarray) -> tuple[Any, np.ndarray]:
        datafit, (coef, cuts) = self.datafit, self.split(z)
        eta = coef @ self.columns
        if isinstance(datafit, Rowwise):  # The deviance, in which nothing cancels.
            value = np.sum(datafit.shares * datafit.formula.deviance(eta, datafit.y))
        else:
            value = datafit.value(eta, cuts)
        slope, by_cuts = datafit.gradient(eta, cuts)
        grad = np.append(slope @ self.columns.T, by_cuts) + self.ridge * z
        return value + self.ridge * z @ z / 2, grad

    def inverse_hessian(self, z: np.ndarray) -> np.ndarray:
        coef, cuts = self.split(z)
        hessian = self.datafit.hessian(coef @ self.columns, cuts, self.columns)
        size = np.abs(hessian.diagonal())
        size = size + _RANK_TOLERANCE * size.max() + 1e-100
        for damping in _DAMPINGS:
            damped = hessian + np.diag(self.ridge + damping * size)
            root, failed = linalg.lapack.dpotrf(damped, overwrite_a=True)
            if not failed:
                upper = linalg.lapack.dpotri(root, overwrite_c=True)[0]
                return upper + np.triu(upper, 1).T
        return np.diag(1 / (size + self.ridge))

    def minimise(self, start: np.ndarray) -> tuple[np.ndarray, bool]:
        """The best z, and whether it was reached."""
        if start.size == 0:
            return start, True
        if self.datafit.quadratic:
            return self._least_squares()
        formula = getattr(self.datafit, "formula", None)
        if isinstance(formula, Huber):
            return self._with(Huber(formula.delta, _OUTER_CURVATURE))._newton(start)
        if isinstance(formula, Quantile):
            for width in _WIDTHS:
                sharper = self._with(RoundedPinball(formula.q, width))
                start, reached = sharper._newton(start)
            return start, reached
        return self._newton(start)

    def _with(self, formula: Formula) -> "Restricted":
        datafit: Datafit = dataclasses.replace(self.datafit, formula=formula)
        return dataclasses.replace(self, datafit=datafit)

    def _newton(self, z: np.ndarray) -> tuple[np.ndarray, bool]:
        """The solver's own fit, from new Hessians until one more gains nothing."""
        bounds = None if self.bounds is None else (self.bounds[0], self.bounds[1])
        z = z if bounds is None else np.clip(z, *bounds)
        value = self.value(z)
        for _ in range(_MOST_HESSIANS):
            noise = _NOISE * max(abs(value), _SMALLEST_LOSS)
            inverse = self.inverse_hessian(z)
            found = minimise(self.value_and_grad, z, inverse, bounds, noise=noise)
            gain, z, value = value - found.value, found.z, found.value
            if not gain > 1e3 * noise:
                return z, bool(np.isfinite(value))
        return z, False

    def _least_squares(self) -> tuple[np.ndarray, bool]:
        # On the columns themselves: a Hessian would square their condition number.
        root, p = np.sqrt(self.datafit.shares), len(self.columns)
        matrix = np.hstack([root * self.columns, np.diag(np.sqrt(self.ridge[:p]))]).T
        targets = np.hstack([root * self.datafit.y, np.zeros((self.outputs, p))]).T
        if self.bounds is None:
            options = {"lapack_driver": "gelsy", "check_finite": False}
            z = linalg.lstsq(matrix, targets, _RANK_TOLERANCE, **options)[0]
            return z.T.ravel(), True
        basis, square = linalg.qr(matrix, mode="economic")
        lower, upper = self.bounds.reshape(2, self.outputs, p)
        found = [
            optimize.lsq_linear(
                square, basis.T @ y, (low, high), "bvls", tol=1e-14, max_iter=10 * p
            )
            for y, low, high in zip(
                targets.T, lower, np.nextafter(upper, np.inf), strict=True
            )
        ]
        z, side = (
            np.concatenate([f[key] for f in found]) for key in ("x", "active_mask")
        )
        z = np.clip(np.where(side, np.copysign(np.inf, side), z), *self.bounds)
        return z, all(each.success for each in found)
