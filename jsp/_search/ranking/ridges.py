"""Fits under many ridges at once, which share each pass over the columns.

Each ridge has a row of parameters: for every output the coefficients and then the
intercept, and at the end the free parameters.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jsp._matrices import Dense, Joined, Matrix

# A Hessian saves more steps than it costs: always for this few columns, and up to this
# many if it takes few multiplications. Otherwise its diagonal stands in.
_INVERTED, _HESSIAN_WORK = (32, 128), 2**22
# A step is shortened if it ends uphill by more than this share of its first slope.
_OVERSHOOT = 0.25
_SHORTENINGS = 30
_DAMPING = 1e-14  # The share added to a Hessian's diagonal, to keep it definite.


@dataclasses.dataclass(frozen=True)
class Regression:
    """A loss on some columns.

    Attributes:
        ones: The intercept's column; zeros if there is none.
        bounds: The least and greatest coefficients, as (2, outputs, columns), or None.
    """

    datafit: Any
    design: Matrix
    outputs: int
    ones: np.ndarray
    offset: np.ndarray | None
    bounds: np.ndarray | None

    def on(self, columns: np.ndarray) -> "Regression":
        bounds = None if self.bounds is None else self.bounds[..., columns]
        few = columns.size <= _INVERTED[0]  # Their Hessian needs them dense anyway.
        design = (
            Dense(self.design.columns(columns)) if few else self.design.subset(columns)
        )
        return dataclasses.replace(self, design=design, bounds=bounds)

    def compressed(self) -> "Regression":
        """For least squares: the same loss, on no more rows than there are columns."""
        p, datafit = self.design.shape[1], self.datafit
        y = datafit.y if self.offset is None else datafit.y - self.offset
        parts = (
            self.design.subset(np.arange(p), float),
            Dense(np.vstack([self.ones, y])),
        )
        table = Joined(parts, np.arange(p + 1 + len(y)))
        values, vectors = np.linalg.eigh(table.gram(datafit.shares[0]))
        # Scaled so that the shares still sum to 1.
        root = vectors * np.sqrt(np.maximum(values, 0) * len(values))
        shares = np.full((1, len(root)), 1 / len(root))
        datafit = dataclasses.replace(datafit, y=root[p + 1 :], shares=shares)
        return Regression(
            datafit, Dense(root[:p]), self.outputs, root[p], None, self.bounds
        )

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The table (ridges, outputs, columns + 1), and the free parameters."""
        width = self.design.shape[1] + 1
        end = self.outputs * width
        return z[:, :end].reshape(len(z), self.outputs, width), z[:, end:]

    def times(self, z: np.ndarray) -> np.ndarray:
        table = self.split(z)[0]
        flat = table.reshape(-1, table.shape[-1])
        eta = flat[:, -1:] * self.ones + self.design.times(flat[:, :-1])
        return eta.reshape(len(z), self.outputs, -1)

    def correlate(self, slopes: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The gradient, from the slopes by the predictors and the free parameters."""
        rows = slopes[0].reshape(-1, self.ones.size)
        table = np.column_stack([self.design.correlate(rows), rows @ self.ones])
        return joined(table.reshape(len(slopes[0]), -1), slopes[1])

    def curvature(
        self, eta: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian's diagonal in η, once for all ridges if they share it."""
        if self.datafit.quadratic:
            return self.datafit.shares[None], z[:, :0]
        return self.datafit.diagonal(eta, self.split(z)[1])


def joined(table: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The inverse of `Regression.split`."""
    table = table.reshape(len(table), -1)
    return np.concatenate([table, free], axis=1) if free.size else table


@np.errstate(over="ignore", invalid="ignore")  # A step that overflows is shortened.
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
    datafit, penalty = problem.datafit, _spread(problem, ridges[:, None], start, 0)
    z, lower, upper = start, None, None
    if problem.bounds is not None:
        lower = _spread(problem, problem.bounds[0], start[:1], -np.inf)
        upper = _spread(problem, problem.bounds[1], start[:1], np.inf)
        z = np.clip(z, lower, upper)
    eta = problem.times(z) + (0 if problem.offset is None else problem.offset)
    free = problem.split(z)[1]
    loss = abs(datafit.losses(eta, free).sum(axis=1)) + _dot(penalty * z, z)
    enough = np.maximum(tolerance * loss, np.finfo(float).tiny)
    slopes, curvature = datafit.gradient(eta, free), problem.curvature(eta, z)
    # Clipping spoils a step that has been through a Hessian, but not a diagonal one.
    held = lower is not None and bool(np.any((z == lower) | (z == upper)))
    precondition = _preconditioner(problem, curvature, ridges, diagonal=held)
    direction, last_grad, last_gain = np.zeros_like(z), 0, np.zeros_like(loss)

    for step in range(most_steps):
        grad = problem.correlate(slopes) + penalty * z
        if held:
            grad *= np.where(grad > 0, z > lower, z < upper)
        scaled = precondition(grad)
        gain = _dot(grad, scaled)
        if not (running := gain > enough).any():
            return z, step
        # Polak and Ribière's rule, which starts afresh where the loss changes shape.
        beta = _ratio(np.maximum(_dot(scaled, grad - last_grad), 0), last_gain)
        direction = beta[:, None] * direction - scaled
        direction = np.where(_dot(grad, direction)[:, None] < 0, direction, -scaled)
        direction *= running[:, None]
        change, by_free = problem.times(direction), problem.split(direction)[1]
        bend = _dot(curvature[0] * change, change) + _dot(
            penalty * direction, direction
        )
        bend += _dot(curvature[1] * by_free, by_free)
        length = _ratio(-_dot(grad, direction), bend)[:, None]
        move, change = length * direction, length[..., None] * change
        last_grad, last_gain = grad, gain
        if (
            lower is not None
            and (move != (clipped := np.clip(move, lower - z, upper - z))).any()
        ):
            last_gain = gain * (clipped == move).all(axis=1) * held
            move = clipped * (_dot(grad, clipped) < 0)[:, None]
            change = problem.times(move)
            if not held:
                held, precondition = (
                    True,
                    _preconditioner(problem, curvature, ridges, True),
                )
        z, eta, slopes = _advance(problem, penalty, (z, eta), (move, change), grad)
        curvature = problem.curvature(eta, z)
    return z, most_steps


def _advance(
    problem: Regression,
    penalty: np.ndarray,
    now: tuple[np.ndarray, np.ndarray],
    step: tuple[np.ndarray, np.ndarray],
    grad: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, Any]:
    """Take the move, or a part of it. Slopes decide, as they cost less than values."""
    move, change = step
    downhill = -_dot(grad, move)
    for _ in range(_SHORTENINGS):
        z, eta = now[0] + move, now[1] + change
        slopes = problem.datafit.gradient(eta, problem.split(z)[1])
        uphill = _dot(slopes[0], change) + _dot(slopes[1], problem.split(move)[1])
        uphill += _dot(penalty * z, move)
        if (fine := uphill <= _OVERSHOOT * downhill).all():
            break
        part = np.where(fine, 1, np.fmax(_ratio(downhill, downhill + uphill), 0.1))
        move, change = part[:, None] * move, part[:, None, None] * change
        downhill = part * downhill
    return z, eta, slopes


def _preconditioner(
    problem: Regression, curvature: Any, ridges: np.ndarray, diagonal: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """A function that divides by about the Hessian: the same for every output."""
    (n, p), rows = problem.design.shape, curvature[0].mean(axis=1, keepdims=True)
    penalty = np.zeros((len(ridges), 1, p + 1))
    penalty[:, 0, :-1] = ridges
    by_free = _ratio(np.ones(curvature[1].shape), curvature[1])
    costly = p > _INVERTED[1] or (p > _INVERTED[0] and p * p * n > _HESSIAN_WORK)
    if costly or diagonal:
        # The columns are standardised, so each has about the intercept's curvature.
        inverse = _ratio(
            np.ones_like(penalty), rows.sum(axis=2, keepdims=True) + penalty
        )
        inverse = joined(inverse.repeat(problem.outputs, axis=1), by_free)
        return lambda grad: grad * inverse
    table = np.vstack([problem.design.columns(np.arange(p)), problem.ones])
    hessian = np.empty((len(penalty), p + 1, p + 1))
    hessian[:] = [(table * each) @ table.T for each in rows]
    own = np.einsum("aii->ai", hessian)
    own += _DAMPING * own + penalty[:, 0]
    own[own <= np.finfo(float).tiny] = 1
    inverse = np.linalg.inv(hessian)

    def divide(grad: np.ndarray) -> np.ndarray:
        table, free = problem.split(grad)
        return joined(table @ inverse, free * by_free)

    return divide


def _spread(problem: Regression, values: Any, like: np.ndarray, other: float) -> Any:
    """Values for the coefficients, laid out like the parameters."""
    table, free = problem.split(np.full(like.shape, float(other)))
    table[..., :-1] = values
    return joined(table, free)


def _dot(a: np.ndarray, b: np.ndarray) -> Any:
    if not a.size:
        return 0.0
    return (a.reshape(len(a), 1, -1) @ b.reshape(len(b), -1, 1)).ravel()


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
