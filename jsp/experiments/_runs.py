"""The compiled part of a sweep: a block of seeds × runs, spread over a mesh."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from jsp import steps
from jsp._polyak import loop
from jsp._polyak.calls import capacities
from jsp._polyak.calls.problem import TracedProblem
from jsp._polyak.method import Method
from jsp._polyak.working_set import Capacity
from jsp._search.compiled.slots import Slots
from jsp._utils import numerics
from jsp._utils.progress import Bar
from jsp._utils.trees import Affine, Packing, PyTree
from jsp.datasets import Dataset
from jsp.experiments._losses import LossMaker
from jsp.experiments._menu import Menu
from jsp.structures._layout import Layout, apply_operator


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sweep:
    """The runs to make on each data set. Levels and menus have one entry per run."""

    levels: Any
    thresholds: Menu
    rules: Menu
    reaches: Any  # Each run's `Method.reach` or else 0. None if no run has a reach.
    make_loss: LossMaker
    layout: Layout
    slots: Slots | None  # None without refit.
    capacity: Capacity | None  # None unless every run may look ahead.
    f_hat: Any
    tol: Any
    effort: Any
    seed: Any
    warmup: Any
    momentum: Any
    aims_at_truth: bool = _static()
    uses_s_star: bool = _static()  # Whether s is θ*'s own size, up to the level.
    max_steps: int = _static()
    history: bool = _static()


class _RunMethod(Method):
    """The method of one run among others, whose `reach` is 0 in place of None."""

    def steepness(self, slope: Array, s: Array) -> Array:
        sparse = super().steepness(slope, s)
        if self.reach is None:
            return sparse
        return jnp.where(self.reach > 0, sparse, numerics.norm(slope))


@functools.partial(jax.jit, static_argnames=("mesh", "progress"))
def run_block(
    grid: Sweep, data: Dataset, runs: Array, mesh: Mesh, progress: bool
) -> dict[str, Array]:
    """Columns of shape (seeds, runs, iterations). Devices exchange nothing."""

    def on_dataset(grid: Sweep, data: Dataset, runs: Array) -> dict[str, Array]:
        loss, start = grid.make_loss(data)
        truth = data.theta_star
        f_hat = loss(_like(start, truth)) if grid.aims_at_truth else grid.f_hat
        capacity = grid.capacity and capacities.afforded(
            grid.capacity, loss, Packing.of(start)
        )

        def one(run: Array) -> dict[str, Array]:
            threshold = functools.partial(_threshold, grid.thresholds, run)
            rule = steps.stateful(_first_states, _step_size, grid.rules, run)
            reach = None if grid.reaches is None else grid.reaches[run]
            method = _RunMethod(threshold, rule, grid.layout, reach)
            settings = (
                f_hat,
                grid.tol,
                grid.effort,
                grid.seed,
                grid.warmup,
                grid.momentum,
            )
            problem = TracedProblem(
                loss, None, start, method, grid.slots, *settings, capacity=capacity
            )
            s = grid.levels[run]
            if grid.uses_s_star:
                used = grid.layout.magnitudes(problem.packing.pack(_like(start, truth)))
                s = jnp.minimum(jnp.count_nonzero(used).astype(s.dtype), s)
            return _run(grid, problem, truth, s, progress)

        return jax.vmap(one)(runs)

    return jax.shard_map(
        jax.vmap(on_dataset, (None, 0, None)),
        mesh=mesh,
        in_specs=(P(), P("seeds"), P("runs")),
        out_specs=P("seeds", "runs"),
        check_vma=False,  # The solver's loops start from constants.
    )(grid, data, runs)


def _run(
    grid: Sweep, problem: TracedProblem, truth: PyTree, s: Array, progress: bool
) -> dict[str, Array]:
    solver = problem.solver()

    def compare(x: Array) -> dict[str, Array]:
        return _compare(truth, problem.theta(solver, x))

    start = problem.start(solver, s)
    record = compare if grid.history else None
    bar = Bar(grid.max_steps, "steps") if progress else None
    state, _, _, past = loop.drive(
        solver, start, s, grid.max_steps, record=record, entries=grid.max_steps, bar=bar
    )
    last = {**compare(state.x), "loss": state.loss}
    if past is None:
        columns = {"iteration": state.steps, **last, "step_size": state.step_size}
    else:
        earlier = {**past.recorded, "loss": past.value}
        columns = jax.tree.map(jnp.append, earlier, last)
        columns["iteration"] = jnp.arange(grid.max_steps + 1, dtype=jnp.int32)
        columns["step_size"] = jnp.pad(past.step_size, (1, 0))
    columns |= {"s": s, "stopped_at": state.steps, "status": state.status}
    return jax.tree.map(jnp.atleast_1d, columns)


def _threshold(menu: Menu, run: Array, x: Array, s: Array) -> Array:
    return menu.pick(run, [apply_operator(each, x, s) for each in menu.at(run)])


def _first_states(theta: Array, menu: Menu, run: Array) -> list[PyTree]:
    return [steps.first_state(rule, theta) for rule in menu.at(run)]


def _step_size(point: steps.Point, states: Any, menu: Menu, run: Array) -> Any:
    pairs = zip(menu.at(run), states, strict=True)
    sizes, after = zip(
        *(steps.advanced(r, point, own) for r, own in pairs), strict=True
    )
    return menu.pick(run, sizes), list(after)


def _like(start: PyTree, truth: PyTree) -> PyTree:
    """θ* as the loss takes it. An intercept that θ* lacks is the one in `start`."""
    lacks = isinstance(start, Affine) and not isinstance(truth, Affine)
    return start._replace(coef=truth) if lacks else truth


def _compare(truth: PyTree, theta: PyTree) -> dict[str, Array]:
    """Error, precision and recall. An intercept of θ* counts only in the error."""
    parts = (theta, truth) if isinstance(truth, Affine) else (_coef(theta), truth)
    miss = jnp.subtract(*(ravel_pytree(part)[0] for part in parts))
    chosen, relevant = (ravel_pytree(_coef(part))[0] != 0 for part in parts)
    error = jnp.sum(jnp.abs(miss) ** 2)
    hits = jnp.sum(chosen & relevant, dtype=error.dtype)
    return {
        "error": error,
        "precision": numerics.divide(hits, jnp.sum(chosen, dtype=error.dtype)),
        "recall": numerics.divide(hits, jnp.sum(relevant, dtype=error.dtype)),
    }


def _coef(theta: PyTree) -> PyTree:
    return theta.coef if isinstance(theta, Affine) else theta
