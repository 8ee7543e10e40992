"""Sparse signals: many under one dictionary, and one under an operator."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import idct

import jsp
from benchmarks.measure import interleaved
from benchmarks.speed.tools import Row, blocking, time_row

_ATOMS = 8


def dictionary(signals: int) -> tuple[np.ndarray, np.ndarray]:
    """64 × 256 unit columns, and noisy sums of a few of them, one to a row."""
    rng = np.random.default_rng(0)
    D = rng.standard_normal((64, 256))
    D /= np.linalg.norm(D, axis=0)
    codes = rng.standard_normal((signals, 256))
    codes *= rng.random((signals, 256)).argsort(axis=1) < _ATOMS
    Y = codes @ D.T + 0.01 * rng.standard_normal((signals, 64))
    return D.astype(np.float32), Y.astype(np.float32)


@functools.partial(jax.jit, static_argnames="chunk")
def encode(D: jax.Array, Y: jax.Array, effort: float, chunk: int = 0) -> jax.Array:
    def one(y: jax.Array) -> jax.Array:
        loss = jsp.losses.squared(D, y)
        return jsp.solve(loss, loss.zeros(), _ATOMS, refit=True, effort=effort).theta

    return jax.lax.map(one, Y, batch_size=chunk) if chunk else jax.vmap(one)(Y)


def batch(quick: bool) -> Iterator[Row]:
    """2,000 signals of 8 atoms under `vmap`, against scikit-learn's Gram OMP."""
    from sklearn.linear_model import orthogonal_mp_gram

    D, Y = dictionary(50 if quick else 2000)
    calls = [blocking(encode, D, Y, effort) for effort in (0.0, 1.0)]
    calls += [lambda: orthogonal_mp_gram(D.T @ D, D.T @ Y.T, n_nonzero_coefs=_ATOMS).T]
    calls += [blocking(encode, D, Y, 0.0, 10 if quick else 100)]
    timings = none, default, omp, chunked = interleaved(calls, 5)
    losses = [np.mean((t.result @ D.T - Y) ** 2) / 2 for t in timings]
    figure = "effort 0 (loss {0:.3g}) / OMP (loss {2:.3g})"
    yield time_row(figure.format(*losses), none, omp, 0.5)
    figure = "effort 1 (loss {1:.3g}) / effort 0"
    yield time_row(figure.format(*losses), default, none, 5)
    figure = "effort 0, in chunks by lax.map (loss {3:.3g}) / OMP"
    yield time_row(figure.format(*losses), chunked, omp, None)


def cosine_misfit(theta: jax.Array, at: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((idct(theta, norm="ortho")[at] - y) ** 2) / 2


def operator(quick: bool) -> Iterator[Row]:
    """`refit` against plain `solve` with f̂ = 0, on samples of a cosine transform."""
    d, n, s = (1024, 250, 8) if quick else (16384, 2000, 60)
    rng, truth = np.random.default_rng(0), np.zeros(d, np.float32)
    truth[rng.choice(d, s, replace=False)] = rng.standard_normal(s)
    at = rng.choice(d, n, replace=False)
    start, args = np.zeros_like(truth), (at, idct(truth, norm="ortho")[at])
    timings = interleaved(
        [
            blocking(jsp.solve, cosine_misfit, start, s, args=args, refit=True),
            blocking(jsp.solve, cosine_misfit, start, s, 0.0, args=args),
        ],
        3,
    )
    errors = (np.abs(timing.result.theta - truth).max() for timing in timings)
    yield time_row("largest errors {:.1g} and {:.1g}".format(*errors), *timings, 10)
