"""Products and norms that keep their accuracy on every device and at every scale."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

# The default is bfloat16 on TPU and TF32 on GPU, which would swamp f − f̂.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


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
