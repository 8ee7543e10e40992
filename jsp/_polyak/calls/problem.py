"""The arguments that `solve` and `path` share, checked and made ready for `jit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._objectives.differentiated import Differentiated
from jsp._objectives.protocol import Objective
from jsp._objectives.work import is_predictable
from jsp._polyak import blocks, loop
from jsp._polyak.algorithm import Descent
from jsp._polyak.calls import capacities, functions, per_device
from jsp._polyak.calls.parameters import Parameters
from jsp._polyak.control import Control
from jsp._polyak.lookahead import LookAhead, Pace
from jsp._polyak.loop import S, Solver
from jsp._polyak.method import Method, check_parts
from jsp._polyak.solution import History, Solution
from jsp._polyak.state import DescentState, PolyakState
from jsp._polyak.thresholds import Threshold
from jsp._polyak.working_set import Capacity
from jsp._search.compiled.search import SwapSearch
from jsp._search.compiled.slots import Slots
from jsp._search.compiled.state import Restart, SearchState
from jsp._search.pursuit.solver import Pursuit
from jsp._tracing import Traced
from jsp._utils import checks, varying
from jsp._utils.trees import Packing, PyTree
from jsp.losses import Loss
from jsp.losses._dispatch import objective_for, route
from jsp.steps import StepRule, first_state
from jsp.structures._layout import Layout
from jsp.structures._spectrum import Spectrum

# A refit uses dense Hessians up to these sizes. Each swap rewrites a matrix of the
# support's order, and factorises one of the order of a unit for each candidate.
_MOST_UNITS, _MOST_PARAMETERS, _WIDEST_UNIT = 1024, 4096, 256
# A fast operator, such as a Fourier transform, takes less work than any matrix that
# could fix s units. Its gradients are so cheap that Hessians stop paying sooner.
_MOST_UNITS_OF_OPERATOR = 256

# Beside its product with X, a step takes as long as this many multiplications for each
# parameter and each sample, and this many however small the problem is.
_WORK_PER_ENTRY, _WORK_PER_STEP = 64, 2**17
_GRADIENTS_PER_STEP = 64  # The average number of gradients in a step of the pursuit.

_first_state = jax.jit(first_state)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedProblem:
    """A problem as arrays, with no function of the user's left in it."""

    loss: Loss | Traced
    aux: Traced | None
    theta0: PyTree  # The start, in the form that `loss` takes.
    method: Method
    slots: Slots | None  # None without refit.
    f_hat: Any
    tol: Any
    effort: Any
    seed: Any
    warmup: Any = None  # None where it is known to be 0.
    momentum: Any = None  # Likewise.
    capacity: Capacity | None = None  # The working set's size, if the run looks ahead.
    unchecked_loss: Loss | Traced | None = None  # Under `shard_map`: see `per_device`.

    @property
    def packing(self) -> Packing:
        return Packing.of(self.theta0)

    def solver(self) -> Solver[Any]:
        objective = objective_for(self.loss, self.packing)
        if self.slots is None:
            length = blocks.length_for(self._step_work(objective))
            if self.capacity is None:
                return Descent(objective, self._control, length)
            return LookAhead(objective, self._control, length, capacity=self.capacity)
        if _is_large(self.slots, objective):
            return Pursuit(objective, self.method, self.f_hat)
        settings = self.f_hat, self.effort, self.seed
        return SwapSearch(objective, self.method, self.slots, *settings)

    @property
    def _control(self) -> Control:
        return Control(self.method, self.f_hat, self.tol, self.warmup, self.momentum)

    def start(self, solver: Solver[S], s: Array) -> S:
        """The solver's first state. A refit starts from the end of any warm-up."""
        x = solver.objective.enter(self.packing.pack(self.theta0))
        if self.slots is not None and self.warmup is not None:
            descent = Descent(solver.objective, self._control)
            end = loop.drive(descent, descent.init(x, s), s, self.warmup).state
            x = jnp.where(self.warmup > 0, end.best_x, x)
        return solver.init(x, s)

    def blank_state(self) -> DescentState | SearchState:
        """Zeros shaped like the solver's state, made without tracing the solver."""
        packing = self.packing
        x, real = np.zeros(packing.size, packing.dtype), packing.dtype.type(0)
        count = np.int32(0)
        shared: dict[str, Any] = {"x": x, "gradient": x, "version": count}
        shared |= {"loss": real, "first_loss": real, "status": count}
        own: dict[str, Any]
        if self.slots is None:
            polyak = PolyakState._make([count, real, real, real, real])
            own = {"best_x": x, "best_loss": real, "idle": count, "polyak": polyak}
            velocity, rule = None if self.momentum is None else x, self.method.rule
            like = _first_state.eval_shape(rule, x) if rule and rule.init else None
            rule_state = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), like)
            return DescentState(**shared, **own).with_memory(velocity, rule_state)
        own = {"start": x, "diagonal": x, "distinct": real, "step_size": real}
        own |= {"phase": count, "restart": count, "steps": count}
        own["irregular"] = np.False_
        return SearchState(**shared, **own)

    def blank_cursor(self) -> Restart | Pace | None:
        """A tree shaped like the solver's cursor, made without tracing the solver."""
        state = self.blank_state()
        if isinstance(state, SearchState):
            return Restart.to(state, np.int32(0), np.float32(0))
        return None if self.capacity is None else Pace()

    def _step_work(self, objective: Objective) -> int | None:
        """Roughly the multiplications in a step, or None if there may be any number."""
        if isinstance(objective, Differentiated) and not is_predictable(
            objective.value_and_grad, objective.like
        ):
            return None
        work, size = objective.work, self.packing.size
        if isinstance(units := self.method.layout.units, Spectrum):
            work += _WORK_PER_ENTRY * size * (units.width or units.count)
        return work + _WORK_PER_ENTRY * (size + work // size) + _WORK_PER_STEP

    def block_work(self, solver: Solver[Any]) -> int | None:
        """Roughly the multiplications in a block. None if the loss may do anything."""
        if isinstance(solver.objective, Differentiated):
            return None
        gradient = self._step_work(solver.objective) or 1
        if self.slots is None:
            return gradient * blocks.length_for(gradient)
        if isinstance(solver, Pursuit):
            return _GRADIENTS_PER_STEP * gradient
        # A round reads X about once for each parameter, and factorises their Hessian.
        fitted = self.slots.parameters
        return gradient * (fitted + 1) + fitted**3

    def theta(self, solver: Solver[Any], x: Array) -> PyTree:
        return self.packing.unpack(solver.objective.leave(x))

    def solution(
        self, solver: Solver[S], state: S, history: History | None = None
    ) -> Solution:
        return Solution(
            self.theta(solver, state.best_x),
            state.best_loss,
            jnp.asarray(state.steps),
            state.status,
            history,
            state,
            route=route(self.loss, solver.objective),
            counts_rank=isinstance(self.method.layout.units, Spectrum),
        )

    def with_aux(self, solution: Solution) -> Solution:
        """A solution, or a path's stack of them, with the loss's second result."""
        if self.aux is None:
            return solution
        at, theta = self.aux.arrays, solution.theta
        aux = lax.map(at, theta) if solution.value.ndim else at(theta)
        return dataclasses.replace(solution, aux=aux)

    def returned(self, solution: Solution, parameters: Parameters) -> Solution:
        """A program's result, with the leaves that are not arrays put back."""
        aux = None if self.aux is None else self.aux.result.fill(solution.aux)
        theta = parameters.merged(solution.theta)
        return dataclasses.replace(solution, theta=theta, aux=aux)


def _is_large(slots: Slots, objective: Objective) -> bool:
    """Whether a refit is past the size at which dense Hessians pay."""
    if slots.parameters > _MOST_PARAMETERS or slots.units.width > _WIDEST_UNIT:
        return True
    if slots.capacity <= _MOST_UNITS_OF_OPERATOR:
        return False
    is_operator = isinstance(objective, Differentiated) and (
        objective.work < slots.size * slots.capacity
    )
    return is_operator or slots.capacity > _MOST_UNITS


def checked_problem(
    loss_fn: Callable[..., Any],
    parameters: Parameters,
    layout: Layout,
    levels: Any,
    f_hat: Any,
    *,
    args: tuple[Any, ...],
    has_aux: bool,
    threshold: Threshold,
    step: StepRule | None,
    refit: bool,
    max_s: Any,
    effort: Any,
    seed: Any,
    tol: Any,
    warmup: Any,
    momentum: Any,
    resume: Any = None,
    several: bool = False,
) -> tuple[TracedProblem, Any]:
    """The problem that these arguments of `solve` pose, and its levels.

    `levels` has been checked. It is s, or if `several` a path's sizes on a first axis.
    """
    threshold, rule = check_parts(threshold, step)
    if not isinstance(has_aux, bool | np.bool_):
        raise TypeError(f"has_aux must be True or False, got {has_aux!r}")
    packing, slots = Packing.of(parameters.leaves), None
    if refit:
        levels, most = _bounded(levels, max_s, layout, several)
        slots = Slots.of(layout, packing.size, most)
    warmup, momentum = optional_settings(warmup, momentum)
    numbers = (
        None if f_hat is None else checks.finite("f_hat", f_hat),
        checks.nonnegative("tol", tol),
        checks.nonnegative("effort", effort),
        checked_seed(seed),
        warmup,
        momentum,
    )
    trace = functools.partial(
        functions.traced_loss, loss_fn, args=args, has_aux=bool(has_aux)
    )
    loss, aux = trace(parameters)
    unchecked_loss = None
    if varying.in_shard_map():
        settings = levels, layout, rule, numbers, resume
        if axes := per_device.differing_axes(parameters, loss, settings):
            parameters, loss, aux, unchecked_loss = per_device.traced(
                trace, parameters, axes
            )
    theta0 = parameters.floats if isinstance(loss, Loss) else parameters.leaves
    x = jax.ShapeDtypeStruct((packing.size,), packing.dtype)
    s = levels
    if several or warmup is not None:  # The operator then meets more than one level.
        s = jax.ShapeDtypeStruct(levels.shape[1:] if several else s.shape, np.int32)
    method = functions.traced_method(threshold, rule, layout, x, s)
    if warmup is None:
        method = functions.for_ranks_up_to(method, levels if max_s is None else max_s)
    capacity = None
    if not refit and method.reach is not None:
        as_run = loss if unchecked_loss is None else varying.unmarked(unchecked_loss)
        max_s = None if checks.is_traced(max_s) else max_s  # It cannot fix a shape.
        wanted = capacities.wanted(layout, levels, max_s, method.reach)
        capacity = capacities.afforded(
            wanted, as_run, Packing.of(theta0), max_s is not None
        )
    fields = loss, aux, theta0, method, slots, *numbers, capacity, unchecked_loss
    return TracedProblem(*fields), levels


def optional_settings(warmup: Any, momentum: Any) -> tuple[Any, Any]:
    """Both checked, with None for one that is known to be 0, and so costs nothing."""
    warmup = checks.count("warmup", warmup)
    momentum = checks.setting(
        "momentum", momentum, lambda m: (m >= 0) & (m < 1), "in [0, 1)"
    )
    first, second = (
        v if checks.is_traced(v) or v != 0 else None for v in (warmup, momentum)
    )
    return first, second


def _bounded(levels: Any, max_s: Any, layout: Layout, several: bool) -> tuple[Any, int]:
    """`levels` within the static bound that gives the refit's arrays their shapes."""
    is_traced = checks.is_traced(levels)
    if max_s is None:
        if is_traced:
            raise ValueError(
                "with refit=True and a traced s, give max_s: a Python integer that s "
                "never exceeds"
            )
        return levels, max(map(layout.capacity, levels if several else [levels]))
    if any(map(checks.is_traced, jax.tree.leaves(max_s))):
        raise TypeError("max_s fixes array shapes, so it cannot be traced")
    max_s = layout.level("max_s", max_s)
    if is_traced:
        clip = functools.partial(jnp.minimum, max_s)
        return (jax.vmap(clip) if several else clip)(levels), layout.capacity(max_s)
    for s in levels if several else [levels]:
        if layout.capacity(s) > layout.capacity(np.minimum(s, max_s)):
            raise ValueError(f"s = {s} exceeds max_s = {max_s}")
    return levels, layout.capacity(max_s)


def checked_seed(seed: Any) -> Any:
    """32 bits that tell seeds apart, also those too large for an int32."""
    if checks.is_traced(seed):
        checks.count("seed", seed)
        return jnp.maximum(seed, 0).astype(jnp.int32)
    if not (type(seed) is int and seed >= 0):
        checks.count("seed", seed)
    whole = int(seed)
    if whole >= 2**32:
        whole = np.random.SeedSequence(whole).generate_state(1)[0]
    return np.uint32(whole).view(np.int32)
