"""`solve`: minimise a loss with at most s non-zeros."""

import dataclasses
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsp._api import functions, implicit
from jsp._api.faults import explained
from jsp._api.parameters import Parameters
from jsp._api.problem import Problem, checked_problem
from jsp._api.resume import opened, refuse_foreign, resumed
from jsp._base import checks
from jsp._base.trees import PyTree
from jsp._compile import Traced, announcing, program
from jsp._core.thresholds import Threshold, reciprocal_threshold
from jsp._solvers import loop
from jsp._solvers.solution import Solution
from jsp.steps import StepRule
from jsp.structures import Structure
from jsp.structures._binding import bind


def solve(
    loss_fn: Callable[..., Array],
    theta0: PyTree,
    s: ArrayLike,
    f_hat: ArrayLike | None = None,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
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

    It works under `jit`, `vmap` and `grad`. Functions are traced on each call and known
    by what they compute, so a new closure, new data of the same shapes or a changed
    number compiles nothing. `max_s` fixes shapes, as does `max_steps` with `history` or
    `progress`.

    Args:
        loss_fn: A function of θ that returns a scalar, or a loss from `jsp.losses`.
        theta0: The start: any pytree, such as an Equinox module. Its real or complex
            floats are solved for, and thresholded first if they are too dense. Other
            leaves are carried through, but integers among plain numbers are promoted.
        s: The number of non-zeros over all leaves, or under `structures.per_group` one
            for each label. A traced s is clipped to 0..d.
        f_hat: The target loss, at which the run stops. With None, the solver sets and
            adapts its own.
        args: Further arguments of `loss_fn`. Their arrays and numbers are traced.
        has_aux: Whether `loss_fn` returns a pair (value, aux).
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
            from, or the plain tree that Orbax restores it as. `theta0` then only gives
            the shapes.

    Returns:
        A `Solution`. Its `theta`, `value` and `aux` can be differentiated with respect
        to the loss's data and settings and the bounds, by the implicit function theorem
        on the final support.

    Raises:
        TypeError: If an argument is of the wrong kind, if `refit` is given a loss
            without second derivatives, or if a quantile fit is differentiated.
        ValueError: If a concrete argument is out of range or masked, if shapes
            disagree, if the loss is not a real scalar, or if `resume` comes from
            another problem or a newer jsp.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jsp import solve
        >>> target = jnp.array([0.1, 3.0, -0.2, -2.0])
        >>> loss_fn = lambda theta: jnp.sum((theta - target) ** 2)
        >>> print(solve(loss_fn, jnp.zeros(4), 2, refit=True).theta != 0)
        [False  True False  True]
    """
    return solve_call(SimpleNamespace(**locals()))


# The signature above is the one list of the solver's options.
DEFAULTS: dict[str, Any] = {"f_hat": None} | (solve.__kwdefaults__ or {})


def solve_call(call: SimpleNamespace, thorough: Any = True) -> Solution:
    """`solve` on its arguments. Without `thorough`, a refit skips its dear screens."""
    parameters = Parameters.of(call.theta0)
    layout = bind(call.structure, parameters.floats)
    problem, s = checked_problem(call, parameters, layout, layout.level("s", call.s))
    problem = dataclasses.replace(problem, thorough=thorough)
    history = functions.traced_history(call.history, parameters)
    steps = checks.static_count("max_steps", call.max_steps)
    record = history if isinstance(history, Traced) else None
    watch = _Watch(steps, history is not False, bool(call.progress))
    if not (watch.history or watch.progress):
        watch = _Watch(None, False, False)
    resume = None if call.resume is None else opened(call.resume, call.refit)
    with announcing(call.progress, end=""), explained(problem):
        solution = _solve(problem, s, np.int32(steps), resume, record, watch)
    if resume is not None:
        refuse_foreign(resume, solution.state)
    if record is not None and solution.history is not None:
        past = solution.history
        past = past._replace(recorded=record.result.fill(past.recorded))
        solution = dataclasses.replace(solution, history=past)
    return problem.returned(solution, parameters)


@dataclasses.dataclass(frozen=True)
class _Watch:
    """A run that is watched has a static number of steps."""

    steps: int | None
    history: bool
    progress: bool


@program(static_argnames="watch")
def _solve(
    problem: Problem,
    s: Array,
    max_steps: Array,
    resume: Any,
    record: Traced | None,
    watch: _Watch,
) -> Solution:
    def run(
        problem: Problem, s: Array, max_steps: Any, resume: Any, record: Traced | None
    ) -> Solution:
        solver = problem.solver()
        state = problem.start(solver, s)
        if resume is not None:
            state = resumed(solver, state, resume, s)

        def recorded(x: Array) -> PyTree:
            theta = problem.theta(solver, x)
            return None if record is None else record.arrays(theta)

        steps = max_steps if watch.steps is None else watch.steps
        state, history = loop.drive(
            solver, state, s, steps, recorded if watch.history else None, watch.progress
        )
        return problem.solution(solver, state, history)

    solution = implicit.differentiable(run)(problem, s, max_steps, resume, record)
    if problem.aux is None:
        return solution
    return dataclasses.replace(solution, aux=problem.aux.arrays(solution.theta))
