"""The arguments that `solve` and `path` share, checked and made ready for `jit`."""

import dataclasses
import functools
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._api import functions
from jsp._api.parameters import Parameters
from jsp._base import checks
from jsp._base.trees import Packing, PyTree
from jsp._compile import Traced
from jsp._solvers import iteration
from jsp._solvers.descent import Descent
from jsp._solvers.solution import History, Solution
from jsp._solvers.subset.search import Search
from jsp._solvers.subset.slots import Slots
from jsp.losses import Loss
from jsp.losses._dispatch import objective_for, route
from jsp.structures._layout import Layout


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
    thorough: Any = True

    @property
    def packing(self) -> Packing:
        return Packing.of(self.theta0)

    def solver(self) -> Any:
        """Either solver; both have `init`, `step` and `grow`."""
        objective = objective_for(self.loss, self.packing)
        if self.slots is None:
            return Descent(objective, self.method, self.f_hat, self.tol)
        settings = self.f_hat, self.effort, self.seed, self.thorough
        return Search(objective, self.method, self.slots, *settings)

    def start(self, solver: Any, s: Array) -> Any:
        return solver.init(solver.objective.enter(self.packing.pack(self.theta0)), s)

    def theta(self, solver: Any, x: Array) -> PyTree:
        return self.packing.unpack(solver.objective.leave(x))

    def solution(
        self, solver: Any, state: Any, history: History | None = None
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
    numbers = (
        None if call.f_hat is None else checks.finite("f_hat", call.f_hat),
        checks.nonnegative("tol", call.tol),
        checks.nonnegative("effort", call.effort),
        _seed(call.seed),
    )
    has_aux = bool(call.has_aux)
    loss, aux = functions.traced_loss(call.loss_fn, parameters, call.args, has_aux)
    theta0 = parameters.floats if isinstance(loss, Loss) else parameters.leaves
    x = jax.ShapeDtypeStruct((packing.size,), packing.dtype)
    s = jax.ShapeDtypeStruct(levels.shape[1:], np.int32) if several else levels
    method = functions.traced_method(threshold, rule, layout, x, s)
    return Problem(loss, aux, theta0, method, slots, *numbers), levels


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
