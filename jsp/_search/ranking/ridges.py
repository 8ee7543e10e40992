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
        X = Dense(self.design.columns(columns)) if few else self.design.decoded(columns)
        return dataclasses.replace(self, design=X, bounds=bounds)

    def compressed(self) -> "Regression":
        """The same least-squares loss, on about as many rows as it has columns."""
        p, datafit = self.design.shape[1], self.datafit
        y = datafit.y if self.offset is None else datafit.y - self.offset
        X, rest = self.design.subset(np.arange(p), float), np.vstack([self.ones, y])
        table = Joined((X, Dense(rest)), np.arange(p + 1 + len(y)))
        values, vectors = np.linalg.eigh(table.gram(datafit.shares[0]))
        # The root is scaled so that the shares still sum to 1.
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

    def predictors(self, z: np.ndarray) -> np.ndarray:
        return self.times(z) + (0 if self.offset is None else self.offset)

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

    `ridges` is (ridges, columns). With gradient g and preconditioner M, a fit ends once
    its gain gᵀM⁻¹g is below `tolerance` times its first loss. Returns the parameters
    and the number of steps.
    """
    fits = _RidgeFits(problem, ridges, start)
    enough = np.maximum(tolerance * fits.loss_scale(), np.finfo(float).tiny)
    direction, last_gain = np.zeros_like(fits.z), np.zeros_like(enough)
    last_grad: Any = 0
    for step in range(most_steps):
        grad = fits.gradient()
        scaled = fits.precondition(grad)
        gain = _dot(grad, scaled)
        if not (running := gain > enough).any():
            return fits.z, step
        direction = _polak_ribiere(direction, grad, scaled, last_grad, last_gain)
        direction *= running[:, None]
        move, change = fits.newton_step(grad, direction)
        last_grad, last_gain = grad, gain
        if (clipped := fits.clipped(move)) is not None:
            # A clipped move or a new preconditioner breaks conjugacy, so β becomes 0.
            last_gain = gain * (clipped == move).all(axis=1) * fits.met_bound
            move = clipped * (_dot(grad, clipped) < 0)[:, None]
            change = problem.times(move)
            fits.meet_bound()
        fits.advance(grad, move, change)
    return fits.z, most_steps


def _polak_ribiere(
    last: np.ndarray, grad: np.ndarray, scaled: np.ndarray, last_grad: Any, gain: Any
) -> np.ndarray:
    """The direction β `last` − M⁻¹g, or −M⁻¹g where that would lead uphill.

    `scaled` is M⁻¹g, `gain` is the last step's, and β = (g − `last_grad`)ᵀM⁻¹g / `gain`
    or 0, whichever is larger.
    """
    beta = _ratio(np.maximum(_dot(scaled, grad - last_grad), 0), gain)
    direction = beta[:, None] * last - scaled
    return np.where(_dot(grad, direction)[:, None] < 0, direction, -scaled)


class _RidgeFits:
    """The parameters `z` under each ridge, with their predictors η and derivatives."""

    def __init__(self, problem: Regression, ridges: np.ndarray, z: np.ndarray) -> None:
        self._problem, self._ridges = problem, ridges
        self._penalty = _spread(problem, ridges[:, None], z, 0)
        self.met_bound = False
        if problem.bounds is not None:
            self._lower = _spread(problem, problem.bounds[0], z[:1], -np.inf)
            self._upper = _spread(problem, problem.bounds[1], z[:1], np.inf)
            z = np.clip(z, self._lower, self._upper)
            self.met_bound = bool(np.any((z == self._lower) | (z == self._upper)))
        self.z, self._eta = z, problem.predictors(z)
        self._slopes = problem.datafit.gradient(self._eta, problem.split(z)[1])
        self._bends = problem.curvature(self._eta, z)
        self.precondition = _preconditioner(
            problem, self._bends, ridges, self.met_bound
        )

    def loss_scale(self) -> np.ndarray:
        """|loss| + Σⱼ ridgeⱼ θⱼ², for each ridge."""
        losses = self._problem.datafit.losses(self._eta, self._problem.split(self.z)[1])
        return abs(losses.sum(axis=1)) + _dot(self._penalty * self.z, self.z)

    def gradient(self) -> np.ndarray:
        """The gradient, with zeros where a bound blocks the way downhill."""
        grad = self._problem.correlate(self._slopes) + self._penalty * self.z
        if self.met_bound:
            grad *= np.where(grad > 0, self.z > self._lower, self.z < self._upper)
        return grad

    def newton_step(self, grad: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, ...]:
        """The move −(gᵀd / dᵀHd) d along the direction d, and the change in η."""
        change, free = self._problem.times(d), self._problem.split(d)[1]
        bend = _dot(self._bends[0] * change, change) + _dot(self._penalty * d, d)
        bend += _dot(self._bends[1] * free, free)
        length = _ratio(-_dot(grad, d), bend)[:, None]
        return length * d, length[..., None] * change

    def clipped(self, move: np.ndarray) -> np.ndarray | None:
        """The move cut off at the bounds, or None if it stays within them."""
        if self._problem.bounds is None:
            return None
        clipped = np.clip(move, self._lower - self.z, self._upper - self.z)
        return clipped if (move != clipped).any() else None

    def meet_bound(self) -> None:
        """Change to a diagonal preconditioner, whose steps clipping does not spoil."""
        if not self.met_bound:
            self.met_bound = True
            self.precondition = _preconditioner(
                self._problem, self._bends, self._ridges, True
            )

    def advance(self, grad: np.ndarray, move: np.ndarray, change: np.ndarray) -> None:
        """Make the move, shortened by the secant rule while it overshoots.

        The slopes along the move decide, since they cost less than the loss's values.
        """
        problem, downhill = self._problem, -_dot(grad, move)
        for _ in range(_SHORTENINGS):
            z, eta = self.z + move, self._eta + change
            slopes = problem.datafit.gradient(eta, problem.split(z)[1])
            uphill = _dot(slopes[0], change) + _dot(slopes[1], problem.split(move)[1])
            uphill += _dot(self._penalty * z, move)
            if (fine := uphill <= _OVERSHOOT * downhill).all():
                break
            part = np.where(fine, 1, np.fmax(_ratio(downhill, downhill + uphill), 0.1))
            move, change = part[:, None] * move, part[:, None, None] * change
            downhill = part * downhill
        self.z, self._eta, self._slopes = z, eta, slopes
        self._bends = problem.curvature(eta, z)


def _preconditioner(
    problem: Regression, curvature: Any, ridges: np.ndarray, diagonal: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """The function g ↦ M⁻¹g, for a rough Hessian M that all outputs share."""
    n, p = problem.design.shape
    rows = curvature[0].mean(axis=1, keepdims=True)
    penalty = np.zeros((len(ridges), 1, p + 1))
    penalty[:, 0, :-1] = ridges
    by_free = _ratio(np.ones(curvature[1].shape), curvature[1])
    costly = p > _INVERTED[1] or (p > _INVERTED[0] and p * p * n > _HESSIAN_WORK)
    if costly or diagonal:
        # The columns are standardised, so each has about the intercept's curvature.
        own = rows.sum(axis=2, keepdims=True) + penalty
        inverse = _ratio(np.ones_like(penalty), own)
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
