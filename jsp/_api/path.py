"""`path`: solve for many sizes, each starting from the answer for the one below."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jsp._api.problem import Problem, checked_problem
from jsp._base import checks
from jsp._base.progress import draw_bar
from jsp._base.trees import PyTree
from jsp._core.thresholds import Threshold, reciprocal_threshold
from jsp._solvers import loop
from jsp._solvers.solution import Solution
from jsp.steps import StepRule
from jsp.structures import Structure

_RESTART_SHARES = 4  # A whole path restarts as often as this many single solves.


def path(
    loss_fn: Callable[..., Array],
    theta0: PyTree,
    sizes: Sequence[int] | ArrayLike,
    f_hat: ArrayLike | None = None,
    *,
    args: tuple[Any, ...] = (),
    threshold: Threshold = reciprocal_threshold,
    step: StepRule | None = None,
    structure: Structure | None = None,
    refit: bool = True,
    max_s: int | None = None,
    effort: ArrayLike = 1.0,
    seed: ArrayLike = 0,
    max_steps: int = 500,
    tol: ArrayLike = 1e-6,
    progress: bool = False,
) -> Solution:
    """Solve for each of `sizes`, from the smallest up, with one compilation.

    The loss never rises with the size. The arguments are those of `solve`, but `refit`
    is on by default, and `max_steps` holds for each size.

    Returns:
        A `Solution` whose arrays have a leading axis in the order of `sizes`, with no
        history or state.

    >>> target = jnp.array([1.0, 3.0, -2.0])
    >>> loss_fn = lambda theta: jnp.sum((theta - target) ** 2)
    >>> print(path(loss_fn, jnp.zeros(3), [1, 2, 3]).value.round(3))
    [5. 1. 0.]
    """
    sizes = _checked_sizes(sizes)
    share = min(1.0, _RESTART_SHARES / sizes.size)
    problem = checked_problem(
        loss_fn,
        theta0,
        sizes,
        f_hat,
        args=args,
        threshold=threshold,
        step=step,
        structure=structure,
        refit=refit,
        max_s=max_s,
        effort=share * checks.nonnegative("effort", effort),
        seed=seed,
        max_steps=max_steps,
        tol=tol,
    )
    return _path(problem, sizes, bool(progress))


def _checked_sizes(sizes: Any) -> Any:
    array = checks.as_array(list(sizes) if isinstance(sizes, range) else sizes)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"sizes must be a non-empty list, got shape {array.shape}")
    if checks.is_traced(array):
        return jax.vmap(functools.partial(checks.count, "each of sizes"))(array)
    return np.array([checks.count("each of sizes", size) for size in array])


@functools.partial(jax.jit, static_argnames="progress")
def _path(problem: Problem, sizes: Array, progress: bool) -> Solution:
    order = jnp.argsort(sizes)
    sizes = sizes[order]

    def solve_next(state: Any, index: Array) -> tuple[Any, Solution]:
        s, solver = sizes[index], problem.solver(hurried=index < sizes.size - 1)
        state = lax.cond(index > 0, lambda: solver.grow(state, s), lambda: state)
        step = functools.partial(solver.step, s=s)
        state, _ = loop.run(step, state, problem.max_steps, None, False)
        if progress:
            jax.debug.callback(functools.partial(_draw, sizes.size), index + 1)
        return state, dataclasses.replace(problem.solution(state), state=None)

    start = problem.solver().init(problem.packing.pack(problem.theta0), sizes[0])
    _, solutions = lax.scan(solve_next, start, jnp.arange(sizes.size))
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], solutions)


def _draw(total: int, done: Any) -> None:
    draw_bar(int(done), total, "sizes", last=int(done) == total)
