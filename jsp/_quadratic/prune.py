"""`prune`: sparse weights for a trained linear layer."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsp._quadratic import pruning, shrinkage
from jsp._quadratic.inputs import real_floats, working_dtype
from jsp._quadratic.patterns import Pattern
from jsp._tracing import program
from jsp._utils import checks
from jsp.structures import Structure

# Correlations may be off by this much. Rounding to bfloat16 stays within it.
_SLACK = 0.1
# The messages are in the order of the flags that `_prune` returns.
_FAULTS = (
    "weights must be finite in the working precision, but some are NaN or infinite",
    "gram must be finite in the working precision, but some of it is NaN or infinite",
    "gram must be symmetric: pass X.T @ X, where X has one row for each sample",
    "gram must be positive semidefinite: pass X.T @ X, summed in float32 or wider",
)


def prune(
    weights: ArrayLike,
    gram: ArrayLike,
    s: ArrayLike,
    *,
    structure: Structure | None = None,
    damping: ArrayLike | None = None,
    steps: ArrayLike = 32,
) -> Array:
    """Zero most weights of a linear layer, and refit the rest to keep its outputs.

    It looks for the sparse W with the least ‖XW − XW₀‖² + δ Σᵢ ‖Xᵢ‖² ‖Wᵢ − W₀ᵢ‖², where
    W₀ is `weights`, δ is `damping`, and the sum is over the inputs. The scale of each
    input has no effect on the pruned layer's outputs, unless the samples are too few to
    show it. Dead inputs are dropped first, and weights that are zero stay zero.

    It works under `jit` and `vmap`, and with the outputs sharded over devices. There,
    values that would raise an error give NaN.

    Args:
        weights: Of shape (inputs, outputs), so that the layer is `X @ weights`. All
            but the last axis of a convolution's kernel count as its inputs, in C order.
            Types narrower than float32 are solved in float32, and rounded once at the
            end, to the nearest finite value.
        gram: `X.T @ X` or any multiple of it, for typical inputs X of shape (samples,
            inputs). It may be singular.
        s: How many weights each output keeps, or what `structure` counts. It may be
            traced.
        structure: A structure over the whole matrix: `n_of_m(4)` with s = 2 is
            2:4, `entries()` is one budget for the layer, and `rows()` keeps s inputs.
            Groups, labelled budgets and free entries work too.
        damping: δ, which holds the weights near W₀ where the samples say little. By
            default it is 0.025, and up to 3 where the correlations look like the noise
            of a few samples.
        steps: Steps of the search for the support, each one product of the weights with
            an (inputs, inputs) matrix. The refit takes a quarter as many again.

    Returns:
        The pruned weights, with the shape and dtype of `weights`.

    Raises:
        TypeError: If an array is sparse or not real, or `structure` is no structure.
        ValueError: If the shapes disagree, a value is not finite or out of range,
            `gram` is plainly no Gram matrix, or `structure` is `rank()` or has bounds.

    Examples:
        The first two inputs are equal, so one of them can do the work of both.

        >>> import jsp, numpy as np
        >>> X = np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
        >>> weights = np.array([[3.0], [2.0], [1.0]])
        >>> print(jsp.prune(weights, X.T @ X, 2).round().T)
        [[5. 0. 1.]]
    """
    weights, gram = real_floats("weights", weights), real_floats("gram", gram)
    _check_shapes(shape := weights.shape, gram.shape)
    weights = weights.reshape(-1, shape[-1])
    pattern = Pattern.of(structure, weights)
    s = pattern.layout.level("s", s)
    if damping is not None:
        damping = checks.nonnegative("damping", damping)
    steps = checks.count("steps", steps)
    if not checks.is_traced(steps) and steps < 1:
        raise ValueError(f"steps must be at least 1, got {steps}")
    pruned, faults = _prune(weights, _within_range(gram), pattern, s, damping, steps)
    if not checks.is_traced(faults) and (found := np.flatnonzero(faults)).size:
        raise ValueError(_FAULTS[found[0]])
    return pruned.reshape(shape)


def _check_shapes(weights: tuple[int, ...], gram: tuple[int, ...]) -> None:
    if len(weights) < 2 or 0 in weights:
        raise ValueError(f"weights must have shape (inputs, outputs), got {weights}")
    if gram != (wanted := (math.prod(weights[:-1]),) * 2):
        transposed = len(weights) == 2 and gram == (weights[1],) * 2
        raise ValueError(
            f"gram must have shape (inputs, inputs) = {wanted}, as weights has shape "
            f"(inputs, outputs) = {weights}, got {gram}"
            + (": pass weights.T if its rows are the outputs" if transposed else "")
        )


def _within_range(gram: Any) -> Any:
    """Scale a float64 matrix that is about to be rounded, lest it overflow."""
    if gram.dtype.itemsize <= working_dtype(gram).itemsize:
        return gram
    return np.ldexp(gram, -2 * (np.frexp(np.diagonal(gram).max())[1] // 2))


@program
def _prune(
    weights: Array,
    gram: Array,
    pattern: Pattern,
    s: Array,
    damping: Array | None,
    steps: Array,
) -> tuple[Array, Array]:
    """The pruned weights, and a flag for each of `_FAULTS`."""
    dtype = working_dtype(weights, gram)
    gram = gram.astype(dtype)
    norms = pruning.input_norms(gram)
    correlations = gram / norms[:, None] / norms[None]
    asymmetric = jnp.any(jnp.abs(correlations - correlations.T) > _SLACK)
    impossible = jnp.any(jnp.abs(correlations) > 1 + _SLACK)
    if damping is None:
        live = jnp.diagonal(gram) > 0
        samples = shrinkage.samples(correlations, live)
        damping = shrinkage.damping(correlations, live, samples)
        norms = shrinkage.pooled_norms(norms, samples, damping)
    damping, steps = jnp.asarray(damping, dtype), jnp.maximum(steps, 1)
    widened = weights.astype(dtype)
    correlations = shrinkage.without_faint(correlations, widened * norms[:, None])
    pruned = pruning.prune(widened, norms, correlations, pattern, s, damping, steps)
    pruned = jnp.where(asymmetric | impossible, jnp.nan, pruned)
    not_finite = [~jnp.isfinite(array).all() for array in (weights, gram, pruned)]
    faults = jnp.stack([*not_finite[:2], asymmetric, not_finite[2]])
    largest = jnp.finfo(weights.dtype).max.astype(dtype)
    return jnp.clip(pruned, -largest, largest).astype(weights.dtype), faults
