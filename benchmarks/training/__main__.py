"""Pruning networks while they train: `sparse_polyak` against pruned Adam.

    python -m benchmarks.training [--quick] [--only losses|cost] [--tasks NAME ...]

Adam's learning rate is tuned for each network and pattern, on the held-out rows.
`sparse_polyak` gets no learning rate and no target, and the same defaults everywhere.
The transformers read WikiText-2 from the folder JSP_DATA.
"""

import argparse
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

import jsp
from benchmarks.measure import duration, interleaved, markdown
from benchmarks.training.networks import FREE, TASKS, Task, perceptron

SEEDS = 3
PRUNING = 0.1, 2 / 3  # The shares of the run at which pruning starts and ends.
LEARNING_RATES = 1e-3, 3e-3, 6e-3, 1e-2, 2e-2
PATTERNS = "90%", "2:4"


def pruning(params: Any, pattern: str, steps: int) -> tuple[Any, Any]:
    """A cubic schedule from all the weights down to the pattern, and its structure."""
    if pattern == "2:4":
        first, last, structure = 4, 2.0, jsp.structures.n_of_m(4, 0, FREE)
    else:
        first = sum(layer.size for layer in params["weights"])
        last = first * (1 - float(pattern.rstrip("%")) / 100)
        structure = jsp.structures.entries(FREE)
    start, end = (round(share * steps) for share in PRUNING)
    return optax.polynomial_schedule(first, last, 3, end - start, start), structure


def optimiser(method: str, s: Any, structure: Any, rate: Array, steps: int) -> Any:
    if method == "tuned":
        adam = optax.adam(optax.cosine_decay_schedule(rate, steps))
        return optax.chain(adam, jsp.sparsify(s, structure=structure))
    scaling = optax.scale_by_adam() if method == "preconditioned" else None
    return jsp.sparse_polyak(s, structure=structure, precondition=scaling)


@functools.partial(jax.jit, static_argnames=("task", "method", "pattern"))
def trained(
    task: Task, method: str, pattern: str, params: Any, data: Any, rows: Any, rate: Any
) -> Any:
    chosen = optimiser(method, *pruning(params, pattern, task.steps), rate, task.steps)

    def step(carry: Any, rows: Array) -> tuple[Any, None]:
        params, state = carry
        value, grads = jax.value_and_grad(task.loss)(params, *(a[rows] for a in data))
        updates, state = chosen.update(grads, state, params, value=value)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, chosen.init(params)), rows)[0][0]


def held_out(
    task: Task, method: str, pattern: str, rate: float, seed: int
) -> tuple[float, float]:
    """The loss on the held-out rows, and the share of their classes that is missed."""
    rng = np.random.default_rng(seed)
    (train, (X, y)), params = task.data(rng), task.network(rng)
    rows = rng.integers(0, len(train[1]), (task.steps, task.batch))
    params = trained(task, method, pattern, params, train, rows, rate)
    zeros = np.concatenate([np.ravel(layer == 0) for layer in params["weights"]])
    wanted = 0.5 if pattern == "2:4" else float(pattern.rstrip("%")) / 100
    assert zeros.sum() >= wanted * zeros.size - 1
    missed = np.mean(task.predict(params, X).argmax(axis=-1) != y)
    return float(task.loss(params, X, y)), float(missed)


def compared(task: Task, pattern: str, seeds: int, rates: Any) -> list[str]:
    def runs(method: str, rate: float = 0.0) -> np.ndarray:
        with ThreadPoolExecutor(2) as pool:
            run = functools.partial(held_out, task, method, pattern, rate)
            return np.array(list(pool.map(run, range(seeds)))).T

    tuned = {rate: runs("tuned", rate) for rate in rates}
    rate = min(tuned, key=lambda rate: tuned[rate][0].mean())
    adam, *ours = tuned[rate], runs("preconditioned"), runs("plain")
    excess = [100 * (each[0] / adam[0] - 1) for each in ours]
    missed = " / ".join(f"{100 * each[1].mean():.1f}" for each in (adam, *ours))
    return [
        f"{adam[0].mean():.3f} at {rate:g}",
        *(", ".join(f"{percent:+.1f}" for percent in each) for each in excess),
        "" if task.data(np.random.default_rng(0))[0][1].dtype.kind == "f" else missed,
    ]


def losses(names: list[str], patterns: list[str], quick: bool) -> str:
    header = [
        *("network", "zeros", "tuned Adam's loss"),
        *("with Adam's direction, % above", "with the gradient, % above", "% missed"),
    ]
    size = (1, LEARNING_RATES[:1]) if quick else (SEEDS, LEARNING_RATES)
    tasks = {n: TASKS[n]._replace(steps=30) if quick else TASKS[n] for n in names}
    rows = [
        [name, pattern, *compared(task, pattern, *size)]
        for name, task in tasks.items()
        for pattern in patterns
    ]
    return markdown(header, rows)


def cost(quick: bool) -> str:
    """One update with half of the weights kept, under each structure."""
    rng = np.random.default_rng(0)
    params, grads = (
        jax.device_put(perceptron((64 if quick else 512,) * 5, rng)) for _ in range(2)
    )
    count = sum(layer.size for layer in params["weights"])
    structures = {
        "a global s": (count // 2, jsp.structures.entries(FREE)),
        "`n_of_m(4)`": (2, jsp.structures.n_of_m(4, 0, FREE)),
        "`n_of_m(4, axis=1)`": (2, jsp.structures.n_of_m(4, 1, FREE)),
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
    parser.add_argument("--only", choices=["losses", "cost"])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--zeros", nargs="+", default=PATTERNS, help="as 97%% or 2:4")
    options = parser.parse_args(arguments)
    if options.only != "cost":
        print(losses(options.tasks, options.zeros, options.quick), end="\n\n")
    if options.only != "losses":
        print(cost(options.quick))


if __name__ == "__main__":
    main()
