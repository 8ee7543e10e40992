"""The networks and their data.

Each network is a dictionary. Its "weights" are pruned, and have their inputs along the
first axis. All that is under "free" stays dense.
"""

import functools
import gzip
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn import datasets

from benchmarks.first_fits import DATA

FREE = {"weights": False, "free": True}
Rows = tuple[np.ndarray, np.ndarray]


class Task(NamedTuple):
    """`data` gives the training rows and the held-out ones, each as (X, y)."""

    data: Callable[[np.random.Generator], tuple[Rows, Rows]]
    network: Callable[[np.random.Generator], Any]
    predict: Callable[[Any, Array], Array]
    batch: int = 64
    steps: int = 3000

    def loss(self, params: Any, X: Array, y: Array) -> Array:
        outputs = self.predict(params, X)
        if outputs.shape[-1] == 1:
            return jnp.mean((outputs[:, 0] - y) ** 2)
        return optax.softmax_cross_entropy_with_integer_labels(outputs, y).mean()


def _split(rng: np.random.Generator, X: Any, y: Any, count: int) -> tuple[Rows, Rows]:
    train, test = np.split(rng.permutation(len(y)), [count])
    return (X[train], y[train]), (X[test], y[test])


def digits(rng: np.random.Generator) -> tuple[Rows, Rows]:
    X, y = datasets.load_digits(return_X_y=True)
    return _split(rng, np.float32(X / 16), y, 1300)


def shifted_digits(rng: np.random.Generator) -> tuple[Rows, Rows]:
    """Each image at 25 places in a 12 × 12 frame, under fresh noise."""

    def framed(X: np.ndarray, y: np.ndarray) -> Rows:
        images = X.reshape(-1, 8, 8, 1)
        copies = [
            np.pad(images, [(0, 0), (up, 4 - up), (left, 4 - left), (0, 0)])
            for up, left in itertools.product(range(5), repeat=2)
        ]
        X = np.concatenate(copies)
        return np.float32(X + rng.normal(0, 0.2, X.shape)), np.tile(y, len(copies))

    train, test = digits(rng)
    return framed(*train), framed(*test)


def friedman(rng: np.random.Generator) -> tuple[Rows, Rows]:
    X, y = datasets.make_friedman1(6000, 20, noise=1.0, random_state=0)
    X, y = (np.float32((a - a.mean(axis=0)) / a.std(axis=0)) for a in (X, y))
    return _split(rng, X, y, 4000)


def wikitext(_: np.random.Generator, length: int = 32) -> tuple[Rows, Rows]:
    """Runs of bytes, each with the bytes that follow. Those past ASCII share a code."""

    def runs(name: str) -> Rows:
        text = gzip.decompress((DATA / f"wikitext2-{name}.txt.gz").read_bytes())
        codes = np.minimum(np.frombuffer(text, np.uint8), 127).astype(np.int32)
        windows = np.lib.stride_tricks.sliding_window_view(codes, length + 1)[::length]
        return windows[:, :-1], windows[:, 1:]

    X, y = runs("test")
    return runs("valid"), (X[::16], y[::16])


def _layer(rng: np.random.Generator, shape: tuple[int, int], gain: float) -> np.ndarray:
    return np.float32(rng.normal(0, (gain / shape[0]) ** 0.5, shape))


def perceptron(widths: tuple[int, ...], rng: np.random.Generator) -> Any:
    return {
        "weights": [_layer(rng, shape, 2) for shape in itertools.pairwise(widths)],
        "free": [np.zeros(width, np.float32) for width in widths[1:]],
    }


def _perceptron(params: Any, X: Array) -> Array:
    *hidden, last = zip(params["weights"], params["free"], strict=True)
    for weights, biases in hidden:
        X = jax.nn.relu(X @ weights + biases)
    return X @ last[0] + last[1]


def convolutional(rng: np.random.Generator) -> Any:
    """Two 4 × 4 convolutions of stride 2, and two dense layers."""
    shapes = (16, 16), (16 * 16, 32), (9 * 32, 32), (32, 10)
    return {
        "weights": [_layer(rng, shape, 2) for shape in shapes],
        "free": [np.zeros(outputs, np.float32) for _, outputs in shapes],
    }


def _convolutional(params: Any, X: Array) -> Array:
    weights, biases = params["weights"], params["free"]
    for kernel, bias in zip(weights[:2], biases, strict=False):
        # Inside a scan, a CPU multiplies patches far faster than it convolves.
        padded, side = jnp.pad(X, [(0, 0), (1, 1), (1, 1), (0, 0)]), X.shape[1]
        patches = [
            padded[:, row : row + side : 2, column : column + side : 2]
            for row, column in itertools.product(range(4), repeat=2)
        ]
        X = jax.nn.relu(jnp.concatenate(patches, -1) @ kernel + bias)
    head = {"weights": weights[2:], "free": biases[2:]}
    return _perceptron(head, X.reshape(len(X), -1))


def transformer(width: int, blocks: int, rng: np.random.Generator) -> Any:
    """Blocks with four heads and a norm before each branch. Only they are pruned."""
    shapes = [(1, 3), (1, 1), (1, 4), (4, 1)] * blocks
    return {
        "weights": [_layer(rng, (a * width, b * width), 1) for a, b in shapes],
        "free": {
            "bytes": np.float32(rng.normal(0, 0.1, (128, width))),
            "places": np.float32(rng.normal(0, 0.1, (32, width))),
            "gains": np.ones((2 * blocks + 1, width), np.float32),
            "head": _layer(rng, (width, 128), 1),
        },
    }


def _transformer(params: Any, X: Array) -> Array:
    free, weights = params["free"], params["weights"]
    h, gains = free["bytes"][X] + free["places"], iter(free["gains"])
    for first in range(0, len(weights), 4):
        attend, mix, widen, narrow = weights[first : first + 4]
        heads = (jax.nn.standardize(h) * next(gains) @ attend).reshape(*X.shape, 12, -1)
        seen = jax.nn.dot_product_attention(*jnp.split(heads, 3, 2), is_causal=True)
        h += seen.reshape(h.shape) @ mix
        h += jax.nn.gelu(jax.nn.standardize(h) * next(gains) @ widen) @ narrow
    return jax.nn.standardize(h) * next(gains) @ free["head"]


def _sized(network: Callable[..., Any], *size: Any) -> Callable[..., Any]:
    return functools.partial(network, *size)


TASKS = {
    "digits": Task(digits, _sized(perceptron, (64, 128, 64, 10)), _perceptron),
    "friedman": Task(friedman, _sized(perceptron, (20, 64, 32, 1)), _perceptron),
    "convolutional": Task(shifted_digits, convolutional, _convolutional),
    "transformer": Task(wikitext, _sized(transformer, 48, 1), _transformer, 16, 1500),
    "deeper": Task(wikitext, _sized(transformer, 64, 3), _transformer, 16, 1500),
}
