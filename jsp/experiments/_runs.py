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
from jsp._api.solve import solve
from jsp._base import numerics
from jsp._base.trees import PyTree
from jsp._compile.staging import Staged
from jsp.datasets import Dataset
from jsp.experiments._menu import Menu


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Grid:
    """The runs to make on each data set. Levels and menus have one entry per run."""

    levels: Any
    thresholds: Menu
    rules: Menu
    make_loss: Staged
    f_hat: Any
    tol: Any
    effort: Any
    aims_at_truth: bool = _static()
    max_s: int | None = _static()  # None without refit.
    max_steps: int = _static()
    history: bool = _static()


@functools.partial(jax.jit, static_argnames=("mesh", "progress"))
def run_block(
    grid: Grid, data: Dataset, runs: Array, mesh: Mesh, progress: bool
) -> dict[str, Array]:
    """Columns of shape (seeds, runs, iterations). Devices exchange nothing."""

    def on_dataset(grid: Grid, data: Dataset, runs: Array) -> dict[str, Array]:
        loss, truth = grid.make_loss.restore()(data), data.theta_star
        f_hat = loss(truth) if grid.aims_at_truth else grid.f_hat
        return jax.vmap(lambda run: _run(grid, loss, truth, f_hat, run, progress))(runs)

    return jax.shard_map(
        jax.vmap(on_dataset, (None, 0, None)),
        mesh=mesh,
        in_specs=(P(), P("seeds"), P("runs")),
        out_specs=P("seeds", "runs"),
        check_vma=False,  # The solver's loops start from constants.
    )(grid, data, runs)


def _run(
    grid: Grid, loss: Any, theta_star: PyTree, f_hat: Any, run: Array, progress: bool
) -> dict[str, Array]:
    truth = ravel_pytree(theta_star)[0]
    solution = solve(
        loss,
        jax.tree.map(jnp.zeros_like, theta_star),
        grid.levels[run],
        f_hat,
        threshold=functools.partial(_threshold, grid.thresholds, run),
        step=steps.custom(_step_size, grid.rules, run),
        refit=grid.max_s is not None,
        max_s=grid.max_s,
        effort=grid.effort,
        max_steps=grid.max_steps,
        tol=grid.tol,
        history=grid.history and functools.partial(_compare, truth),
        progress=progress,
    )
    state, past = solution.state, solution.history
    last = {**_compare(truth, state.x), "loss": state.loss}
    if past is None:
        columns = {"iteration": solution.steps, **last, "step_size": state.step_size}
    else:
        earlier = {**past.recorded, "loss": past.value}
        columns = jax.tree.map(jnp.append, earlier, last)
        columns["iteration"] = jnp.arange(grid.max_steps + 1, dtype=jnp.int32)
        columns["step_size"] = jnp.pad(past.step_size, (1, 0))
    columns |= {"stopped_at": solution.steps, "status": solution.status}
    return jax.tree.map(jnp.atleast_1d, columns)


def _threshold(menu: Menu, run: Array, x: Array, s: Array) -> Array:
    def use(operator: Staged) -> Array:
        result = jnp.asarray(operator.restore()(x, s), x.dtype)
        if result.shape != x.shape:
            raise ValueError(
                f"a threshold returned shape {result.shape} for an input of shape "
                f"{x.shape}"
            )
        return result

    return menu.apply(run, use)


def _step_size(point: steps.Point, menu: Menu, run: Array) -> Array:
    return menu.apply(run, lambda rule: rule.size(point))


def _compare(truth: Array, theta: PyTree) -> dict[str, Array]:
    x = ravel_pytree(theta)[0]
    chosen, relevant = x != 0, truth != 0
    hits = jnp.sum(chosen & relevant, dtype=x.dtype)
    return {
        "error": jnp.sum((x - truth) ** 2),
        "precision": numerics.divide(hits, jnp.sum(chosen, dtype=x.dtype)),
        "recall": numerics.divide(hits, jnp.sum(relevant, dtype=x.dtype)),
    }
