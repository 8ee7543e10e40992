"""Pruning a layer: ADMM chooses the support, and conjugate gradients refit on it.

For each output the problem is to minimise (w − w₀)ᵀH(w − w₀) over sparse w. As in ALPS
(Meng et al. 2024), ADMM alternates a ridge fit with thresholding while its penalty ρ
rises, so that the support moves freely at first and then settles. Here the ridge fit is
one preconditioned step, and the operator goes from reciprocal to hard thresholding.

Inside, each output is a row, and each input is scaled to unit norm. A weight that is
zero is never offered to the operator, so it stays zero.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from jsp._polyak.thresholds import hard_threshold, reciprocal_threshold
from jsp._quadratic.patterns import Pattern
from jsp._utils.numerics import divide, matmul

# The penalty rises geometrically between these values. It must end above 1, the
# diagonal of H, or the support never settles where the inputs are uncorrelated.
_FIRST_PENALTY, _LAST_PENALTY = 0.1, 1.2
# The one matrix inverted is H + `_SHIFT` I, which is close to H + ρI for every ρ.
_SHIFT = (_FIRST_PENALTY * _LAST_PENALTY) ** 0.5
# The refit starts near its answer, so it takes one step for this many of ADMM's.
_STEPS_PER_REFIT_STEP = 4
_MANY_INPUTS = 2048  # From here on, products take most of an accelerator's time.


class _Splitting(NamedTuple):
    """ADMM's state: two copies of the weights, which it drives to agree."""

    dense: Array
    gradient: Array  # H (dense − w₀), half the gradient of the layer's error.
    sparse: Array
    multiplier: Array


class _Conjugate(NamedTuple):
    """The state of conjugate gradients."""

    change: Array
    residual: Array
    direction: Array


def prune(
    weights: Array,
    norms: Array,
    correlations: Array,
    pattern: Pattern,
    s: Array,
    damping: Array,
    steps: Array,
) -> Array:
    """The pruned weights, (inputs, outputs), with NaN for an output that fails."""
    identity = jnp.eye(len(norms), dtype=norms.dtype)
    hessian = jnp.where(identity > 0, 1, correlations / (1 + damping))
    original = weights.T * norms

    factor = linalg.cho_factor(hessian + _SHIFT * identity, lower=True)
    inverse = linalg.cho_solve(factor, identity)
    sparse = choose_support(original, inverse, pattern, s, steps)
    sparse = correct_support(original, hessian, sparse, pattern, s)
    fitted = refit(original, hessian, sparse, -(-steps // _STEPS_PER_REFIT_STEP))

    # An output that loses no weight comes back exactly, whatever the rounding.
    loses = ((sparse == 0) & (weights.T != 0)).any(axis=1, keepdims=True)
    pruned = jnp.where(loses, jnp.where(sparse != 0, fitted / norms, 0), weights.T)
    solved = jnp.isfinite(inverse).all() & jnp.isfinite(original).all(1, keepdims=True)
    return jnp.where(solved, pruned, jnp.nan).T


def rough_product(rows: Array, matrix: Array) -> Array:
    """A product that three digits serve, as a GPU's matrix units give them (TF32)."""
    if len(matrix) < _MANY_INPUTS:
        return matmul(rows, matrix)
    return jnp.matmul(rows, matrix, precision=lax.Precision.HIGH)


def input_norms(gram: Array) -> Array:
    """Each input's norm. A dead input gets a tiny one, so its weights go first."""
    norms = jnp.sqrt(jnp.diagonal(gram))
    least = jnp.min(norms, where=norms > 0, initial=jnp.inf)
    tiny = jnp.where(least < jnp.inf, least * jnp.finfo(gram.dtype).eps, 1)
    return jnp.where(norms == 0, tiny, norms)


def choose_support(
    original: Array, inverse: Array, pattern: Pattern, s: Array, steps: Array
) -> Array:
    """Sparse weights from ADMM, at one product with `inverse` for each step."""

    def step(index: Array, state: _Splitting) -> _Splitting:
        progress = (index + 1).astype(original.dtype) / steps.astype(original.dtype)
        penalty = _FIRST_PENALTY * (_LAST_PENALTY / _FIRST_PENALTY) ** progress
        pull = penalty * (state.sparse - state.dense) - state.multiplier
        residual = pull - state.gradient
        direction = rough_product(residual, inverse)
        # Richardson's step, for a preconditioned spectrum between 1 and ρ / shift.
        length = 2 / (1 + penalty / _SHIFT)
        dense = state.dense + length * direction
        # H times the direction needs no product, since (H + shift) times it is known.
        gradient = state.gradient + length * (residual - _SHIFT * direction)
        trial = dense + state.multiplier / penalty
        offered = jnp.where(original != 0, trial, 0)
        operator = functools.partial(reciprocal_threshold, c=jnp.minimum(progress, 1))
        sparse = pattern.threshold(operator, offered, s)
        return _Splitting(dense, gradient, sparse, penalty * (trial - sparse))

    zeros = jnp.zeros_like(original)
    start = _Splitting(original, zeros, original, zeros)
    return lax.fori_loop(0, steps, step, start).sparse


def correct_support(
    original: Array, hessian: Array, sparse: Array, pattern: Pattern, s: Array
) -> Array:
    """One step of iterative hard thresholding, kept only where it lowers the error.

    For uncorrelated inputs this step is exact, which ADMM alone is not.
    """
    gradient = rough_product(sparse - original, hessian)
    offered = jnp.where(original != 0, sparse - gradient / hessian[0, 0], 0)
    trial = pattern.threshold(hard_threshold, offered, s)
    # Outputs that share a budget must all take the step, or none of them.
    axis = 1 if pattern.over == "output" else None
    move = trial - sparse
    direction = divide(move, jnp.max(jnp.abs(move), axis, keepdims=True))
    rise = direction * (2 * gradient + rough_product(move, hessian))
    return jnp.where(jnp.sum(rise, axis, keepdims=True) < 0, trial, sparse)


def refit(original: Array, hessian: Array, sparse: Array, steps: Array) -> Array:
    """Lower each output's error by conjugate gradients, on the support of `sparse`."""

    rounding = len(hessian) * jnp.finfo(hessian.dtype).eps

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum(a * b, axis=1, keepdims=True)

    def step(_: Array, state: _Conjugate) -> _Conjugate:
        change, residual, direction = state
        image = jnp.where(sparse != 0, rough_product(direction, hessian), 0)
        before = dot(residual, residual)
        # Along a null direction of an undamped H, the curvature is only rounding.
        curvature = dot(direction, image)
        curved = curvature > rounding * dot(direction, direction)
        length = divide(before, jnp.where(curved, curvature, 0))
        residual = residual - length * image
        turned = residual + divide(dot(residual, residual), before) * direction
        return _Conjugate(change + length * direction, residual, turned)

    residual = jnp.where(sparse != 0, matmul(original - sparse, hessian), 0)
    # In this unit, squares neither overflow nor vanish.
    unit = jnp.max(jnp.abs(residual), axis=1, keepdims=True)
    residual = divide(residual, unit)
    start = _Conjugate(jnp.zeros_like(sparse), residual, residual)
    return sparse + unit * lax.fori_loop(0, steps, step, start).change
