"""`path`: solve for many sizes, each starting from the answer for the one below."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsp._polyak.calls import chunks, implicit
from jsp._polyak.calls.faults import explained
from jsp._polyak.calls.parameters import Parameters
from jsp._polyak.calls.path_runs import Position, Runs, Stretch
from jsp._polyak.calls.problem import TracedProblem, checked_problem
from jsp._polyak.solution import Solution
from jsp._polyak.solve import solve
from jsp._tracing import announcing, program
from jsp._utils import checks
from jsp._utils.progress import Bar
from jsp._utils.trees import PyTree
from jsp.structures._binding import bind
from jsp.structures._layout import Layout

# The signature of `solve` is the one list of the options and their defaults.
_OPTIONS = {
    name: default
    for name, default in (solve.__kwdefaults__ or {}).items()
    if name not in ("history", "resume")
}


def path(
    loss_fn: Callable[..., Array],
    theta0: PyTree,
    sizes: Sequence[int] | ArrayLike,
    f_hat: ArrayLike | None = None,
    *,
    refit: bool = True,
    **options: Any,
) -> Solution:
    """Solve for each of `sizes`, from the smallest up, with one compilation.

    Each size starts from the answer for the size below, so the loss never rises with
    the size. Where that leaves doubt, the size is also solved from `theta0`, and the
    better is kept: every size of a tiny problem, and up to four sizes of one on which
    `solve` would make restarts. With an `effort` above 1 every size is, so that none
    ends above `solve` with the same options and `max_s`. With `effort=0` none is.

    Args:
        loss_fn: As in `solve`.
        theta0: As in `solve`.
        sizes: The sparsity levels, in any order. Under `structures.per_group`, each may
            be a row with one level for each label.
        f_hat: As in `solve`.
        refit: As in `solve`, but on by default.
        **options: As in `solve`: `args`, `has_aux`, `threshold`, `step`, `structure`,
            `max_s`, `effort`, `seed`, `max_steps` (for each run), `tol`, `warmup`,
            `momentum` and `progress`.

    Returns:
        A `Solution` whose arrays have a leading axis in the order of `sizes`, with no
        history or state to resume. Leaves that are carried through get no such axis.

    Raises:
        TypeError: As in `solve`.
        ValueError: As in `solve`, or if `sizes` is not a non-empty list of counts.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jsp import path
        >>> target = jnp.array([1.0, 3.0, -2.0])
        >>> loss_fn = lambda theta: jnp.sum((theta - target) ** 2)
        >>> print(path(loss_fn, jnp.zeros(3), [1, 2, 3]).value.round(3))
        [5. 1. 0.]
    """
    if unknown := sorted(options.keys() - _OPTIONS.keys()):
        raise TypeError(f"path() got an unexpected keyword argument {unknown[0]!r}")
    options = _OPTIONS | options | {"refit": refit}
    parameters = Parameters.of(theta0)
    layout = bind(options.pop("structure"), parameters.floats)
    max_steps, progress = options.pop("max_steps"), bool(options.pop("progress"))
    problem, levels = checked_problem(
        loss_fn,
        parameters,
        layout,
        _levels(sizes, layout),
        f_hat,
        several=True,
        **options,
    )
    steps = np.int32(checks.static_count("max_steps", max_steps))
    with announcing(progress, end=""), explained(problem):
        run = _path_in_chunks if chunks.is_eager(problem, levels) else _path
        solution = run(problem, levels, steps, progress)
    return problem.returned(solution, parameters)


def _with_options(signature: inspect.Signature) -> inspect.Signature:
    """`signature` with `solve`'s options spelled out, for `help` and editors."""
    own, shared = signature.parameters, inspect.signature(solve).parameters
    leading = [each for each in own.values() if each.kind < each.KEYWORD_ONLY]
    named = [own.get(name, each) for name, each in shared.items() if name in _OPTIONS]
    return signature.replace(parameters=leading + named)


path.__signature__ = _with_options(inspect.signature(path))  # type: ignore[attr-defined]


def _levels(sizes: Any, layout: Layout) -> Any:
    array = checks.as_array(list(sizes) if isinstance(sizes, range) else sizes, "sizes")
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"sizes must be a non-empty list, got shape {array.shape}")
    level = functools.partial(layout.level, "each of sizes")
    if checks.is_traced(array):
        return jax.vmap(level)(array)
    return np.array([level(size) for size in np.asarray(array)])


@program(static_argnames="progress")
def _path(
    problem: TracedProblem, sizes: Array, max_steps: Array, progress: bool
) -> Solution:
    """The whole path as one program, for a call under a transformation."""

    def whole(problem: TracedProblem, sizes: Array, max_steps: Array) -> Solution:
        bar = Bar(len(sizes), "sizes") if progress else None
        runs = Runs(problem, problem.solver(), sizes, max_steps, bar)
        return runs.advance(Position.first(problem), None).solutions

    return problem.with_aux(implicit.differentiable(whole)(problem, sizes, max_steps))


@program
def _path_chunk(
    problem: TracedProblem, sizes: Array, max_steps: Array, chunk: chunks.Chunk
) -> Stretch:
    solver = problem.solver()
    limit = chunk.limit(problem.block_work(solver))
    stretch = Runs(problem, solver, sizes, max_steps).advance(chunk.carry, limit)
    return stretch._replace(solutions=problem.with_aux(stretch.solutions))


def _path_in_chunks(
    problem: TracedProblem, sizes: Any, max_steps: Any, progress: bool
) -> Solution:
    count, pacer = len(sizes), chunks.Pacer(Position.first(problem))
    solutions, own = None, np.arange(count)
    with contextlib.closing(Bar(count, "sizes", shown=progress)) as bar:
        while True:
            stretch = _path_chunk(problem, sizes, max_steps, pacer.chunk)
            solved, done = np.asarray(stretch.solved), int(stretch.position.run) // 2
            if solutions is None:
                solutions = stretch.solutions
            elif solved.any():
                both = solutions, stretch.solutions
                solutions = chunks.gathered(both, np.where(solved, count + own, own))
            bar.show(done)
            if done == count:
                return solutions
            pacer.advance(stretch.position, int(stretch.blocks))
