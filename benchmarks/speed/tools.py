"""What the sections share: table rows, and the times of an iteration and of a pass."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jsp
from benchmarks import cases
from benchmarks.measure import Target, Timing, duration, interleaved, markdown
from jsp._utils.snapshots import aligned_empty, snapshot

Call = Callable[[], Any]

_STEPS = 200
_FORMS = (
    lambda A, u, v: A @ v,
    lambda A, u, v: u @ A,
    lambda A, u, v: A.T @ u,
    lambda A, u, v: v @ A.T,
)


class Row(NamedTuple):
    figure: str
    ours: str
    reference: str = ""
    ratio: float | None = None
    target: Target | None = None
    cold: float | None = None


def table(rows: Iterable[Row]) -> str:
    def cells(row: Row) -> list[object]:
        return [
            row.figure,
            row.ours,
            "" if row.cold is None else duration(row.cold),
            row.reference,
            "" if row.ratio is None else f"{row.ratio:.4g}",
            *([row.target, row.target.verdict(row.ratio)] if row.target else []),
        ]

    header = ["figure", "jsp", "cold", "reference", "ratio", "target", "verdict"]
    return markdown(header, map(cells, rows))


def time_row(figure: str, ours: Timing, other: Timing, bound: float | None) -> Row:
    """Our time over the reference's, which should be at most `bound`."""
    times = duration(ours.warm), duration(other.warm)
    target = None if bound is None else Target(bound)
    return Row(figure, *times, ours.warm / other.warm, target, ours.cold)


def blocking(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Call:
    return lambda: jax.block_until_ready(function(*args, **kwargs))


def problem(name: str, quick: bool) -> tuple[cases.Case, cases.Data, Any]:
    """A named case, its data and its built-in loss."""
    case = cases.CASES[name].shrunk() if quick else cases.CASES[name]
    data = cases.generate(case)
    return case, data, getattr(jsp.losses, case.family)(data.X, data.y)


def gaussian(n: int, d: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """A regression on independent features, made with no second copy of X."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal(dtype=np.float32, out=aligned_empty((n, d), np.float32))
    return X, X[:, :k].sum(axis=1) + rng.standard_normal(n, dtype=np.float32)


def run(loss: Any, s: int, **options: Any) -> Callable[..., jsp.Solution]:
    """Algorithm 1, left to take all of `max_steps`."""
    return functools.partial(jsp.solve, loss, loss.zeros(), s, 0.0, tol=0, **options)


def per_iteration(
    runs: Sequence[Callable[..., jsp.Solution]], others: Sequence[Call] = ()
) -> list[Timing]:
    """The mean time of a step of each run, then the time of a call of each of `others`.

    The first steps cost the most, since the look-ahead's blocks are then short.
    """
    calls = [blocking(run, max_steps=_STEPS) for run in runs]
    timings = interleaved([*calls, *others], repeats=3)
    steps = [
        t._replace(warm=t.warm / int(t.result.steps)) for t in timings[: len(runs)]
    ]
    return steps + timings[len(runs) :]


def fastest(calls: Sequence[Call]) -> Call:
    return calls[np.argmin([timing.warm for timing in interleaved(calls, 3)])]


def against_reference(
    figure: str, run: Callable[..., jsp.Solution], reference: Call, bound: float
) -> Row:
    """An iteration against a short call, which is repeated to be as warm as a loop."""
    count = 10
    ours, other = per_iteration([run], [lambda: [reference() for _ in range(count)]])
    return time_row(figure, ours, other._replace(warm=other.warm / count), bound)


def fastest_pass(X: np.ndarray) -> Call:
    """The fastest matrix-vector product with X, over all forms and both layouts."""
    calls = []
    for A in (snapshot(X), snapshot(X.T)):
        vectors = [jnp.ones(size, A.dtype) for size in A.shape]
        calls += [blocking(_product, form, A, *vectors) for form in _FORMS]
    return fastest(calls)


@functools.partial(jax.jit, static_argnums=0)
def _product(form: Callable[..., jax.Array], *arrays: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        return form(*arrays)
