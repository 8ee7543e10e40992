"""Pruning networks while they train: `sparse_polyak` against pruned Adam.

    python -m benchmarks.training [--quick] [--only accuracy|cost]

Adam's learning rate is tuned for each cell, on the test rows themselves.
`sparse_polyak` gets no learning rate and no target, and the same defaults everywhere.
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn import datasets

import jsp
from benchmarks.measure import duration, interleaved, markdown

BATCH, STEPS, SEEDS = 64, 3000, 5
PRUNING = 0.1, 2 / 3  # The shares of the run at which pruning starts and ends.
LEARNING_RATES = 1e-3, 3e-3, 1e-2
FREE_BIASES = {"weights": False, "biases": True}


class Task(NamedTuple):
    title: str
    load: Callable[[], tuple[np.ndarray, np.ndarray]]
    training_rows: int
    widths: tuple[int, ...]
    densities: tuple[float, ...]


def digits() -> tuple[np.ndarray, np.ndarray]:
    X, y = datasets.load_digits(return_X_y=True)
    return X / 16, y


def friedman() -> tuple[np.ndarray, np.ndarray]:
    X, y = datasets.make_friedman1(6000, 20, noise=1.0, random_state=0)
    return (X - X.mean(axis=0)) / X.std(axis=0), (y - y.mean()) / y.std()


DIGITS = Task("Digits, accuracy", digits, 1300, (64, 128, 64, 10), (0.1, 0.03, 0.015))
FRIEDMAN = Task(
    "Friedman's regression, R²", friedman, 4000, (20, 64, 32, 1), (0.1, 0.03)
)


def network(rng: np.random.Generator, widths: tuple[int, ...]) -> dict[str, list]:
    shapes = list(itertools.pairwise(widths))
    return {
        "weights": [np.float32(rng.normal(0, (2 / s[0]) ** 0.5, s)) for s in shapes],
        "biases": [np.zeros(width, np.float32) for width in widths[1:]],
    }


def predict(params: Any, X: Array) -> Array:
    *hidden, last = zip(params["weights"], params["biases"], strict=True)
    for weights, biases in hidden:
        X = jax.nn.relu(X @ weights + biases)
    return X @ last[0] + last[1]


def loss_fn(params: Any, X: Array, y: Array) -> Array:
    outputs = predict(params, X)
    if outputs.shape[1] == 1:
        return jnp.mean((outputs[:, 0] - y) ** 2)
    return optax.softmax_cross_entropy_with_integer_labels(outputs, y).mean()


def score(params: Any, X: Array, y: Array) -> Array:
    outputs = predict(params, X)
    if outputs.shape[1] == 1:
        return 1 - loss_fn(params, X, y) / y.var()
    return jnp.mean(outputs.argmax(axis=1) == y)


def pruned_adam(schedule: Any, rate: Array) -> optax.GradientTransformation:
    adam = optax.adam(rate)

    def update(grads: Any, state: Any, params: Any) -> tuple[Any, Any]:
        s = jnp.round(schedule(state[0].count)).astype(jnp.int32)
        updates, state = adam.update(grads, state)
        moved = optax.apply_updates(params, updates)
        moved["weights"] = jsp.hard_threshold(moved["weights"], s)
        return jax.tree.map(jnp.subtract, moved, params), state

    return optax.with_extra_args_support(
        optax.GradientTransformation(adam.init, update)
    )


def ours(precondition: Any, schedule: Any, _: Array) -> optax.GradientTransformation:
    structure = jsp.structures.entries(FREE_BIASES)
    return jsp.sparse_polyak(schedule, structure=structure, precondition=precondition)


ADAM = "Adam with magnitude pruning, tuned"
METHODS = {
    ADAM: pruned_adam,
    "`sparse_polyak`": functools.partial(ours, None),
    "with `precondition=scale_by_adam()`": functools.partial(
        ours, optax.scale_by_adam()
    ),
}


@functools.partial(jax.jit, static_argnames="method")
def trained(
    method: str, params: Any, data: Any, batches: Array, density: Array, rate: Array
) -> Any:
    count = sum(layer.size for layer in params["weights"])
    start, end = (round(share * len(batches)) for share in PRUNING)
    cubic = optax.polynomial_schedule(count, density * count, 3, end - start, start)
    optimiser = METHODS[method](cubic, rate)

    def step(carry: Any, rows: Array) -> tuple[Any, None]:
        params, state = carry
        value, grads = jax.value_and_grad(loss_fn)(params, *(a[rows] for a in data))
        updates, state = optimiser.update(grads, state, params, value=value)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimiser.init(params)), batches)[0][0]


def held_out_score(
    task: Task, method: str, density: float, rate: float, steps: int, seed: int
) -> float:
    rng, (X, y) = np.random.default_rng(seed), task.load()
    train, test = np.split(rng.permutation(len(y)), [task.training_rows])
    params = network(rng, task.widths)
    batches = rng.integers(0, len(train), (steps, BATCH))
    params = trained(method, params, (X[train], y[train]), batches, density, rate)
    kept = [np.count_nonzero(w) for w in params["weights"]]
    assert sum(kept) <= density * sum(w.size for w in params["weights"]) + 1
    return float(score(params, X[test], y[test]))


def accuracy(task: Task, quick: bool) -> str:
    steps, seeds = (150, 1) if quick else (STEPS, SEEDS)

    def cell(method: str, density: float) -> str:
        def scores(rate: float) -> list[float]:
            run = functools.partial(held_out_score, task, method, density, rate, steps)
            with ThreadPoolExecutor(2) as pool:
                return list(pool.map(run, range(seeds)))

        rates = LEARNING_RATES if method == ADAM else (0.0,)
        best, rate = max(((scores(r), r) for r in rates), key=lambda t: np.mean(t[0]))
        tuned = f" at {rate:g}" if rate else ""
        return f"{np.mean(best):.3f} ± {np.std(best):.3f}{tuned}"

    header = [task.title, *(f"{100 * d:g}% kept" for d in task.densities)]
    return markdown(
        header, ([m, *(cell(m, d) for d in task.densities)] for m in METHODS)
    )


def cost(quick: bool) -> str:
    """One update with half of the weights kept, under each structure."""
    rng = np.random.default_rng(0)
    params, grads = (
        jax.device_put(network(rng, (64 if quick else 512,) * 5)) for _ in range(2)
    )
    count = sum(layer.size for layer in params["weights"])
    structures = {
        "a global s": (count // 2, jsp.structures.entries(FREE_BIASES)),
        "`n_of_m(4)`": (2, jsp.structures.n_of_m(4, 0, FREE_BIASES)),
        "`n_of_m(4, axis=1)`": (2, jsp.structures.n_of_m(4, 1, FREE_BIASES)),
    }

    def update(s: int, structure: Any) -> Callable[[], Any]:
        optimiser = jsp.sparse_polyak(s, structure=structure)
        state, jitted = optimiser.init(params), jax.jit(optimiser.update)
        return lambda: jax.block_until_ready(jitted(grads, state, params, value=1.0))

    timings = interleaved([update(*each) for each in structures.values()])
    rows = [
        [name, duration(t.cold), duration(t.warm), f"{t.warm / timings[0].warm:.2f}"]
        for name, t in zip(structures, timings, strict=True)
    ]
    return markdown([f"One update of {count:,} weights", "cold", "warm", "ratio"], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="short runs of one seed")
    parser.add_argument("--only", choices=["accuracy", "cost"])
    options = parser.parse_args(arguments)
    if options.only != "cost":
        print("Mean ± standard deviation over seeds, on held-out rows.", end="\n\n")
        for task in DIGITS, FRIEDMAN:
            print(accuracy(task, options.quick), end="\n\n", flush=True)
    if options.only != "accuracy":
        print(cost(options.quick))


if __name__ == "__main__":
    main()
