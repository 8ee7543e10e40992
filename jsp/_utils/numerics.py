"""Products and norms that keep their accuracy on every device and at every scale."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The default precision is bfloat16 on TPU and TF32 on GPU, which would swamp f − f̂.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)

ROUNDINGS = 16  # Numbers that differ by fewer roundings are taken as equal.


def rounding(value: Array) -> Array:
    return jnp.finfo(value.dtype).eps * jnp.abs(value)


def divide(numerator: Array, denominator: Array) -> Array:
    """A quotient that is 0, with a finite gradient, where the denominator is 0."""
    vanishes = denominator == 0
    return jnp.where(vanishes, 0, numerator / jnp.where(vanishes, 1, denominator))


@jax.custom_jvp
def ratio(numerator: Array, denominator: Array) -> Array:
    """`divide`, with a derivative that does not square a tiny or huge denominator."""
    return divide(numerator, denominator)


@ratio.defjvp
def _ratio_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    result = ratio(*primals)
    return result, divide(tangents[0] - result * tangents[1], primals[1])


def sqrt(x: Array) -> Array:
    """A square root that is 0, with a finite gradient, at and below 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def norm(x: Array) -> Array:
    """The Euclidean norm along the last axis; squares neither over- nor underflow."""
    largest = lax.stop_gradient(jnp.max(jnp.abs(x), axis=-1, initial=0))
    return largest * sqrt(jnp.sum(divide(x, largest[..., None]) ** 2, axis=-1))


def reduce_together(
    *reductions: tuple[Array, Callable[[Array, Array], Array], int],
) -> tuple[Array, ...]:
    """Several (terms, operation, identity) along the last axis, as one reduction.

    XLA's CPU backend runs this as one fused kernel. It splits a lone reduction into
    three or four, and stores the terms first.
    """
    terms, operations, identities = zip(*reductions, strict=True)
    return lax.reduce(
        terms,
        tuple(np.array(i, t.dtype) for i, t in zip(identities, terms, strict=True)),
        lambda a, b: tuple(f(x, y) for f, x, y in zip(operations, a, b, strict=True)),
        (terms[0].ndim - 1,),
    )


def largest_magnitudes(*vectors: Array) -> tuple[Array, ...]:
    """max |v| of each vector, in one pass. NaN counts as largest, and True as 1."""
    dtype = vectors[0].dtype
    integer = jnp.dtype(f"int{8 * dtype.itemsize}")
    # The bits are compared as integers, which a CPU does several at a time.
    bits = [
        lax.bitcast_convert_type(jnp.abs(v.astype(dtype)), integer) for v in vectors
    ]
    largest = reduce_together(*((each, lax.max, 0) for each in bits))
    return tuple(lax.bitcast_convert_type(each, dtype) for each in largest)
