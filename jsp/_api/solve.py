"""`solve`: minimise a loss with at most s non-zeros."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jsp._api.problem import Problem, checked_problem
from jsp._base import checks
from jsp._base.trees import PyTree
from jsp._compile import staging
from jsp._core.thresholds import Threshold, reciprocal_threshold
from jsp._solvers import loop
from jsp._solvers.solution import Solution
from jsp.steps import StepRule
from jsp.structures import Structure


def solve(
    loss_fn: Callable[..., Array],
    theta0: PyTree,
    s: ArrayLike,
    f_hat: ArrayLike | None = None,
    *,
    args: tuple[Any, ...] = (),
    threshold: Threshold = reciprocal_threshold,
    step: StepRule | None = None,
    structure: Structure | None = None,
    refit: bool = False,
    max_s: int | None = None,
    effort: ArrayLike = 1.0,
    seed: ArrayLike = 0,
    max_steps: int = 500,
    tol: ArrayLike = 1e-6,
    history: bool | Callable[[PyTree], PyTree] = False,
    progress: bool = False,
    resume: Any = None,
) -> Solution:
    """Minimise `loss_fn(theta, *args)` over θ with at most s non-zeros.

    By default this is Algorithm 1 of Qiao and Maros. With g = ∇f(θ):

        γ = max(f(θ) − f̂, 0) / (5 ‖HT_s(g)‖²),    θ ← RT_s(θ − γ g)

    It works under `jit` and `vmap`. Every number but `max_s` and `max_steps` is traced,
    so changing one compiles nothing.

    Args:
        loss_fn: A function of θ that returns a scalar, or a loss from `jsp.losses`.
        theta0: The start: any pytree of floats. It is thresholded if it is too dense.
        s: The number of non-zeros over all leaves. A traced s is clipped to 0..d.
        f_hat: The target loss, at which the run stops. With None, the solver sets and
            adapts its own.
        args: Further arguments of `loss_fn`. Pass data here, not in a closure, which
            would be compiled into the program.
        threshold: The operator: any function of a vector and s.
        step: The step rule; `steps.sparse()` by default.
        structure: What s counts; `structures.entries()` by default.
        refit: Search for the best subset: fit each proposed support by Newton's
            method, then swap units until no swap helps. Needs second derivatives.
        max_s: With `refit`, a static bound on s, to which a traced s is clipped. By
            default it is s itself, so that each s compiles anew.
        effort: With `refit`, scales the number of restarts; 0 turns them off.
        seed: With `refit`, seeds the restarts.
        max_steps: The most steps to take in this call.
        tol: Without `refit`, stop after 20 steps in a row that each move θ by at most
            this share of its size, or change the loss only by rounding. 0 turns the
            stop off.
        history: True records each iterate's loss and step size. A function of θ is
            recorded as well.
        progress: Show a bar on standard error.
        resume: The `state` of an earlier solution of the same problem, to carry on
            from. `theta0` then only gives the shapes.

    >>> target = jnp.array([0.1, 3.0, -0.2, -2.0])
    >>> loss_fn = lambda theta: jnp.sum((theta - target) ** 2)
    >>> print(solve(loss_fn, jnp.zeros(4), 2, refit=True).theta != 0)
    [False  True False  True]
    """
    s = checks.count("s", s)
    if not (isinstance(history, bool) or callable(history)):
        raise TypeError(f"history must be True, False or a function, got {history!r}")
    problem = checked_problem(
        loss_fn,
        theta0,
        s,
        f_hat,
        args=args,
        threshold=threshold,
        step=step,
        structure=structure,
        refit=refit,
        max_s=max_s,
        effort=effort,
        seed=seed,
        max_steps=max_steps,
        tol=tol,
    )
    return _solve(problem, s, resume, staging.stage_function(history), bool(progress))


@functools.partial(jax.jit, static_argnames="progress")
def _solve(
    problem: Problem,
    s: Array,
    resume: Any,
    history: staging.Staged,
    progress: bool,
) -> Solution:
    solver, packing, wanted = problem.solver(), problem.packing, history.restore()
    state = solver.init(packing.pack(problem.theta0), s)
    if resume is not None:
        state = solver.judge(_like(state, resume))

    def record(x: Array) -> PyTree:
        return wanted(packing.unpack(x)) if callable(wanted) else None

    state, recorded = loop.run(
        lambda state: solver.step(state, s),
        state,
        problem.max_steps,
        None if wanted is False else record,
        progress,
    )
    return problem.solution(state, recorded)


def _like(fresh: Any, resume: Any) -> Any:
    def outline(state: Any) -> Any:
        return jax.tree.map(
            lambda a: f"{jnp.result_type(a)}{list(jnp.shape(a))}", state
        )

    if type(resume) is not type(fresh) or outline(resume) != outline(fresh):
        raise ValueError(
            "resume must be the state of a solution with the same shapes, dtypes and "
            f"refit setting: expected {outline(fresh)}, got {outline(resume)}"
        )
    return resume
