"""Newton's method on a fixed support, with BFGS updates in place of new Hessians.

The inverse Hessian is held as D Dᵀ, which keeps its digits on nearly dependent columns.
The line search asks for the weak Wolfe conditions, with which BFGS also finds the
minimum of a loss that has kinks (Lewis and Overton, 2013).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsp._search.compiled import rounding, tuning
from jsp._search.compiled.factor import unit_scale
from jsp._utils.numerics import matmul, reduce_together
from jsp._utils.trees import select

# The textbook c₁ and c₂ of the Wolfe conditions.
_ARMIJO, _WOLFE = 1e-4, 0.9
# A gain is negligible below this share of the loss's rounding error. The values are
# then within a hundredth of the distance that the loss can show.
_NEGLIGIBLE = 1e-4


class Fitted(NamedTuple):
    """The end of a fit.

    Attributes:
        converged: Whether no gain is left.
        kinked: Whether steps often failed although the gradient has not vanished.
    """

    z: Array
    value: Array
    converged: Array
    kinked: Array
    evaluations: Array


class _BfgsIterate(NamedTuple):
    """The last point accepted, and the direction in which to search from it.

    Attributes:
        value: The loss at z, or infinity before the first evaluation.
        root: D, shared by the rows of z if the loss is quadratic, else one for each.
        whitened: The p for which `direction` is D p, or zero on the way to a guess.
        idle: The number of steps in a row that gained only rounding.
        full_steps: The number of steps in a row that were taken at length 1.
    """

    z: Array
    value: Array
    gradient: Array
    root: Array
    direction: Array
    whitened: Array
    idle: Array
    full_steps: Array


class _Bracket(NamedTuple):
    """The step length to try next, between one too short and one too long."""

    length: Array
    short: Array
    long: Array


class _TrialStep(NamedTuple):
    """A step from z, where the gradient is g, to the point z⁺ = clip(z + t d)."""

    z: Array
    value: Array
    gradient: Array
    move: Array  # z⁺ − z
    slope: Array  # gᵀ(z⁺ − z)
    end_slope: Array  # ∇f(z⁺)ᵀ(z⁺ − z)
    finite: Array
    unclipped: Array


class _FitState(NamedTuple):
    iterate: _BfgsIterate
    bracket: _Bracket
    evaluations: Array
    backtracks: Array
    converged: Array
    finished: Array


@dataclasses.dataclass(frozen=True)
class QuasiNewton:
    """A loss to minimise over z, each of whose rows enters a separate term.

    Attributes:
        noise: The loss's rounding error.
        bounds: The least and greatest values, shaped like z.
        quadratic: Whether the Hessian is the same everywhere.
        to_beat: The fit stops once the minimum is clearly above or below this loss.
            With NaN it runs to convergence.
    """

    value_and_grad: Callable[[Array], tuple[Array, Array]]
    noise: Array
    bounds: tuple[Array, Array] | None = None
    quadratic: bool = False
    to_beat: Array | float = float("nan")

    def minimise(self, z: Array, root: Array, guess: Array | None = None) -> Fitted:
        """Minimise from z. The first step heads for `guess`, if that lies downhill.

        `root` is D near z, for all rows. An entry whose row of D is zero stays put.
        """
        each = root if self.quadratic else jnp.broadcast_to(root, (len(z), *root.shape))
        zeros, zero, no = jnp.zeros_like(z), jnp.int32(0), jnp.bool(False)
        unknown = jnp.full((), jnp.inf, z.dtype)
        still = jnp.zeros((len(z), root.shape[1]), z.dtype)
        start = _BfgsIterate(
            self._clipped(z), unknown, zeros, each, zeros, still, zero, zero
        )
        end = lax.while_loop(
            lambda state: ~state.finished,
            lambda state: self._try_step(state, guess),
            _FitState(start, _unit_bracket(z), zero, zero, no, no),
        )
        last, kinked = end.iterate, no
        if not self.quadratic:
            promised = jnp.sum(_times(last.gradient, root) ** 2)
            vanished = promised <= rounding.MARGIN * self.noise
            kinked = (end.backtracks >= tuning.PATIENCE) & ~vanished
        return Fitted(last.z, last.value, end.converged, kinked, end.evaluations)

    def _try_step(self, state: _FitState, guess: Array | None) -> _FitState:
        """Evaluate one trial point, and either move there or change the step length.

        The first trial has a direction of zero, and so evaluates the start.
        """
        at, bracket = state.iterate, state.bracket
        first = state.evaluations == 0
        step = self._evaluate(at, bracket.length)
        falls = self._falls_enough(at, step)
        accepted = falls & ~self._is_too_short(step, bracket)

        # Both outcomes are computed, since `accepted` is traced.
        moved = self._accept(at, step, bracket.length)
        gain_left = jnp.sum(moved.whitened**2) / 2  # gᵀH⁻¹g / 2
        if guess is not None:
            moved = self._head_for(guess, moved, first)
        retry = _next_bracket(bracket, falls, self._first_bound(at))

        stuck = first | (retry.length * tuning.MAX_STEP_SCALING < 1)
        converged = jnp.where(accepted, self._has_converged(moved, gain_left), stuck)
        decided = accepted & self._is_decided(moved, gain_left)
        limit = tuning.EVALUATIONS_PER_PARAMETER * at.z.shape[1] + tuning.PATIENCE**2
        return _FitState(
            iterate=select(accepted, moved, at),
            bracket=select(accepted, _unit_bracket(step.z), retry),
            evaluations=state.evaluations + 1,
            backtracks=state.backtracks + (~falls).astype(jnp.int32),
            converged=converged,
            finished=converged | decided | (state.evaluations >= limit),
        )

    def _evaluate(self, at: _BfgsIterate, length: Array) -> _TrialStep:
        straight = at.z + length * at.direction
        z = self._clipped(straight)
        value, gradient = self.value_and_grad(z)
        move = z - at.z
        # 0 × ∞ is NaN, so `zero` is NaN unless the whole gradient is finite.
        terms = at.gradient * move, gradient * move, 0 * gradient, jnp.abs(z - straight)
        slope, end_slope, zero, cut = reduce_together(
            *((each.ravel(), lax.add, 0) for each in terms)
        )
        finite = jnp.isfinite(value + zero)
        return _TrialStep(z, value, gradient, move, slope, end_slope, finite, cut == 0)

    def _falls_enough(self, at: _BfgsIterate, step: _TrialStep) -> Array:
        """Armijo's condition, up to rounding: f(z⁺) ≤ f(z) + c₁ gᵀ(z⁺ − z)."""
        highest = at.value + _ARMIJO * jnp.minimum(step.slope, 0) + self.noise
        return (step.value <= highest) & step.finite

    def _is_too_short(self, step: _TrialStep, bracket: _Bracket) -> Array:
        """Whether ∇f(z⁺)ᵀ(z⁺ − z) < c₂ gᵀ(z⁺ − z), and a longer step is possible."""
        steep = (step.end_slope < _WOLFE * step.slope) & (-step.slope > self.noise)
        has_room = step.unclipped & (bracket.length < tuning.MAX_STEP_SCALING)
        has_room &= bracket.length < (1 - rounding.TOLERANCE) * bracket.long
        return steep & has_room

    def _accept(self, at: _BfgsIterate, step: _TrialStep, t: Array) -> _BfgsIterate:
        """The iterate after a step of length t, with D updated and a new direction."""
        z, value, gradient, root = step.z, step.value, step.gradient, at.root
        if not self.quadratic:
            # A clipped step does not lie along D p, so it leaves D as it is.
            along = jnp.where(step.unclipped, at.whitened, 0)
            root = bfgs_update(root, along, step.move, gradient - at.gradient)
        direction, whitened = newton_direction(root, gradient, z, self.bounds)
        idle = jnp.where(at.value - value <= self.noise, at.idle + 1, 0)
        full = jnp.where(t == 1, at.full_steps + 1, 0)
        return _BfgsIterate(z, value, gradient, root, direction, whitened, idle, full)

    def _head_for(self, guess: Array, at: _BfgsIterate, first: Array) -> _BfgsIterate:
        """Replace the `first` direction by guess − z, if the loss falls that way."""
        towards = self._clipped(guess) - at.z
        follows = first & (-jnp.sum(at.gradient * towards) > self.noise)
        return at._replace(
            direction=jnp.where(follows, towards, at.direction),
            whitened=jnp.where(follows, 0, at.whitened),
        )

    def _has_converged(self, at: _BfgsIterate, gain_left: Array) -> Array:
        """Whether the gain that the gradient promises is far below the loss's rounding.

        A gradient that is noisy, or jumps at a kink, never gets there. A run of idle
        steps then ends the fit.
        """
        negligible = gain_left <= _NEGLIGIBLE * self.noise / 2
        unseen = (gain_left <= self.noise / 2) & (at.idle > 2)
        return negligible | unseen | (at.idle >= tuning.PATIENCE)

    def _is_decided(self, at: _BfgsIterate, gain_left: Array) -> Array:
        """Whether going on could not change the verdict on `to_beat`.

        After a full step the curvature is roughly right, and so is the gain left. A fit
        that has won and is still slow does better with a new Hessian.
        """
        hopeless = at.value - 2 * tuning.BACKTRACKING * gain_left > self.to_beat
        slow = 2 * at.full_steps >= tuning.PATIENCE
        return (hopeless & (at.full_steps > 1)) | (slow & (at.value < self.to_beat))

    def _clipped(self, z: Array) -> Array:
        return z if self.bounds is None else jnp.clip(z, *self.bounds)

    def _first_bound(self, at: _BfgsIterate) -> Array | float:
        """The length of step that takes an entry just past its bound."""
        if self.bounds is None:
            return jnp.inf
        room = jnp.where(at.direction < 0, *self.bounds) - at.z
        reach = room / jnp.where(at.direction == 0, jnp.nan, at.direction)
        return (1 + rounding.TOLERANCE) * jnp.min(jnp.where(reach > 0, reach, jnp.inf))


def newton_direction(
    root: Array, gradient: Array, z: Array, bounds: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """Newton's direction D p, and p. An entry that would cross a bound is held."""

    def step(root: Array) -> tuple[Array, Array]:
        whitened = -_times(gradient, root)
        return _times(whitened, root.mT), whitened

    if bounds is None:
        return step(root)

    def crossing(direction: Array) -> Array:
        below = (z <= bounds[0]) & (direction < 0)
        return below | ((z >= bounds[1]) & (direction > 0))

    # Holding an entry projects its row out of D, and changes where the others go.
    def hold_one(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        root, direction, _ = carry
        waiting = crossing(direction)
        # Entries that the gradient itself pushes outwards are the surest to stay.
        urgency = jnp.where(waiting, jnp.where(gradient * direction < 0, 2, 1), 0)
        chosen = jnp.arange(z.shape[1])[None] == jnp.argmax(urgency, 1, keepdims=True)
        chosen &= waiting
        row = _times(chosen.astype(z.dtype), root)
        unit = row * unit_scale(jnp.sum(row**2, axis=1, keepdims=True))
        root = root - _times(unit, root.mT)[..., None] * unit[:, None]
        root = jnp.where(chosen[..., None], 0, root)
        return root, *step(root)

    each = jnp.broadcast_to(root, (len(z), *root.shape[-2:]))
    start = each, *step(root)
    return lax.while_loop(lambda c: crossing(c[1]).any(), hold_one, start)[1:]


def bfgs_update(root: Array, whitened: Array, move: Array, change: Array) -> Array:
    """D after a `move` along D `whitened`, which made this `change` in the gradient.

    This is the product form of Brodlie, Gourlay and Greenstadt (1973). D stays as it is
    if the loss did not curve upwards, or if `whitened` is zero.
    """
    curvature = jnp.sum(move * change, axis=1, keepdims=True)
    length = jnp.sum(whitened**2, axis=1, keepdims=True)
    row = whitened * lax.rsqrt(length) * lax.rsqrt(curvature)
    row = row - _times(change, root) / curvature
    return root + move[..., None] * jnp.where(jnp.isfinite(row), row, 0)[:, None]


def _unit_bracket(like: Array) -> _Bracket:
    one = jnp.ones((), like.dtype)
    return _Bracket(one, 0 * one, jnp.inf * one)


def _next_bracket(last: _Bracket, too_short: Array, bound: Array | float) -> _Bracket:
    """Lengthen until a step is too long, shorten until one is too short, and bisect."""
    short = jnp.where(too_short, last.length, last.short)
    long = jnp.where(too_short, last.long, last.length)
    # Backtracking stops at the first bound, or z would creep towards it for ever.
    shorter = jnp.maximum(long / tuning.BACKTRACKING, jnp.where(bound < long, bound, 0))
    between = jnp.where(short > 0, (short + long) / 2, shorter)
    longer = tuning.BACKTRACKING * short
    return _Bracket(jnp.where(long < jnp.inf, between, longer), short, long)


def _times(rows: Array, matrix: Array) -> Array:
    """Each row times one shared matrix, or times its own matrix in a stack."""
    if matrix.ndim == 2:
        return matmul(rows, matrix)
    return matmul(rows[:, None], matrix)[:, 0]
