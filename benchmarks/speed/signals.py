"""Sparse signals: many under one dictionary, and one under an operator."""

import functools
import gzip
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import idct

import jsp
from benchmarks.measure import Target, duration, interleaved
from benchmarks.speed.search import DATA
from benchmarks.speed.tools import Call, Row, blocking, time_row

_TEXT = DATA / "wikitext2-valid.txt.gz"


def planted(m: int, atoms: int, s: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Random unit atoms, and noisy sums of s of them, one to a column."""
    rng = np.random.default_rng(0)
    D = rng.standard_normal((m, atoms))
    D /= np.linalg.norm(D, axis=0)
    codes = rng.standard_normal((atoms, count))
    codes *= rng.random((atoms, count)).argsort(axis=0) < s
    Y = D @ codes + 0.01 * rng.standard_normal((m, count))
    return D.astype(np.float32), Y.astype(np.float32)


def cosines() -> np.ndarray:
    """The overcomplete cosine dictionary for 8 × 8 patches, with 256 unit atoms."""
    waves = np.cos(np.outer(np.arange(8), np.arange(16)) * np.pi / 16)
    waves[:, 1:] -= waves[:, 1:].mean(axis=0)
    waves /= np.linalg.norm(waves, axis=0)
    return np.kron(waves, waves).astype(np.float32)


def patches(count: int, picture: str = "china.jpg") -> np.ndarray:
    """Centred 8 × 8 patches of one of scikit-learn's pictures, one to a column."""
    from sklearn.datasets import load_sample_image
    from sklearn.feature_extraction.image import extract_patches_2d

    grey = load_sample_image(picture).mean(axis=2) / 255
    found = extract_patches_2d(grey, (8, 8), max_patches=count, random_state=0)
    columns = found.reshape(count, -1).T
    return np.ascontiguousarray(columns - columns.mean(axis=0), np.float32)


def activations(atoms: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """SmolLM2's centred states after 12 blocks, as unit atoms and as signals."""
    import torch
    import transformers

    name, tokens = "HuggingFaceTB/SmolLM2-135M-Instruct", 8192
    model = transformers.AutoModel.from_pretrained(name, dtype=torch.float32)
    text = gzip.decompress(_TEXT.read_bytes()).decode()[: 8 * tokens]
    ids = transformers.AutoTokenizer.from_pretrained(name)(
        text, verbose=False
    ).input_ids
    with torch.no_grad():  # A sequence's first state is huge, and the same in all.
        states = torch.cat(
            [
                model(batch, output_hidden_states=True).hidden_states[12][:, 1:]
                for batch in torch.tensor(ids[:tokens]).reshape(-1, 4, 256)
            ]
        ).flatten(0, 1)
    rows = np.random.default_rng(0).permutation((states - states.mean(0)).numpy())
    D = rows[:atoms].T / np.linalg.norm(rows[:atoms], axis=1)
    return np.ascontiguousarray(D), np.ascontiguousarray(rows[atoms:][:count].T)


def omp(D: np.ndarray, Y: np.ndarray, s: int) -> np.ndarray:
    from sklearn.linear_model import orthogonal_mp_gram

    with warnings.catch_warnings(action="ignore"):  # It stops early on flat patches.
        return orthogonal_mp_gram(D.T @ D, D.T @ Y, n_nonzero_coefs=s)


def batch(quick: bool) -> Iterator[Row]:
    """`encode` on 2,000 signals, as a multiple of the speed of `orthogonal_mp_gram`."""
    count = 50 if quick else 2000
    cases = {
        "random 81 × 200": (*planted(81, 200, 6, count), 6),
        "random 64 × 256": (*planted(64, 256, 8, count), 8),
        "random 64 × 256, deeper": (*planted(64, 256, 16, count), 16),
        "china.jpg, cosines 64 × 256": (cosines(), patches(count), 8),
        "flower.jpg, cosines 64 × 256": (cosines(), patches(count, "flower.jpg"), 4),
    }
    if not quick:
        cases["random 384 × 1536"] = *planted(384, 1536, 28, count), 28
    if not quick and _TEXT.exists():
        cases["activations 576 × 2048"] = *activations(2048, count), 32
    for name, (D, Y, s) in cases.items():
        calls = [blocking(jsp.encode, D, Y, s), functools.partial(omp, D, Y, s)]
        is_small = D.shape[1] <= 256
        ours, other = interleaved(calls, 11 if is_small and not quick else 3)
        misfits = [np.sum((D @ np.asarray(t.result) - Y) ** 2) for t in (ours, other)]
        figure = f"{name}, s = {s} (misfit {misfits[0] / misfits[1]:.2f} of OMP's)"
        times, speed = map(duration, (ours.warm, other.warm)), other.warm / ours.warm
        target = Target(7 if is_small else 2.5, at_most=False)
        yield Row(figure, *times, speed, target, ours.cold)


def layer(quick: bool) -> Iterator[Row]:
    """`prune` at 50% and 2:4, and how its time grows with the outputs and inputs."""
    n, rng = 64 if quick else 768, np.random.default_rng(0)

    def call(inputs: int, outputs: int, s: int, **options: object) -> Call:
        X = rng.standard_normal((2 * inputs, inputs), np.float32).cumsum(axis=1)
        weights = rng.standard_normal((inputs, outputs), np.float32)
        return blocking(jsp.prune, weights, X.T @ X, s, **options)

    pattern = jsp.structures.n_of_m(4)
    calls = [call(n, n, n // 2), call(n, n, 2, structure=pattern)]
    calls += [call(n, 2 * n, n // 2), call(2 * n, n, n)]
    half, two_of_four, wide, tall = interleaved(calls, 2)
    for name, timing in ("50%", half), ("2:4", two_of_four):
        figure, warm = f"{n} × {n} at {name}, in seconds", timing.warm
        yield Row(figure, duration(warm), "", warm, Target(2), timing.cold)
    yield time_row("twice the outputs", wide, half, 2.5)
    yield time_row("twice the inputs", tall, half, 5)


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
