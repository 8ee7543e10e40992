"""`solve`: minimise a loss with at most s non-zeros."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jsp._polyak import lookahead, loop
from jsp._polyak.calls import chunks, functions, implicit
from jsp._polyak.calls.faults import explained
from jsp._polyak.calls.parameters import Parameters
from jsp._polyak.calls.problem import TracedProblem, checked_problem
from jsp._polyak.calls.resume import opened, refuse_foreign, resumed
from jsp._polyak.loop import S, Solver
from jsp._polyak.solution import Solution, Status
from jsp._polyak.thresholds import Threshold, reciprocal_threshold
from jsp._tracing import Traced, announcing, program
from jsp._utils import checks
from jsp._utils.progress import Bar
from jsp._utils.trees import PyTree
from jsp.steps import StepRule
from jsp.structures import Structure
from jsp.structures._binding import bind

# A chunk ends after this many steps if it has a history, whose length is fixed.
_RECORDED_STEPS = 64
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
    momentum: ArrayLike = 0.0,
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

    On a wide X, a loss of the form g(Xθ) + h(θ) looks ahead: it takes the same steps
    on a few columns, and checks about 30 with one pass over X. Those columns are sized
    by s, so a much larger s compiles again unless `max_s` covers both.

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
        max_s: A static bound on s, up to which every s shares one program. With
            `refit`, a traced s needs it and is clipped to it, and by default each s
            compiles anew. Otherwise it sizes the look-ahead's working set, and
            asks for one even on a small X. Under `structures.rank()` it lets a traced s
            do without full decompositions.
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
        momentum: β in [0, 1), for θ ← RT_s(θ − γ g + β (θ − the last θ)). The last term
            is dropped after a step that raised the loss. With `refit`, it acts only on
            the warm-up.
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
    parameters = Parameters.of(theta0)
    layout = bind(structure, parameters.floats)
    problem, s = checked_problem(
        loss_fn,
        parameters,
        layout,
        layout.level("s", s),
        f_hat,
        args=args,
        has_aux=has_aux,
        threshold=threshold,
        step=step,
        refit=refit,
        max_s=max_s,
        effort=effort,
        seed=seed,
        tol=tol,
        warmup=warmup,
        momentum=momentum,
        resume=resume,
    )
    recorder = functions.traced_history(history, parameters)
    steps = checks.static_count("max_steps", max_steps)
    record = recorder if isinstance(recorder, Traced) else None
    resume = None if resume is None else opened(resume, refit)
    call = _Arguments(problem, s, np.int32(steps), resume, record)
    has_history, progress = recorder is not False, bool(progress)
    with announcing(progress, end=""), explained(problem):
        if chunks.is_eager(call):
            solution = _solve_in_chunks(call, has_history, progress)
        else:
            watched = steps if has_history or progress else None
            solution = _solve(call, _Watch(watched, has_history, progress))
    if resume is not None:
        refuse_foreign(resume, solution.state)
    if record is not None and solution.history is not None:
        past = solution.history
        past = past._replace(recorded=record.result.fill(past.recorded))
        solution = dataclasses.replace(solution, history=past)
    return problem.returned(solution, parameters)


class _Arguments(NamedTuple):
    """The traced arguments of a solve."""

    problem: TracedProblem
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
    """The static options of a solve. A history or a bar makes `steps` static too."""

    steps: int | None
    history: bool
    progress: bool


@program(static_argnames="watch")
def _solve(call: _Arguments, watch: _Watch) -> Solution:
    """The whole solve as one program, for a call under a transformation."""

    def whole(*arguments: Any) -> Solution:
        call = _Arguments(*arguments)
        solver, entries = call.problem.solver(), watch.steps or 0
        run = loop.drive(
            solver,
            call.first_state(solver),
            call.s,
            call.max_steps,
            record=functools.partial(call.recorded, solver) if watch.history else None,
            entries=entries,
            bar=Bar(entries, "steps") if watch.progress else None,
        )
        return call.problem.solution(solver, run.state, run.history)

    return call.problem.with_aux(implicit.differentiable(whole)(*call))


@program(static_argnames="entries")
def _solve_chunk(
    call: _Arguments, chunk: chunks.Chunk, steps: Array, entries: int
) -> tuple[Solution, Any, Array]:
    """Run about `steps` steps of an eager solve, with a history of `entries` rows.

    The results are the solution so far, the cursor, and the number of blocks run.
    """
    problem = call.problem
    solver = problem.solver()
    carried, cursor = chunk.carry
    # The solver is copied, since arrays that it caches in a branch must stay there.
    begin = functools.partial(call.first_state, copy.copy(solver))
    run = loop.drive(
        solver,
        lax.cond(chunk.first, begin, lambda: carried),
        call.s,
        call.max_steps,
        cursor=cursor,
        pause=loop.Pause(chunk.limit(problem.block_work(solver)), steps),
        record=functools.partial(call.recorded, solver) if entries else None,
        entries=entries,
    )
    solution = problem.with_aux(problem.solution(solver, run.state, run.history))
    return solution, run.cursor, run.blocks


def _solve_in_chunks(call: _Arguments, has_history: bool, progress: bool) -> Solution:
    total, problem = int(call.max_steps), call.problem
    longest = _RECORDED_STEPS if has_history else chunks.UNLIMITED
    # A chunk may overrun by a block. One more entry describes the iterate at its end.
    entries = min(total + 1, longest + lookahead.LONG) if has_history else 0
    if progress:
        longest = min(longest, -(-total // _BAR_UPDATES))
    pacer = chunks.Pacer((problem.blank_state(), problem.blank_cursor()))
    before = 0 if call.resume is None else int(call.resume.steps)
    histories: list[Any] = []
    rows, done = [], 0
    with contextlib.closing(Bar(total, "steps", shown=progress)) as bar:
        while True:
            left = call._replace(max_steps=np.int32(total - done))
            solution, cursor, blocks = _solve_chunk(
                left, pacer.chunk, np.int32(longest), entries
            )
            taken = int(solution.steps) - before - done
            done += taken
            bar.show(done)
            ended = done == total or int(solution.status) != Status.MAX_STEPS
            if has_history:
                # The last chunk's final entry fills the rest of the history.
                own = np.arange(total - done + taken if ended else taken)
                rows.append(len(histories) * entries + own.clip(max=taken))
                histories.append(solution.history)
            if ended:
                break
            pacer.advance((solution.state, cursor), int(blocks))
    if not has_history:
        return solution
    history = chunks.gathered(histories, np.concatenate(rows))
    return dataclasses.replace(solution, history=history)
