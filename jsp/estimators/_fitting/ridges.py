"""Fits under many ridges at once, which share each pass over the columns.

Coefficients have shape (ridges, outputs, columns + 1), with the intercept last.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy import sparse

# A Hessian saves more steps than it costs: always for this few columns, and up to this
# many if it takes few multiplications. Otherwise its diagonal stands in.
_INVERTED, _HESSIAN_WORK = (32, 128), 2**22
_OVERSHOOT = (
    0.25  # Of a step's first slope. If it ends steeper uphill, it is shortened.
)
_SHORTENINGS = 30
_DAMPING = 100  # Rounding errors added to a Hessian's diagonal, to keep it definite.


@dataclasses.dataclass(frozen=True)
class Regression:
    """A loss on some columns, one row of X at a time.

    Attributes:
        formula: From `jsp.losses`, with outputs along the axis before the last.
        features: Xᵀ, dense or CSR.
        ones: The intercept's column; zeros if there is none.
        y: (outputs, rows).
        bounds: The lower and upper bounds, of shape (2, outputs, columns + 1), or None.
    """

    formula: Any
    features: Any
    ones: np.ndarray
    y: np.ndarray
    shares: np.ndarray
    bounds: np.ndarray | None

    def on(self, columns: np.ndarray) -> "Regression":
        kept = np.append(columns, -1)
        bounds = None if self.bounds is None else self.bounds[..., kept]
        features = self.features[columns]
        if columns.size <= _INVERTED[0]:  # Their Hessian needs them dense anyway.
            features = _dense(features)
        return dataclasses.replace(self, features=features, bounds=bounds)

    def compressed(self) -> "Regression":
        """For least squares: the same loss, on no more rows than there are columns."""
        table = np.vstack([_dense(self.features), self.ones, self.y], dtype=np.float64)
        table *= np.sqrt(self.shares)
        values, vectors = np.linalg.eigh(table @ table.T)
        root, p = vectors * np.sqrt(np.maximum(values, 0)), self.features.shape[0]
        # Scaled so that the shares still sum to 1.
        root, shares = root * np.sqrt(len(root)), np.full(len(root), 1 / len(root))
        return Regression(
            self.formula, root[:p], root[p], root[p + 1 :], shares, self.bounds
        )

    def times(self, coef: np.ndarray) -> np.ndarray:
        flat = coef.reshape(-1, coef.shape[-1])
        eta = flat[:, -1:] * self.ones
        if sparse.issparse(self.features):
            eta += (self._transposed @ flat[:, :-1].T).T
        else:
            eta += flat[:, :-1] @ self.features
        return eta.reshape(*coef.shape[:-1], -1)

    def correlate(self, rows: np.ndarray) -> np.ndarray:
        flat = rows.reshape(-1, rows.shape[-1])
        result = np.empty((len(flat), self.features.shape[0] + 1), flat.dtype)
        result[:, :-1], result[:, -1] = (self.features @ flat.T).T, flat @ self.ones
        return result.reshape(*rows.shape[:-1], -1)

    def curvature(self, eta: np.ndarray) -> np.ndarray:
        """The diagonal of each row's Hessian; once for all ridges if they share it."""
        formula = self.formula
        if formula.quadratic:
            return self.shares[None, None]
        own, coupling = formula.curvature(eta, self.y), formula.coupling(eta)
        return self.shares * (own if coupling is None else own - coupling**2)

    @functools.cached_property
    def _transposed(self) -> Any:
        return self.features.T


def ridge_fits(
    problem: Regression,
    ridges: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    most_steps: int,
) -> tuple[np.ndarray, int]:
    """Minimise loss + Σⱼ ridgeⱼ θⱼ² / 2 by preconditioned conjugate gradients.

    `ridges` has shape (ridges, columns). A fit ends once a step promises less than
    `tolerance` times its loss at the start. Also returns the number of steps taken.
    """
    formula, y, shares = problem.formula, problem.y, problem.shares
    penalty = np.zeros((len(ridges), 1, start.shape[-1]), y.dtype)
    penalty[:, 0, :-1] = ridges
    coef = start.astype(y.dtype)
    if problem.bounds is not None:
        coef = np.clip(coef, *problem.bounds)
    eta = problem.times(coef)
    loss = (formula.deviance(eta, y) @ shares).sum(axis=1) + _dot(penalty * coef, coef)
    enough = np.maximum(tolerance * loss, np.finfo(y.dtype).tiny)
    slope, curvature = formula.slope(eta, y) * shares, problem.curvature(eta)
    precondition = _preconditioner(problem, curvature, penalty)
    direction, last_grad, last_gain = np.zeros_like(coef), 0, np.zeros_like(loss)

    for step in range(most_steps):
        grad = problem.correlate(slope) + penalty * coef
        if problem.bounds is not None:
            lower, upper = problem.bounds
            grad *= np.where(grad > 0, coef > lower, coef < upper)
        scaled = precondition(grad)
        gain = _dot(grad, scaled)
        if not (running := gain > enough).any():
            return coef, step
        # Polak and Ribière's rule, which starts afresh where the loss changes shape.
        beta = _ratio(np.maximum(_dot(scaled, grad - last_grad), 0), last_gain)
        direction = _lanes(beta) * direction - scaled
        direction = np.where(_lanes(_dot(grad, direction) < 0), direction, -scaled)
        direction *= _lanes(running)
        change = problem.times(direction)
        bend = _dot(curvature * change, change) + _dot(penalty * direction, direction)
        length = _lanes(_ratio(-_dot(grad, direction), bend))
        move, change = length * direction, length * change
        last_grad, last_gain = grad, gain
        if problem.bounds is not None:
            clipped = np.clip(move, lower - coef, upper - coef)
            last_gain = gain * (clipped == move).all(axis=(1, 2))
            move = clipped * _lanes(_dot(grad, clipped) < 0)
            change = problem.times(move)
        coef, eta, slope = _advance(problem, penalty, coef, eta, move, change, grad)
        if not formula.quadratic:
            curvature = problem.curvature(eta)
    return coef, most_steps


def _advance(
    problem: Regression,
    penalty: np.ndarray,
    coef: np.ndarray,
    eta: np.ndarray,
    move: np.ndarray,
    change: np.ndarray,
    grad: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take the move, or a part of it. Slopes decide, as they cost less than values."""
    downhill = -_dot(grad, move)
    for _ in range(_SHORTENINGS):
        new_coef, new_eta = coef + move, eta + change
        slope = problem.formula.slope(new_eta, problem.y) * problem.shares
        uphill = _dot(slope, change) + _dot(penalty * new_coef, move)
        if not (too_far := uphill > _OVERSHOOT * downhill).any():
            break
        secant = np.maximum(_ratio(downhill, downhill + uphill), 0.1)
        part = np.where(too_far, secant, 1)
        move, change = _lanes(part) * move, _lanes(part) * change
        downhill = part * downhill
    return new_coef, new_eta, slope


def _preconditioner(
    problem: Regression, curvature: np.ndarray, penalty: np.ndarray
) -> Any:
    """A function that divides by about the Hessian: the same for every output."""
    (p, n), curvature = problem.features.shape, curvature.mean(axis=1, keepdims=True)
    dear = p > _INVERTED[1] or (p > _INVERTED[0] and p * p * n > _HESSIAN_WORK)
    if dear or problem.bounds is not None:
        # The columns are standardised, so each has about the intercept's curvature.
        total = curvature.sum(axis=2, keepdims=True)
        inverse = _ratio(np.ones_like(penalty), total + penalty)
        return lambda grad: grad * inverse
    table = np.vstack([_dense(problem.features), problem.ones])
    hessian = np.empty((len(penalty), p + 1, p + 1))
    hessian[:] = [(table * each) @ table.T for each in curvature]
    diagonal = np.einsum("aii->ai", hessian)
    diagonal += _DAMPING * np.finfo(table.dtype).eps * diagonal + penalty[:, 0]
    diagonal[diagonal <= np.finfo(table.dtype).tiny] = 1
    inverse = np.linalg.inv(hessian).astype(table.dtype)
    return lambda grad: grad @ inverse


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a.reshape(len(a), 1, -1) @ b.reshape(len(b), -1, 1)).ravel()


def _lanes(values: np.ndarray) -> np.ndarray:
    return values[:, None, None]


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def _dense(features: Any) -> np.ndarray:
    return features.toarray() if sparse.issparse(features) else features
