"""The arguments that `solve` and `path` share, checked and made ready for `jit`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsp._base import checks
from jsp._base.trees import Packing, PyTree, as_floats
from jsp._compile import staging
from jsp._core.thresholds import Threshold
from jsp._objectives.differentiated import objective_of
from jsp._solvers import iteration
from jsp._solvers.descent import Descent
from jsp._solvers.solution import History, Solution
from jsp._solvers.subset.search import Search
from jsp._solvers.subset.slots import Slots
from jsp.steps import StepRule
from jsp.structures._kinds import Structure, bind
from jsp.structures._layout import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    loss_fn: staging.Staged
    args: staging.Staged
    theta0: PyTree
    f_hat: Any
    threshold: staging.Staged
    rule: StepRule
    layout: Layout
    slots: Slots | None  # None without refit.
    tol: Any
    effort: Any
    seed: Any
    max_steps: int = dataclasses.field(metadata={"static": True})

    @property
    def packing(self) -> Packing:
        return Packing.of(self.theta0)

    def solver(self, hurried: Array | bool = False) -> Any:
        """Either solver; both have `init`, `step` and `grow`."""
        objective = objective_of(
            self.loss_fn.restore(), self.args.restore(), self.packing
        )
        method = iteration.Method(self.threshold.restore(), self.rule, self.layout)
        if self.slots is None:
            return Descent(objective, method, self.f_hat, self.tol)
        return Search(
            objective,
            method,
            self.slots,
            self.f_hat,
            self.effort,
            self.seed,
            jnp.logical_not(hurried),
        )

    def solution(self, state: Any, history: History | None = None) -> Solution:
        theta = self.packing.unpack(state.best_x)
        steps = jnp.asarray(state.steps)
        return Solution(theta, state.best_loss, steps, state.status, history, state)


def checked_problem(
    loss_fn: Callable[..., Array],
    theta0: PyTree,
    s: Any,
    f_hat: Any,
    *,
    args: tuple[Any, ...],
    threshold: Threshold,
    step: StepRule | None,
    structure: Structure | None,
    refit: bool,
    max_s: int | None,
    effort: Any,
    seed: Any,
    max_steps: int,
    tol: Any,
) -> Problem:
    """`s` has been checked: one level, or all those of a path."""
    if not callable(loss_fn):
        raise TypeError(f"loss_fn must be a function of theta, got {loss_fn!r}")
    theta0 = as_floats("theta0", theta0)
    layout = bind(structure, theta0)
    threshold, rule = iteration.check_parts(threshold, step)
    size = sum(leaf.size for leaf in jax.tree.leaves(theta0))
    slots = None
    if refit:
        slots = Slots.of(layout, size, _capacity(s, max_s, layout.units.count))
    return Problem(
        staging.stage_function(loss_fn),
        staging.stage_args(args),
        theta0,
        None if f_hat is None else checks.finite("f_hat", f_hat),
        staging.stage_threshold(threshold, s, layout.units.count),
        rule,
        layout,
        slots,
        checks.nonnegative("tol", tol),
        checks.nonnegative("effort", effort),
        checks.count("seed", seed),
        checks.static_count("max_steps", max_steps),
    )


def _capacity(s: Any, max_s: int | None, units: int) -> int:
    """The static bound on s that gives the refit's arrays their shapes."""
    largest = None if checks.is_traced(s) else min(int(s.max()), units)
    if max_s is None:
        if largest is None:
            raise ValueError(
                "with refit=True and a traced s, give max_s: a Python integer that s "
                "never exceeds"
            )
        return largest
    max_s = checks.static_count("max_s", max_s)
    if largest is not None and largest > max_s:
        raise ValueError(f"s = {largest} exceeds max_s = {max_s}")
    return max_s
