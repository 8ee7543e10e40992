"""The cost of Algorithm 1 at the paper's size, and of thresholding."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jsp
from benchmarks.measure import Target, duration, interleaved
from benchmarks.speed import tools
from benchmarks.speed.tools import Row, blocking

_COMPARED_STEPS = 50


def iteration(quick: bool) -> Iterator[Row]:
    """An iteration with a built-in loss, against the fastest single pass over X."""
    for name in ["paper-logistic"] if quick else ["paper-linear", "paper-logistic"]:
        case, data, loss = tools.problem(name, quick)
        built_in, one_pass = tools.run(loss, case.k), tools.fastest_pass(data.X)
        yield tools.against_reference(name, built_in, one_pass, 1.35)
        in_place = getattr(jsp.losses, case.family)(jnp.asarray(data.X), data.y)
        yield tools.against_reference(
            f"{name}, a JAX array", tools.run(in_place, case.k), one_pass, 1.35
        )

        options = {"max_steps": _COMPARED_STEPS, "history": lambda theta: theta}
        fast = built_in(**options).history.recorded
        differentiated = jsp.solve(
            lambda theta, loss: loss(jnp.flip(jnp.flip(theta))),  # To hide its form.
            *(loss.zeros(), case.k, 0.0),
            args=(loss,),
            tol=0,
            **options,
        )
        assert differentiated.route == "differentiated"
        plain = differentiated.history.recorded
        gap = float(jnp.abs(fast - plain).max() / jnp.abs(plain).max())
        yield Row(
            f"{name}: largest gap to the plain path in {_COMPARED_STEPS} iterates",
            f"{gap:.2g} of the largest entry",
            ratio=gap,
            target=Target(1e-3),
        )


def sweep(quick: bool) -> Iterator[Row]:
    """50 steps for 16 values of s under `vmap`, against one run at the middle value."""
    case, _, loss = tools.problem("paper-logistic", quick)
    sizes = np.linspace(case.k, case.k * 7 / 3, 16).astype(np.int32)

    def solve(loss: Any, s: jax.Array) -> jsp.Solution:
        return jsp.solve(loss, loss.zeros(), s, 0.0, max_steps=50, tol=0)

    many, one = interleaved(
        [
            blocking(jax.jit(jax.vmap(solve, (None, 0))), loss, sizes),
            blocking(jax.jit(solve), loss, sizes[8]),
        ],
        repeats=5,
    )
    yield tools.time_row(f"paper-logistic, s = {sizes[0]} to {sizes[-1]}", many, one, 4)


def warmup(quick: bool) -> Iterator[Row]:
    """The loss after 500 steps from a dense fit, with `warmup=300` against without."""
    n, d, rng = 1024, 256, np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((d, d)))[0]
    designs = {
        "independent columns": rng.standard_normal((n, d)),
        "a decaying spectrum": rng.standard_normal((n, d))
        @ (rotation / np.arange(1, d + 1)[:, None] ** 0.7),
    }
    for name, X in designs.items():
        losses = []
        for dense in rng.standard_normal((1 if quick else 10, d)):
            loss = jsp.losses.squared(X, X @ dense)
            runs = (jsp.solve(loss, dense, d // 2, warmup=k) for k in (300, 0))
            losses.append([float(run.value) for run in runs])
        warm, cold = np.mean(losses, axis=0)
        yield Row(f"s = d / 2, {name}", f"{warm:.3g}", f"{cold:.3g}", warm / cold)


def threshold(quick: bool) -> Iterator[Row]:
    """Keeping one entry in 1,000, against sorting. The ratio is the speed-up."""
    d = 10**5 if quick else 10**6
    values = np.random.default_rng(0).standard_normal(d)
    operators = jsp.hard_threshold, jsp.reciprocal_threshold
    for dtype in ("float32", "float64"):
        for kind, static in [("static", (1,)), ("traced", ())]:
            with _x64(dtype == "float64"):
                x = jnp.asarray(values, dtype)
                calls = [
                    blocking(jax.jit(function, static_argnums=static), x, d // 1000)
                    for function in (_by_sorting, *operators)
                ]
                sort, *timings = interleaved(calls)
            np.testing.assert_array_equal(timings[0].result, sort.result)
            for operator, ours in zip(operators, timings, strict=True):
                yield Row(
                    f"{operator.__name__}, {d:,} of {dtype}, s {kind}",
                    duration(ours.warm),
                    duration(sort.warm),
                    sort.warm / ours.warm,
                    Target(10, at_most=False),
                    ours.cold,
                )


def _by_sorting(x: jax.Array, s: int | jax.Array) -> jax.Array:
    magnitudes = jnp.abs(x)
    return jnp.where(magnitudes >= jnp.sort(magnitudes, stable=False)[-s], x, 0)


@contextlib.contextmanager
def _x64(enabled: bool) -> Iterator[None]:
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", enabled)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)
