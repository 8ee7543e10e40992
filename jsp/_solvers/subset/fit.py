"""Newton's method on a fixed support, with BFGS updates in place of new Hessians.

It serves both JAX and NumPy. The line search asks for the weak Wolfe conditions, with
which BFGS also finds the minimum of a loss that has kinks (Lewis and Overton).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jsp._base.numerics import matmul, reduce_together

_ARMIJO, _WOLFE = 1e-4, 0.9  # The textbook constants.
_STRETCH = 4  # The factor by which a step is shortened or lengthened.
_EXTREME = 1e12  # Of that factor in all. An exponential loss can overshoot this far.
_FINE = 1e-4  # Of the loss's rounding. The gradient still resolves a gain this small.
_IDLE, _IDLE_AT_A_KINK = 3, 16  # Steps in a row that gain only rounding.
_STREAK = 8  # After this many plain steps, a new Hessian does better than going on.
_BACKTRACKS = 12  # A smooth loss needs fewer in a whole fit, until rounding takes over.
_FLAT = 30  # Times the rounding: the gain that its gradient then promises, at most.
_EVALUATIONS, _EVALUATIONS_PER_PARAMETER = 200, 40


class Fitted(NamedTuple):
    """`converged`: no gain is left. `kinked`: steps often failed, on a slope."""

    z: Any
    value: Any
    converged: Any
    kinked: Any


class _Point(NamedTuple):
    z: Any
    value: Any  # Infinite until z has been evaluated.
    gradient: Any
    inverse: Any
    direction: Any
    idle: Any
    streak: Any


class _Bracket(NamedTuple):
    length: Any  # To try next.
    short: Any
    long: Any


def minimise(
    value_and_grad: Callable[[Any], tuple[Any, Any]],
    z: Any,
    inverse: Any,
    bounds: tuple[Any, Any] | None = None,
    *,
    noise: Any,
    guess: Any = None,
    to_beat: Any = None,
    quadratic: bool = False,
) -> Fitted:
    """Minimise from z, moving only the entries for which `inverse` is not zero.

    Args:
        value_and_grad: The loss and its gradient.
        z: The start. With a leading axis, each row is a separate term of the loss.
        inverse: The inverse of the Hessian near z, which all rows share.
        bounds: The least and greatest values, shaped like z.
        noise: The loss's rounding error.
        guess: A point to try first.
        to_beat: Unless None or NaN, stop once it is clear on which side of this the
            minimum lies.
        quadratic: Whether `inverse` is exact everywhere.
    """
    xp: Any = np if isinstance(z, np.ndarray) else jnp
    one, none = xp.ones((), z.dtype), xp.zeros((), np.int32)
    fresh = _Bracket(one, 0 * one, one * np.inf)
    to_beat = np.nan if to_beat is None else to_beat
    limit = _EVALUATIONS + _EVALUATIONS_PER_PARAMETER * z.shape[-1]

    def clip(z: Any) -> Any:
        return z if bounds is None else xp.clip(z, *bounds)

    def attempt(carry: tuple) -> tuple:
        at, bracket, count, backtracks, _, _ = carry
        straight = at.z + bracket.length * at.direction
        z = clip(straight)
        value, gradient = value_and_grad(z)
        move, first = z - at.z, count == 0
        slope, end_slope, zero, clipped = _sums(
            xp, at.gradient * move, gradient * move, 0 * gradient, abs(z - straight)
        )
        lower = value <= at.value + _ARMIJO * xp.minimum(slope, 0) + noise
        lower &= xp.isfinite(value + zero)
        steep = (end_slope < _WOLFE * slope) & (-slope > noise)
        steep &= (clipped == 0) & (1.01 * bracket.length < bracket.long)
        accept = lower & ~(steep & (bracket.length < _EXTREME))

        inverse = at.inverse
        if not quadratic:  # The way to a guess is too long to say much about its end.
            change = xp.where((count > 1) | (guess is None), gradient - at.gradient, 0)
            inverse = _bfgs(xp, inverse, move, change)
        direction = _newton(xp, inverse, gradient, z, bounds)
        towards = direction if guess is None else clip(guess) - z
        # Twice the gain that is left, and the same on the way to the guess.
        left, promised = _sums(xp, -gradient * direction, -gradient * towards)
        if guess is not None:
            direction = xp.where(first & (promised > noise), towards, direction)
        idle = xp.where(at.value - value <= noise, at.idle + 1, 0)
        streak = xp.where(bracket.length == 1, at.streak + 1, 0)
        moved = _Point(z, value, gradient, inverse, direction, idle, streak)

        converged = (left <= _FINE * noise) | (idle >= _IDLE_AT_A_KINK)
        converged |= (left <= noise) & (idle >= _IDLE)
        lost = (streak > 1) & (value - 4 * left > to_beat)
        won = (streak >= _STREAK) & (value < to_beat)
        retry = _narrowed(xp, bracket, lower, _first_bound(xp, at, bounds))
        stuck = first | (retry.length * _EXTREME < 1)
        return (
            _choose(xp, accept, moved, at),
            _choose(xp, accept, fresh, retry),
            count + 1,
            backtracks + (~lower).astype(np.int32),
            xp.where(accept, converged, stuck),
            xp.where(accept, converged | lost | won, stuck) | (count >= limit),
        )

    if not quadratic:
        inverse = xp.broadcast_to(inverse, (*z.shape, z.shape[-1]))
    zeros, no = xp.zeros_like(z), none != 0
    start = _Point(clip(z), one * np.inf, zeros, inverse, zeros, none, none)
    end, _, _, backtracks, converged, _ = _repeat(
        xp, lambda carry: ~carry[-1], attempt, (start, fresh, none, none, no, no)
    )
    if quadratic:
        return Fitted(end.z, end.value, converged, no)
    slope = xp.sum(end.gradient * _times(xp, inverse, end.gradient))
    kinked = (backtracks > _BACKTRACKS) & ~(slope <= _FLAT * noise)
    return Fitted(end.z, end.value, converged, kinked)


def _narrowed(xp: Any, bracket: _Bracket, too_short: Any, first_bound: Any) -> _Bracket:
    short = xp.where(too_short, bracket.length, bracket.short)
    long = xp.where(too_short, bracket.long, bracket.length)
    # Stop at the first bound, or z would creep towards it for ever.
    shorter = xp.where(first_bound < long, first_bound, 0)
    length = xp.where(
        short > 0, (short + long) / 2, xp.maximum(long / _STRETCH, shorter)
    )
    return _Bracket(xp.where(long < np.inf, length, _STRETCH * short), short, long)


def _first_bound(xp: Any, at: _Point, bounds: tuple[Any, Any] | None) -> Any:
    """The length of step that takes an entry just past its bound."""
    if bounds is None:
        return np.inf
    room = xp.where(at.direction < 0, *bounds) - at.z
    reach = room / xp.where(at.direction == 0, np.nan, at.direction)
    return 1.001 * xp.min(xp.where(reach > 0, reach, np.inf))


def _newton(xp: Any, inverse: Any, gradient: Any, z: Any, bounds: Any) -> Any:
    """Newton's direction, holding the entries that push against their bounds."""
    if bounds is None:
        return -_times(xp, inverse, gradient)
    pushing = ((z <= bounds[0]) & (gradient > 0)) | ((z >= bounds[1]) & (gradient < 0))
    live = xp.diagonal(inverse, axis1=-2, axis2=-1) > 0
    gradient = xp.where(pushing, 0, gradient)

    def hold_one(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        inverse, waiting = carry
        chosen = waiting & (xp.cumsum(waiting, axis=-1) == 1)
        row = _times(xp, inverse, chosen.astype(z.dtype))
        pivot = xp.sum(xp.where(chosen, row, 0), axis=-1, keepdims=True)
        scaled = row / xp.where(pivot > 0, pivot, np.inf)
        return inverse - scaled[..., None] * row[..., None, :], waiting & ~chosen

    start = xp.broadcast_to(inverse, (*z.shape, z.shape[-1]))
    start = start, pushing & xp.broadcast_to(live, z.shape)
    inverse, _ = _repeat(xp, lambda carry: xp.any(carry[1]), hold_one, start)
    return xp.where(pushing, 0, -_times(xp, inverse, gradient))


def _bfgs(xp: Any, inverse: Any, move: Any, change: Any) -> Any:
    image = _times(xp, inverse, change)
    curvature = xp.sum(move * change, axis=-1, keepdims=True)
    curvature = xp.where(curvature > 0, curvature, np.inf)
    bend = xp.sum(change * image, axis=-1, keepdims=True)
    half = ((1 + bend / curvature) / 2 * move - image) / curvature
    half = xp.where(xp.isfinite(half), half, 0)
    return (
        inverse
        + move[..., None] * half[..., None, :]
        + half[..., None] * move[..., None, :]
    )


def _sums(xp: Any, *terms: Any) -> tuple[Any, ...]:
    if xp is np:
        return tuple(map(np.sum, terms))
    return reduce_together(*((each.ravel(), lax.add, 0) for each in terms))


def _times(xp: Any, matrix: Any, rows: Any) -> Any:
    product = np.matmul if xp is np else matmul
    return (
        product(rows, matrix)
        if matrix.ndim == 2
        else product(matrix, rows[..., None])[..., 0]
    )


def _choose(xp: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    pairs = zip(chosen, otherwise, strict=True)
    return type(chosen)(*(a if a is b else xp.where(condition, a, b) for a, b in pairs))


def _repeat(xp: Any, go_on: Callable, step: Callable, carry: Any) -> Any:
    if xp is jnp:
        return lax.while_loop(go_on, step, carry)
    with np.errstate(all="ignore"):  # A step that overflows is simply shortened.
        while go_on(carry):
            carry = step(carry)
    return carry
