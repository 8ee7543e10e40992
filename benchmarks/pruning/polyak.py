"""Pruning by Sparse Polyak steps: the alternative to the ADMM that `jsp.prune` uses.

It has the same scaling, damping, number of steps and refit. One shared inverse
preconditions its steps, and the number of weights kept falls on a cubic.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

import jsp
from jsp._quadratic import pruning
from jsp._utils.numerics import divide, matmul

_STEPS, _REFIT_STEPS, _DAMPING = 32, 8, 0.025
# These were the best of a small grid, on h.2.attn.c_proj.
_SHIFT, _WARMUP, _STEP_SCALE = 3.0, 0.7, 2.0


@functools.partial(jax.jit, static_argnames="run")
def prune(weights: Array, gram: Array, kept: int, run: int) -> Array:
    """Keep `kept` of every `run` neighbouring inputs, for each output."""
    norms, identity = pruning.input_norms(gram), jnp.eye(len(gram))
    hessian = gram / norms[:, None] / norms[None] + _DAMPING * identity
    inverse, original = jnp.linalg.inv(hessian + _SHIFT * identity), weights.T * norms

    def threshold(operator: Callable[..., Array], rows: Array, s: Array) -> Array:
        each = jax.vmap(operator, (0, None))
        return each(rows.reshape(-1, run), s).reshape(rows.shape)

    def step(index: Array, rows: Array) -> Array:
        left = jnp.maximum(1 - (index + 1) / (_WARMUP * _STEPS), 0)
        s = jnp.round(kept + (run - kept) * left**3).astype(int)
        gradient = matmul(rows - original, hessian)
        direction = matmul(gradient, inverse)
        value = jnp.sum(gradient * (rows - original), axis=1, keepdims=True) / 2
        largest = threshold(jsp.hard_threshold, direction, s)
        slope = jnp.sum(gradient * largest, axis=1, keepdims=True)
        length = _STEP_SCALE * divide(value, jnp.maximum(slope, 0))
        return threshold(jsp.reciprocal_threshold, rows - length * direction, s)

    sparse = jax.lax.fori_loop(0, _STEPS, step, original)
    return (pruning.refit(original, hessian, sparse, _REFIT_STEPS) / norms).T
