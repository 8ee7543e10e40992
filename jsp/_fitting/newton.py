"""The one fit on a support: Newton's method, in float64."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jsp._families.datafit import Datafit
from jsp._fitting.box import bounded_step
from jsp._fitting.linalg import inverse_root
from jsp._matrices import Dense, Matrix, chunks
from jsp._utils.caching import cached

ROUNDING = 64 * np.finfo(float).eps  # The error of a loss, as a share of it.

_MOST_STEPS = 500
_ARMIJO = 1e-4
# A step is shortened to a quarter this often at most. On an exponential loss, Newton's
# step can be too long by a factor of 1e20.
_SHORTENINGS = 40
_STALLED_STEPS = 3  # A fit ends after so many steps in a row that gain only rounding.
# A Hessian costs about one gradient for each dozen parameters. For that many steps,
# BFGS updates stand in for a new one.
_PARAMETERS_PER_GRADIENT = 12
# A fit gains about half of Newton's decrement, and on an exponential tail all of it.
# A fit that would need this many decrements to pass its ceiling is given up.
_HOPELESS = 4


class Stopping(NamedTuple):
    """When a fit ends.

    Attributes:
        tolerance: The gain that is not worth a step, as a share of the loss.
        least_loss: A floor on the loss in that share, which ends the decay of a loss
            that has no minimum.
        ceiling: The loss below which a fit must end to be of any use.
    """

    tolerance: float
    least_loss: float
    ceiling: float = np.inf

    def negligible(self, loss: float) -> float:
        # Beyond 1, a standardised loss grows with outliers, not with what can be won.
        return self.tolerance * (min(abs(loss), 1) + self.least_loss)


class Iterate(NamedTuple):
    z: np.ndarray
    eta: np.ndarray
    losses: np.ndarray
    loss: float


@dataclasses.dataclass(frozen=True)
class Restricted:
    """The loss on a few columns, which `block` holds in float64.

    Its argument z holds each output's coefficients in turn, then the free parameters.

    Attributes:
        ridge: One value for each entry of z.
        bounds: (2, entries of z), or None.
        gram: If the loss is quadratic, the Hessian that the outputs share.
    """

    datafit: Datafit
    block: Matrix
    outputs: int
    offset: np.ndarray | None
    ridge: np.ndarray
    bounds: np.ndarray | None = None
    gram: np.ndarray | None = None

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        width = self.block.shape[1]
        count = self.outputs * width
        return z[:count].reshape(self.outputs, width), z[count:]

    def at(self, z: np.ndarray) -> Iterate:
        coef, free = self.split(z)
        eta = self.block.times(coef)
        if self.offset is not None:
            eta += self.offset
        losses = self.datafit.losses(eta, free)
        return Iterate(z, eta, losses, float(losses.sum() + self.ridge * z @ z / 2))

    def gradient(self, at: Iterate) -> np.ndarray:
        slope, by_free = self.datafit.gradient(at.eta, self.split(at.z)[1])
        gradient = np.concatenate([self.block.correlate(slope).ravel(), by_free])
        return gradient + self.ridge * at.z

    def hessian(self, at: Any) -> np.ndarray:
        if self.gram is not None:
            return self.with_ridge(self.gram)
        free = self.split(at.z)[1]
        if isinstance(self.block, Dense):
            return self.with_ridge(
                self.datafit.hessian(at.eta, free, self.block.features)
            )
        return self.with_ridge(self._sparse_hessian(at.eta, free))

    def _sparse_hessian(self, eta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The datafit's Hessian, with few of the columns dense at a time."""
        block, datafit = self.block, self.datafit
        if self.outputs == 1 and datafit.separable:
            return block.gram(datafit.diagonal(eta, free)[0][0])
        order = self.ridge.size
        hessian = np.empty((order, order))
        for at in chunks(order, eta.size):
            steps = 1.0 * (at[:, None] == np.arange(order))
            coef, picks = np.split(steps, [order - free.size], axis=1)
            moves = block.times(coef.reshape(-1, block.shape[1])).reshape(
                -1, *eta.shape
            )
            changes, by_free = datafit.hessian_times(eta, free, (moves, picks))
            by_coef = block.correlate(changes.reshape(-1, block.shape[0]))
            hessian[at] = np.hstack([by_coef.reshape(at.size, -1), by_free])
        return hessian

    @np.errstate(all="ignore")  # A step that overflows is simply shortened.
    def minimise(self, z: np.ndarray, stopping: Stopping) -> tuple[Iterate, bool]:
        """The minimum, and whether it was reached. A repeated column does not move."""
        if self.gram is not None and self.bounds is None:
            return self._newton(0 * z, stopping)
        if self.outputs > 1 and (parts := self.datafit.by_output()):
            return self._by_output(parts, z, stopping._replace(ceiling=np.inf))
        z = z if self.bounds is None else np.clip(z, *self.bounds)
        at, reached = self.at(z), False
        for datafit in self.datafit.smoothings(at.eta):
            stage = dataclasses.replace(self, datafit=datafit)
            if self.datafit.well_behaved:
                return stage._newton(z, stopping)
            smoothed, reached = stage._newton(at.z, stopping._replace(ceiling=np.inf))
            at = self.at(smoothed.z)
            # The true minimum lies within the smoothing's error, which falls linearly.
            error = smoothed.loss - at.loss
            close = error <= stopping.negligible(at.loss) / np.sqrt(stopping.tolerance)
            if close or at.loss - _HOPELESS * error > stopping.ceiling:
                break
        return at, reached

    @cached
    def constant_root(self) -> np.ndarray:
        """The inverse root of a quadratic loss's Hessian."""
        return inverse_root(self.with_ridge(self.gram))

    def with_ridge(self, hessian: Any) -> np.ndarray:
        return hessian + np.diag(self.ridge[: len(hessian)])

    def _by_output(
        self, parts: list[Datafit], z: np.ndarray, stopping: Stopping
    ) -> tuple[Iterate, bool]:
        found, reached, width = [], True, self.block.shape[1]
        for k, datafit in enumerate(parts):
            own, offset = slice(k * width, (k + 1) * width), self.offset
            alone = Restricted(
                datafit,
                self.block,
                1,
                None if offset is None else offset[[k % len(offset)]],
                self.ridge[own],
                None if self.bounds is None else self.bounds[:, own],
                self.gram,
            )
            at, converged = alone.minimise(z[own], stopping)
            found.append(at.z)
            reached &= converged
        return self.at(np.concatenate(found)), reached

    def _newton(self, z: np.ndarray, stopping: Stopping) -> tuple[Iterate, bool]:
        at, stalled = self.at(z), 0
        if not z.size:
            return at, True
        directions = _Directions(self)
        for _ in range(_MOST_STEPS):
            gradient = self.gradient(at)
            direction = directions.at(at, gradient)
            decrement = -float(gradient @ direction)
            if not decrement > stopping.negligible(at.loss):
                return at, bool(np.isfinite(at.loss + decrement))
            if at.loss - _HOPELESS * decrement > stopping.ceiling:
                return at, False
            after = self.line_search(at, direction, decrement)
            noise = ROUNDING * at.loss
            stalled = 0 if at.loss - after.loss > abs(noise) else stalled + 1
            at = after
            if stalled >= _STALLED_STEPS:
                return at, True
        return at, False

    def line_search(self, at: Iterate, step: np.ndarray, decrement: float) -> Iterate:
        for _ in range(_SHORTENINGS):
            z = at.z + step
            if self.bounds is not None:
                # A step to a bound must end on it exactly, whatever the rounding.
                lower, upper = self.bounds
                z = np.where(step <= lower - at.z, lower, z)
                z = np.where(step >= upper - at.z, upper, z)
            after = self.at(z)
            if after.loss <= at.loss - _ARMIJO * decrement + ROUNDING * abs(at.loss):
                return after
            step, decrement = step / 4, decrement / 4
        return at


class _Directions:
    """Newton's directions, from a Hessian that is renewed as often as that pays."""

    def __init__(self, loss: Restricted) -> None:
        self._loss, self._updates_left = loss, 0.0
        self._root: Any = None
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []
        self._last: Any = None

    def at(self, at: Iterate, gradient: np.ndarray) -> np.ndarray:
        loss = self._loss
        if loss.bounds is not None:
            return bounded_step(loss.hessian(at), gradient, *(loss.bounds - at.z))
        if loss.gram is not None:
            self._root = loss.constant_root
        elif self._updates_left < 1:
            self._root, self._pairs = inverse_root(loss.hessian(at)), []
            self._updates_left = at.z.size / _PARAMETERS_PER_GRADIENT
        else:
            move, change = at.z - self._last[0], gradient - self._last[1]
            if move @ change > 0:
                self._pairs.append((move, change))
        self._updates_left -= 1
        self._last = at.z, gradient
        return -self._divided(gradient)

    def _divided(self, vector: np.ndarray) -> np.ndarray:
        """H⁻¹ `vector`, for H with its BFGS updates, by the two-loop recursion."""
        parts = []
        for move, change in reversed(self._pairs):
            parts.append(move @ vector / (move @ change))
            vector = vector - parts[-1] * change
        vector = (
            vector.reshape(-1, len(self._root)) @ self._root.T @ self._root
        ).ravel()
        for (move, change), part in zip(self._pairs, reversed(parts), strict=True):
            vector += (part - change @ vector / (move @ change)) * move
        return vector
