"""An image from some of its Fourier samples: a large support, and no matrix."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jsp
from benchmarks.measure import Target, interleaved
from benchmarks.speed.tools import Row, blocking, time_row


def from_haar(coefficients: jax.Array) -> jax.Array:
    """The square image that has these orthonormal Haar coefficients."""
    image = coefficients[:1, :1]
    while (m := len(image)) < len(coefficients):
        top, bottom = coefficients[:m], coefficients[m : 2 * m]
        a, h, v, d = image, top[:, m : 2 * m], bottom[:, :m], bottom[:, m : 2 * m]
        even = jnp.stack([a + h + v + d, a - h + v - d], axis=2)
        odd = jnp.stack([a + h - v - d, a - h - v + d], axis=2)
        image = jnp.stack([even, odd], axis=1).reshape(2 * m, 2 * m) / 2
    return image


def samples(coefficients: jax.Array, at: jax.Array) -> jax.Array:
    return jnp.fft.fft2(from_haar(coefficients), norm="ortho").ravel()[at]


def misfit(coefficients: jax.Array, at: jax.Array, y: jax.Array) -> jax.Array:
    residual = samples(coefficients, at) - y
    return jnp.sum(residual.real**2 + residual.imag**2) / 2


def simulate(side: int, s: int, seed: int = 0) -> tuple[np.ndarray, tuple]:
    """Coefficients and `misfit`'s data, from a quarter of the frequencies.

    As in a photograph, coarse coefficients are larger and more often non-zero. As in
    magnetic resonance imaging, low frequencies are sampled more densely.
    """
    rng = np.random.default_rng(seed)

    def draw(weights: np.ndarray, count: int) -> np.ndarray:
        return rng.choice(side**2, count, False, weights.ravel() / weights.sum())

    fineness = np.maximum(*np.indices((side, side))) + 1.0
    truth, chosen = np.zeros(side**2, np.float32), draw(1 / fineness, s)
    truth[chosen] = rng.standard_normal(s) * side / fineness.ravel()[chosen]
    frequency = np.fft.fftfreq(side, 1 / side)
    at = draw(1 / (1 + np.hypot(frequency[:, None], frequency)) ** 1.5, side**2 // 4)
    truth = truth.reshape(side, side)
    return truth, (at, jax.jit(samples)(truth, at))


def image(quick: bool) -> Iterator[Row]:
    """`refit` against plain `solve` with f̂ = 0, on Haar coefficients of an image."""
    side, s = (64, 300) if quick else (128, 1500)
    truth, args = simulate(side, s)
    start = np.zeros_like(truth)
    refit, plain = interleaved(
        [
            blocking(jsp.solve, misfit, start, s, args=args, refit=True),
            blocking(jsp.solve, misfit, start, s, 0.0, args=args),
        ],
        3,
    )
    ours, other = (
        float(np.linalg.norm(each.result.theta - truth) / np.linalg.norm(truth))
        for each in (refit, plain)
    )
    yield time_row(f"{side} × {side}, s = {s}", refit, plain, 2)
    yield Row("relative error", f"{ours:.1g}", f"{other:.1g}", ours, Target(1e-4))
