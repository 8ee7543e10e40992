"""`path`: solve for many sizes, each starting from the answer for the one below."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jsp._api import implicit
from jsp._api.faults import explained
from jsp._api.parameters import Parameters
from jsp._api.problem import Problem, checked_problem
from jsp._api.solve import DEFAULTS, solve
from jsp._base import checks, lanes
from jsp._base.progress import draw_bar
from jsp._base.trees import PyTree, select
from jsp._compile import announcing, program
from jsp._solvers import loop
from jsp._solvers.solution import Solution
from jsp.structures._binding import bind
from jsp.structures._layout import Layout

_OPTIONS = DEFAULTS.keys() - {"f_hat", "history", "resume"}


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

    Each size is solved twice, from `theta0` and from the answer for the size below, and
    the better is kept. So the loss never rises with the size, and is never above that
    of `solve` with the same options and `max_s`. `effort=0` leaves out the runs from
    `theta0`, and with them that second promise, and is several times faster.

    Args:
        loss_fn: As in `solve`.
        theta0: As in `solve`.
        sizes: The sparsity levels, in any order. Under `structures.per_group`, each may
            be a row with one level for each label.
        f_hat: As in `solve`.
        refit: As in `solve`, but on by default.
        **options: As in `solve`: `args`, `has_aux`, `threshold`, `step`, `structure`,
            `max_s`, `effort`, `seed`, `max_steps` (for each run), `tol` and `progress`.

    Returns:
        A `Solution` whose arrays have a leading axis in the order of `sizes`, with no
        history or state. Leaves that are carried through get no such axis.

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
    if unknown := sorted(options.keys() - _OPTIONS):
        raise TypeError(f"path() got an unexpected keyword argument {unknown[0]!r}")
    given = {"loss_fn": loss_fn, "sizes": sizes, "f_hat": f_hat, "refit": refit}
    call = SimpleNamespace(**DEFAULTS | given | options)
    parameters = Parameters.of(theta0)
    layout = bind(call.structure, parameters.floats)
    problem, levels = checked_problem(call, parameters, layout, _levels(sizes, layout))
    steps = np.int32(checks.static_count("max_steps", call.max_steps))
    with announcing(call.progress, end=""), explained(problem):
        solution = _path(problem, levels, steps, bool(call.progress))
    return problem.returned(solution, parameters)


def _with_options(signature: inspect.Signature) -> inspect.Signature:
    """So that `help` and editors show each option, with the default from `solve`."""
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
def _path(problem: Problem, sizes: Array, max_steps: Array, progress: bool) -> Solution:
    run = implicit.differentiable(lambda *given: _run(progress, *given))
    solution = run(problem, sizes, max_steps)
    if problem.aux is None:
        return solution
    return dataclasses.replace(
        solution, aux=lax.map(problem.aux.arrays, solution.theta)
    )


def _run(progress: bool, problem: Problem, sizes: Array, max_steps: Array) -> Solution:
    count = len(sizes)
    order = jnp.argsort(sizes.reshape(count, -1).astype(jnp.float32).sum(axis=1))
    sizes, solver = sizes[order], problem.solver()

    def solve_next(below: Any, index: Array) -> tuple[Any, Solution]:
        s = sizes[index]
        nested = (index > 0) & jnp.all(sizes[index - 1] <= s)
        afresh = ~nested | (problem.effort != 0)
        thorough = (problem.effort != 0) | (index == count - 1)

        def attempt(best: Any, is_warm: Array) -> tuple[Any, None]:
            """Both runs share one compiled solver. Only the first restarts."""
            this = solver
            if problem.slots is not None:
                effort = jnp.where(is_warm, 0, problem.effort)
                this = dataclasses.replace(solver, effort=effort, thorough=thorough)

            def better() -> Any:
                state = lax.cond(
                    is_warm, lambda: this.grow(below, s), lambda: problem.start(this, s)
                )
                state, _ = loop.drive(this, state, s, max_steps)
                beaten = is_warm & afresh & (best.best_loss <= state.best_loss)
                return select(beaten, best, state)

            return lanes.when(jnp.where(is_warm, nested, afresh), better, best), None

        state, _ = lax.scan(attempt, below, jnp.array([False, True]))
        if progress:
            jax.debug.callback(functools.partial(_draw, count), index + 1)
        return state, dataclasses.replace(problem.solution(solver, state), state=None)

    outline = jax.eval_shape(lambda: problem.start(solver, sizes[0]))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), outline)
    _, solutions = lax.scan(solve_next, blank, jnp.arange(count, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], solutions)


def _draw(total: int, done: Any) -> None:
    draw_bar(int(done), total, "sizes", last=int(done) == total)
