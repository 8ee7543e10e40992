"""`solve`: minimise a loss with at most s non-zeros."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jsp._base import checks
from jsp._base.progress import draw_bar
from jsp._base.trees import PyTree
from jsp._compile import Traced, announcing, program
from jsp._polyak import loop
from jsp._polyak.calls import chunks, functions, implicit
from jsp._polyak.calls.faults import explained
from jsp._polyak.calls.parameters import Parameters
from jsp._polyak.calls.problem import Problem, checked_problem
from jsp._polyak.calls.resume import opened, refuse_foreign, resumed
from jsp._polyak.protocol import S, Solver
from jsp._polyak.solution import Solution, Status
from jsp._polyak.thresholds import Threshold, reciprocal_threshold
from jsp.steps import StepRule
from jsp.structures import Structure
from jsp.structures._binding import bind

_RECORDED_STEPS = 64  # The most in one chunk, whose history has a fixed length.
_BAR_UPDATES = 20  # A progress bar is drawn after each chunk, and at least this often.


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
    warmup: ArrayLike = 0,
    history: bool | Callable[[PyTree], PyTree] = False,
    progress: bool = False,
    resume: Any = None,
) -> Solution:
    """Minimise `loss_fn(theta, *args)` over θ with at most s non-zeros.

    By default this is Algorithm 1 of Qiao and Maros. With g = ∇f(θ):

        γ = max(f(θ) − f̂, 0) / (5 ‖HT_s(g)‖²),    θ ← RT_s(θ − γ g)

    It works under `jit`, `vmap` and `grad`. Functions are traced on each call and known
    by what they compute, so a new closure, new data of the same shapes or a changed
    number compiles nothing. `max_s` fixes shapes, as does `max_steps` with `history`.
    Outside those transformations, Ctrl-C stops it within about a second.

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
            Past 1024 units, or 256 on a fast operator, it fits by conjugate gradients
            and moves the support by thresholded steps, with no restarts.
        max_s: With `refit`, a static bound on s, to which a traced s is clipped. By
            default it is s itself, so that each s compiles anew.
        effort: With `refit`, scales the number of restarts; 0 turns them off.
        seed: With `refit`, seeds the restarts.
        max_steps: The most steps to take in this call.
        tol: Without `refit`, stop after 20 steps in a row that each move θ by at most
            this share of its size, or change the loss only by rounding. 0 turns the
            stop off.
        warmup: Lower the number of non-zeros gradually, from all to s, over this many
            first steps. It helps from a dense `theta0` at a large s. Only later
            iterates can be the answer, so allow more `max_steps` than this, and give
            the same value when you resume. With `refit`, these steps come before the
            search and are not counted.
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


def solve_call(call: SimpleNamespace) -> Solution:
    """`solve` on a namespace of its arguments."""
    parameters = Parameters.of(call.theta0)
    layout = bind(call.structure, parameters.floats)
    problem, s = checked_problem(call, parameters, layout, layout.level("s", call.s))
    history = functions.traced_history(call.history, parameters)
    steps = checks.static_count("max_steps", call.max_steps)
    record = history if isinstance(history, Traced) else None
    resume = None if call.resume is None else opened(call.resume, call.refit)
    run = _Run(problem, s, np.int32(steps), resume, record)
    has_history, progress = history is not False, bool(call.progress)
    with announcing(progress, end=""), explained(problem):
        if chunks.is_eager(run):
            solution = _solve_in_chunks(run, has_history, progress)
        else:
            watched = steps if has_history or progress else None
            solution = _solve(run, _Watch(watched, has_history, progress))
    if resume is not None:
        refuse_foreign(resume, solution.state)
    if record is not None and solution.history is not None:
        past = solution.history
        past = past._replace(recorded=record.result.fill(past.recorded))
        solution = dataclasses.replace(solution, history=past)
    return problem.returned(solution, parameters)


class _Run(NamedTuple):
    """The traced arguments of a solve."""

    problem: Problem
    s: Any
    max_steps: Any
    resume: Any
    record: Traced | None

    def first_state(self, solver: Solver[S]) -> S:
        state = self.problem.start(solver, self.s)
        if self.resume is None:
            return state
        return resumed(solver, state, self.resume, self.s)

    def recorded(self, solver: Solver[Any], x: Array) -> PyTree:
        theta = self.problem.theta(solver, x)
        return None if self.record is None else self.record.arrays(theta)


@dataclasses.dataclass(frozen=True)
class _Watch:
    """A run with a history or a progress bar has a static number of steps."""

    steps: int | None
    history: bool
    progress: bool


@program(static_argnames="watch")
def _solve(run: _Run, watch: _Watch) -> Solution:
    """The whole solve as one program, for a call under a transformation."""

    def whole(*arguments: Any) -> Solution:
        run = _Run(*arguments)
        solver = run.problem.solver()
        steps = run.max_steps if watch.steps is None else watch.steps
        record = functools.partial(run.recorded, solver) if watch.history else None
        state, history = loop.drive(
            solver, run.first_state(solver), run.s, steps, record, watch.progress
        )
        return run.problem.solution(solver, state, history)

    return _with_aux(run.problem, implicit.differentiable(whole)(*run))


@program(static_argnames="entries")
def _solve_chunk(
    run: _Run, chunk: chunks.Chunk, entries: int | None
) -> tuple[Solution, Any, Array]:
    """One chunk of an eager solve, with a history of that many entries if any.

    It also gives the step that it leaves under way, and the number of turns it took.
    """
    solver, (carried, walk) = run.problem.solver(), chunk.carry
    # A copy, since the solver may cache arrays, and those of a branch must stay in it.
    begin = functools.partial(run.first_state, copy.copy(solver))
    state = lax.cond(chunk.first, begin, lambda: carried)
    turns = chunk.limit(run.problem.turn_work(solver))
    given, pause = (solver, state, run.s, run.max_steps), loop.Pause(walk, turns)
    if entries is None:
        (state, pause), history = loop.drive_until(*given, pause), None
    else:
        record = functools.partial(run.recorded, solver)
        state, history, pause = loop.recorded(*given, entries, record, pause=pause)
    solution = _with_aux(run.problem, run.problem.solution(solver, state, history))
    return solution, pause.walk, turns - pause.turns


def _solve_in_chunks(run: _Run, has_history: bool, progress: bool) -> Solution:
    total = int(run.max_steps)
    longest = min(total, _RECORDED_STEPS) if has_history else chunks.UNLIMITED
    # The one spare entry describes the iterate at which the chunk ends.
    entries = longest + 1 if has_history else None
    if progress:
        longest = min(longest, -(-total // _BAR_UPDATES))
    pacer = chunks.Pacer((run.problem.blank_state(), run.problem.blank_walk()), longest)
    histories: list[Any] = []
    rows, done = [], 0
    while True:
        left = run._replace(max_steps=np.int32(total - done))
        solution, walk, turns = _solve_chunk(left, pacer.chunk, entries)
        before = 0 if run.resume is None else int(run.resume.steps)
        taken = int(solution.steps) - before - done
        done += taken
        ended = done == total or int(solution.status) != Status.MAX_STEPS
        if progress:
            draw_bar(done, total, "steps", last=ended)
        if entries is not None:
            # After the last chunk, its spare entry fills the rest of the history.
            own = np.arange(total - done + taken if ended else taken).clip(max=taken)
            rows.append(len(histories) * entries + own)
            histories.append(solution.history)
        if ended:
            break
        pacer.advance((solution.state, walk), int(turns))
    if entries is None:
        return solution
    history = chunks.gathered(histories, np.concatenate(rows))
    return dataclasses.replace(solution, history=history)


def _with_aux(problem: Problem, solution: Solution) -> Solution:
    if problem.aux is None:
        return solution
    return dataclasses.replace(solution, aux=problem.aux.arrays(solution.theta))
