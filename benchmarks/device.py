"""The compiled calls beside plain JAX, on whatever device JAX finds.

    python -m benchmarks.device [--quick] [row ...]

For Algorithm 1, the data are `jsp.datasets`, f̂ is f(θ*)/2 and `tol` is 0. Times are
medians of warm calls, taken in turns. The targets are meant for an accelerator. The
full sizes need 20 GB, and a row that does not fit says so.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import unittest.mock
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import jsp
from benchmarks import cold, device_peers
from benchmarks.measure import Target, Timing, duration, interleaved, markdown
from benchmarks.speed import signals

FORMULAS = {
    "linear": lambda eta, y: (eta - y) ** 2 / 2,
    "logistic": lambda eta, y: jnp.logaddexp(0, eta) - y * eta,
}
_PARAMETERS = 10**8
_FIRST_CALLS = "refit", "path"


class Case(NamedTuple):
    """A run of Algorithm 1, under `vmap` if there are several seeds or levels."""

    family: str
    n: int
    d: int
    s: int
    steps: int
    speed_up: float = 1  # The target.
    seeds: int = 1
    levels: int = 1  # From s / 3 to 7 s / 3.

    def shrunk(self) -> "Case":
        sizes = {"n": min(self.n // 4, 400), "d": min(self.d // 2, 3000), "steps": 60}
        few = {"seeds": min(self.seeds, 4), "levels": min(self.levels, 4)}
        return self._replace(s=min(self.s // 2, 12), **sizes, **few)


CASES = {
    "small": Case("linear", 400, 2000, 20, 500),
    "the paper's": Case("logistic", 12_776, 5000, 300, 500),
    "large": Case("linear", 20_000, 100_000, 500, 500, 4),
    "seeds": Case("linear", 400, 2000, 20, 200, 4, seeds=512),
    "levels": Case("logistic", 12_776, 5000, 300, 200, levels=64),
}


class Result(NamedTuple):
    """Our times and the reference's, or why there are none."""

    name: str
    ours: Timing | None = None
    reference: Timing | None = None
    speed_up: float = 1  # The target.
    note: str = ""

    def cells(self) -> list[str]:
        if self.ours is None or self.reference is None:
            return [self.name, *[""] * 6, self.note]
        ratio = self.reference.warm / self.ours.warm
        target = Target(self.speed_up, at_most=False)
        times = *self.ours[:2], *self.reference[:2]
        verdict = f"{target}: {target.verdict(ratio)}"
        return [self.name, *map(duration, times), f"{ratio:.2f}", verdict, self.note]


def ten_line_scan(
    loss_fn: Any, d: int, s: Any, most: int, f_hat: Any, steps: int
) -> Any:
    """The lowest loss of Algorithm 1 as one would write it, for any s up to `most`."""

    def step(theta: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        value, grad = jax.value_and_grad(loss_fn)(theta)
        squares = lax.top_k(grad**2, most)[0] * (jnp.arange(most) < s)
        z = theta - jnp.maximum(value - f_hat, 0) / (5 * squares.sum()) * grad
        tau = lax.top_k(jnp.abs(z), most + 1)[0][s]
        root = jnp.sqrt(jnp.maximum(z**2 - tau**2, 0))
        return jnp.where(jnp.abs(z) > tau, (z + jnp.sign(z) * root) / 2, 0), value

    theta, values = lax.scan(step, jnp.zeros(d), length=steps)
    return jnp.minimum(values.min(), loss_fn(theta))


def algorithm_1(name: str, case: Case) -> Result:
    draw = functools.partial(
        getattr(jsp.datasets, case.family), n=case.n, d=case.d, s_star=case.s
    )
    levels = np.linspace(case.s / 3, 7 * case.s / 3, case.levels).astype(np.int32)
    most = int(levels.max()) if case.levels > 1 else case.s

    def ours(data: Any, s: Any = case.s) -> jax.Array:
        options = {"max_steps": case.steps, "tol": 0}
        return jsp.solve(
            data.loss(), jnp.zeros(case.d), s, data.f_star / 2, **options
        ).value

    def scan(data: Any, s: Any = case.s) -> jax.Array:
        def loss_fn(theta: jax.Array) -> jax.Array:
            eta = jnp.matmul(data.X, theta, precision="highest")
            return jnp.mean(FORMULAS[case.family](eta, data.y))

        return ten_line_scan(loss_fn, case.d, s, most, data.f_star / 2, case.steps)

    key, runs = jax.random.key(0), [ours, scan]
    if case.seeds > 1:
        given = [jax.vmap(draw)(jax.random.split(key, case.seeds))]
        runs = [jax.vmap(run) for run in runs]
    elif case.levels > 1:
        given, runs = [draw(key), levels], [jax.vmap(run, (None, 0)) for run in runs]
    else:
        given = [draw(key)]
    timings = _in_turns([(run, given) for run in runs])
    lanes = max(case.seeds, case.levels)
    name = f"{lanes} {name}" if lanes > 1 else name
    name += f": {case.n:,} × {case.d:,}, {case.steps} steps"
    note = "losses {:.5g} and {:.5g}".format(*(np.mean(t.result) for t in timings))
    return Result(name, *timings, case.speed_up, note)


def update(size: int) -> Result:
    """One optax update, beside Adam's. The first call is to take under 10 s."""
    params, grads = jax.random.normal(jax.random.key(0), (2, size))
    optimisers = jsp.sparse_polyak(size // 10), optax.adam(1e-3)
    calls = [
        (functools.partial(each.update, value=1.0), [grads, each.init(params), params])
        for each in map(optax.with_extra_args_support, optimisers)
    ]
    ours, adam = (timing._replace(result=None) for timing in _in_turns(calls))
    note = f"beside Adam; a first call within 10 s: {Target(10).verdict(ours.cold)}"
    return Result(f"an optax update of {size:,} parameters", ours, adam, 1 / 5, note)


def coding(count: int) -> Result:
    D, Y = signals.planted(64, 256, 8, count)
    calls = (
        functools.partial(f, s=8) for f in (jsp.encode, device_peers.omp_residuals)
    )
    ours, omp = _in_turns([(call, [jnp.asarray(D), jnp.asarray(Y)]) for call in calls])
    misfit = np.sum((D @ np.asarray(ours.result) - Y) ** 2) / jnp.sum(omp.result**2)
    note = f"beside a batched OMP, at {misfit:.2f} of its misfit"
    return Result(f"encode: {count:,} signals, 64 × 256, s = 8", ours, omp, 1 / 5, note)


def pruning(inputs: int, outputs: int) -> Result:
    """Half of a layer whose inputs have a decaying spectrum."""
    keys = jax.random.split(jax.random.key(0), 3)
    mixing = (
        jax.random.normal(keys[0], (inputs, inputs)) / jnp.arange(1, inputs + 1) ** 0.5
    )
    X = jax.random.normal(keys[1], (2 * inputs, inputs)) @ mixing.T
    weights, gram = jax.random.normal(keys[2], (inputs, outputs)), X.T @ X
    calls = functools.partial(jsp.prune, s=inputs // 2), device_peers.sparsegpt
    timings = _in_turns([(call, [weights, gram]) for call in calls])
    ours, theirs = (jnp.sum((X @ (t.result - weights)) ** 2) for t in timings)
    note = f"beside SparseGPT, at {ours / theirs:.2f} of its error"
    return Result(f"prune: {inputs:,} × {outputs:,}", *timings, 3, note)


def first_call(case: str, quick: bool) -> Result:
    """`benchmarks.cold`'s call in two new processes, which share a cache."""
    name, options = (
        f"the first {case}",
        argparse.Namespace(quick=quick, python=sys.executable),
    )
    sharing = unittest.mock.patch.dict(
        os.environ, XLA_PYTHON_CLIENT_PREALLOCATE="false"
    )
    with tempfile.TemporaryDirectory() as cache, sharing:
        try:
            runs = [
                cold.measure_apart(case, cold.ROOT, cache, 0, options) for _ in "ab"
            ]
        except subprocess.CalledProcessError:  # A TPU serves one process at a time.
            return Result(name, note="a second process could not run on this device")
    first, later = (
        f"{duration(run['first'])} ({target}: {target.verdict(run['first'])})"
        for run, target in zip(runs, (Target(10), Target(2)), strict=True)
    )
    return Result(name, note=f"{first}; in a later process, {later}")


def _in_turns(calls: list[tuple[Callable[..., Any], list[Any]]]) -> list[Timing]:
    def blocking(function: Any, given: list[Any]) -> Callable[[], Any]:
        compiled, given = jax.jit(function), jax.block_until_ready(given)
        return lambda: jax.block_until_ready(compiled(*given))

    return interleaved([blocking(*call) for call in calls], repeats=5)


def results(quick: bool = False, names: list[str] | None = None) -> Iterator[Result]:
    """Measure the rows of these names, or all. `quick` shrinks them to suit a CPU."""
    jobs: dict[str, Callable[[], Result]] = {
        name: functools.partial(algorithm_1, name, case.shrunk() if quick else case)
        for name, case in CASES.items()
    }
    jobs["update"] = functools.partial(update, 10**5 if quick else _PARAMETERS)
    jobs["encode"] = functools.partial(coding, 1000 if quick else 200_000)
    jobs["prune"] = functools.partial(
        pruning, *((256, 64) if quick else (14_336, 4096))
    )
    jobs |= {case: functools.partial(first_call, case, quick) for case in _FIRST_CALLS}
    # A CPU takes as long to compile these at any size, so `quick` leaves them out.
    for name in names or [job for job in jobs if not (quick and job in _FIRST_CALLS)]:
        try:
            yield jobs[name]()
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            yield Result(name, note="does not fit on this device")


def table(rows: list[Result]) -> str:
    header = ["case", "jsp: cold", "warm", "reference: cold", "warm", "speed-up"]
    cells = markdown([*header, "target", "note"], map(Result.cells, rows))
    versions = f"JAX {jax.__version__} and jsp {jsp.__version__}"
    return f"{versions}, on {jax.devices()[0].device_kind}.\n\n{cells}"


def main() -> None:
    names = [*CASES, "update", "encode", "prune", *_FIRST_CALLS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="row", help=", ".join(names))
    parser.add_argument("--quick", action="store_true", help="small sizes, as a check")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in names]:
        parser.error(f"no row {unknown[0]!r}: choose from {', '.join(names)}")
    print(table(list(results(options.quick, options.rows))))


if __name__ == "__main__":
    main()
