"""The arguments that `solve` and `path` share, checked and made ready for `jit`."""

import dataclasses
import functools
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._base import checks, varying
from jsp._base.trees import Packing, PyTree
from jsp._compile import Traced
from jsp._objectives.differentiated import Differentiated
from jsp._objectives.protocol import Objective
from jsp._polyak import iteration, loop
from jsp._polyak.calls import functions, per_device
from jsp._polyak.calls.parameters import Parameters
from jsp._polyak.descent import Descent, DescentState
from jsp._polyak.protocol import S, Solver
from jsp._polyak.solution import History, Solution
from jsp._solvers.pursuit.solver import Pursuit
from jsp._solvers.subset.search import Search
from jsp._solvers.subset.slots import Slots
from jsp._solvers.subset.state import SearchState, Walk
from jsp.losses import Loss
from jsp.losses._dispatch import objective_for, route
from jsp.structures._layout import Layout

# A refit uses dense Hessians up to these sizes. Each swap rewrites a matrix of the
# support's order, and factorises one of the order of a unit for each candidate.
_MOST_UNITS, _MOST_PARAMETERS, _WIDEST_UNIT = 1024, 4096, 256
# A fast operator, such as a Fourier transform, takes less work than any matrix that
# could fix s units. Its gradients are so cheap that Hessians stop paying sooner.
_MOST_UNITS_OF_OPERATOR = 256

# Beside its product with X, a step takes as long as this many multiplications for each
# parameter and each sample, and this many however small the problem is.
_WORK_PER_ENTRY, _WORK_PER_STEP = 64, 2**17
_GRADIENTS_PER_STEP = 64  # What a step of the pursuit takes, on average.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A problem as arrays, with no function of the user's left in it."""

    loss: Loss | Traced
    aux: Traced | None
    theta0: PyTree  # As `loss` takes it.
    method: iteration.Method
    slots: Slots | None  # None without refit.
    f_hat: Any
    tol: Any
    effort: Any
    seed: Any
    warmup: Any = None  # None where it is known to be 0.
    unchecked_loss: Loss | Traced | None = None  # Under `shard_map`: see `per_device`.

    @property
    def packing(self) -> Packing:
        return Packing.of(self.theta0)

    def solver(self) -> Solver[Any]:
        objective = objective_for(self.loss, self.packing)
        if self.slots is None:
            return self._descent(objective)
        if _is_large(self.slots, objective):
            return Pursuit(objective, self.method, self.f_hat)
        settings = self.f_hat, self.effort, self.seed
        return Search(objective, self.method, self.slots, *settings)

    def _descent(self, objective: Objective) -> Descent:
        return Descent(objective, self.method, self.f_hat, self.tol, self.warmup)

    def start(self, solver: Solver[S], s: Array) -> S:
        """The solver's first state. A refit starts from the end of any warm-up."""
        x = solver.objective.enter(self.packing.pack(self.theta0))
        if self.slots is not None and self.warmup is not None:
            descent = self._descent(solver.objective)
            end = loop.drive(descent, descent.init(x, s), s, self.warmup)[0]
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
            polyak = iteration.PolyakState._make([count, real, real, real, real])
            own = {"best_x": x, "best_loss": real, "idle": count, "polyak": polyak}
            return DescentState(**shared, **own)
        own = {"start": x, "diagonal": x, "distinct": real, "step_size": real}
        own |= {"phase": count, "restart": count, "steps": count}
        own["irregular"] = np.False_
        return SearchState(**shared, **own)

    def blank_walk(self) -> Walk | None:
        """That of a run with no step under way, made without tracing the solver."""
        state = self.blank_state()
        if isinstance(state, DescentState):
            return None
        return Walk.to(state, np.int32(0), np.float32(0))

    def turn_work(self, solver: Solver[Any]) -> int | None:
        """Roughly the multiplications in a turn. None if the loss may do anything."""
        if isinstance(solver.objective, Differentiated):
            return None
        work, size = solver.objective.work, self.packing.size
        gradient = work + _WORK_PER_ENTRY * (size + work // size) + _WORK_PER_STEP
        if self.slots is None:
            return gradient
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
        )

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
    call: SimpleNamespace, parameters: Parameters, layout: Layout, levels: Any
) -> tuple[Problem, Any]:
    """The problem in `call`, which holds the arguments of `solve`, and its levels.

    `levels` has been checked: `call.s`, or a path's sizes along a leading axis.
    """
    threshold, rule = iteration.check_parts(call.threshold, call.step)
    if not isinstance(call.has_aux, bool | np.bool_):
        raise TypeError(f"has_aux must be True or False, got {call.has_aux!r}")
    packing, slots = Packing.of(parameters.leaves), None
    several = hasattr(call, "sizes")
    if call.refit:
        levels, capacity = _bounded(levels, call.max_s, layout, several)
        slots = Slots.of(layout, packing.size, capacity)
    warmup = checks.count("warmup", call.warmup)
    if not checks.is_traced(warmup) and warmup == 0:
        warmup = None
    numbers = (
        None if call.f_hat is None else checks.finite("f_hat", call.f_hat),
        checks.nonnegative("tol", call.tol),
        checks.nonnegative("effort", call.effort),
        _seed(call.seed),
        warmup,
    )
    has_aux = bool(call.has_aux)
    loss, aux = functions.traced_loss(call.loss_fn, parameters, call.args, has_aux)
    unchecked_loss = None
    if varying.in_shard_map():
        settings = levels, layout, rule.settings, numbers, call.resume
        if axes := per_device.differing_axes(parameters, loss, settings):
            parameters, loss, aux, unchecked_loss = per_device.traced(
                call, parameters, axes
            )
    theta0 = parameters.floats if isinstance(loss, Loss) else parameters.leaves
    x = jax.ShapeDtypeStruct((packing.size,), packing.dtype)
    s = levels
    if several or warmup is not None:  # The operator then meets more than one level.
        s = jax.ShapeDtypeStruct(levels.shape[1:] if several else s.shape, np.int32)
    method = functions.traced_method(threshold, rule, layout, x, s)
    return Problem(loss, aux, theta0, method, slots, *numbers, unchecked_loss), levels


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


def _seed(seed: Any) -> Any:
    """32 bits that tell seeds apart, also those too large for an int32."""
    if checks.is_traced(seed):
        checks.count("seed", seed)
        return jnp.maximum(seed, 0).astype(jnp.int32)
    if not (type(seed) is int and seed >= 0):
        checks.count("seed", seed)
    whole = int(seed)
    bits = (
        whole if whole < 2**32 else np.random.SeedSequence(whole).generate_state(1)[0]
    )
    return np.uint32(bits).view(np.int32)
