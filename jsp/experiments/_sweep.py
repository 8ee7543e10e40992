"""`sweep`: check the grid, run it chunk by chunk, and label the results."""

import functools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._polyak.solution import Status
from jsp._polyak.thresholds import Threshold, reciprocal_threshold
from jsp._utils import checks
from jsp._utils.trees import Affine
from jsp.datasets import Dataset
from jsp.experiments import _chunks
from jsp.experiments._losses import LossMaker
from jsp.experiments._settings import Settings
from jsp.steps import StepRule, sparse
from jsp.structures import Structure

_MEASURED = "iteration", "error", "loss", "step_size", "precision", "recall"


def sweep(
    make_data: Callable[[Array], Dataset],
    seeds: Iterable[int],
    sizes: Iterable[int] | Literal["s_star"],
    *,
    thresholds: Mapping[str, Threshold] | None = None,
    steps: Mapping[str, StepRule] | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    loss: Callable[[Dataset], Callable[..., Array]] = Dataset.loss,
    intercept: bool = False,
    structure: Structure | None = None,
    f_hat: float | Literal["f_star"] | None = "f_star",
    refit: bool = False,
    max_s: int | None = None,
    effort: float = 1.0,
    max_steps: int = 500,
    tol: float = 1e-6,
    momentum: float = 0.0,
    history: bool = True,
    memory: float = 2e9,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> dict[str, np.ndarray]:
    """Solve from θ = 0 for every seed, sparsity level, operator and step rule.

    Args:
        make_data: A JAX function from `jax.random.key(seed)` to a `Dataset`.
        seeds: Integers, such as `range(5)`.
        sizes: The sparsity levels, or "s_star" for the number of units in each data
            set's own θ*, up to `max_s`, which it needs.
        thresholds: Operators by name; by default, `reciprocal_threshold` as "RT".
        steps: Step rules by name; by default, `steps.sparse()` as "sparse".
        options: Sets of `solve`'s options by name, such as `{"plain": {}, "heavy":
            {"momentum": 0.9}}`. Each overrides this call's own, and runs on the same
            data. They are `f_hat`, `threshold`, `step`, `structure`, `refit`, `max_s`,
            `effort`, `seed`, `max_steps`, `tol`, `warmup` and `momentum`. A set's own
            operator or rule takes the place of the grid's, under the set's name.
        loss: Makes the loss of a `Dataset`, as in `lambda data: data.loss(ridge=0.1)`.
        intercept: Give the default loss an intercept, as `loss` may do itself. Unless
            θ* is an `Affine`, its intercept is 0 and the error leaves intercepts out.
        structure: What s counts, as in `solve`.
        f_hat: The target: "f_star" for the loss at θ*, a number, or None.
        refit: As in `solve`.
        max_s: A bound on s, as in `solve`. By default, the largest of `sizes`.
        effort: As in `solve`.
        max_steps: As in `solve`.
        tol: As in `solve`.
        momentum: As in `solve`.
        history: True gives a row for each iteration from 0 to `max_steps`; after a run
            has stopped, θ stays put and the step size is 0. False gives only the row
            at which each run stopped.
        memory: The most bytes of arrays to hold on each device at a time.
        devices: Where to spread the runs, such as `jax.devices()`; by default, one.
        progress: Show a bar on standard error. It counts runs, or steps if all the
            runs are made at once on one device and JAX's persistent cache is off.

    Returns:
        Columns of equal length, ready for `pandas.DataFrame`. "seed", "s", "threshold"
        and "step" label the run, and so does "options" if that was given. "iteration"
        is t. "error" is ‖θ_t − θ*‖², "loss" is f(θ_t), and "step_size" is the γ that
        led to θ_t. "precision" and "recall" compare θ_t's support with θ*'s, and are 0
        for an empty one. "stopped_at" and "status" say when and why the run ended.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If seeds or sizes repeat or reach 2³¹, a setting is out of range, or
            one run exceeds `memory`.

    Examples:
        >>> from jsp.datasets import linear
        >>> from jsp.experiments import sweep
        >>> make_data = lambda key: linear(key, 60, 40, 3, noise=0.0)
        >>> results = sweep(make_data, [0, 1], [6], history=False, progress=False)
        >>> print(results["seed"], results["recall"])
        [0 1] [1. 1.]
    """
    seeds = _integers("seeds", seeds)
    for name, flag in ("history", history), ("intercept", intercept):
        if not isinstance(flag, bool):
            raise TypeError(f"{name} must be True or False, got {flag!r}")
    if intercept and loss is Dataset.loss:
        loss = functools.partial(Dataset.loss, intercept=True)
    shared = Settings(
        sizes if isinstance(sizes, str) else _integers("sizes", sizes),
        _named("thresholds", thresholds, {"RT": reciprocal_threshold}),
        _named("steps", steps, {"sparse": sparse()}),
        *(f_hat, structure, refit, max_s, effort, max_steps, tol, momentum),
    )
    variants = _named("options", options, {"": {}})
    with _outside_any_mesh():
        outline = _outline(make_data)
        make_loss = LossMaker.of(loss, outline)
        theta = make_loss.outline(outline)
        if intercept and not isinstance(theta, Affine):
            raise ValueError(
                "intercept=True, but the loss has none: give it one, as in "
                "loss=lambda data: data.loss(intercept=True)"
            )
        # Every variant is checked before the first is run.
        grids = {
            name: shared.overridden(name, own).grid(make_loss, theta, history)
            for name, own in variants.items()
        }
        memory, tables = checks.positive("memory", memory), []
        for name, (grid, runs) in grids.items():
            mesh = _chunks.mesh_for(_devices(devices), len(seeds), len(runs))
            plan = _chunks.plan(grid, outline, len(seeds), mesh, memory, bool(progress))
            columns = _chunks.run(plan, make_data, seeds, grid)
            tables.append(
                _table(seeds, runs, None if options is None else name, columns)
            )
    return {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}


def _outside_any_mesh() -> AbstractContextManager[Any]:
    """Leave the caller's mesh, which would contradict the sweep's own."""
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


def _table(
    seeds: list[int],
    runs: list[tuple[int, str, str]],
    options: str | None,
    columns: dict[str, np.ndarray],
) -> dict[str, np.ndarray]:
    _, thresholds, steps = zip(*runs, strict=True)
    statuses = np.array([status.name for status in sorted(Status)], object)
    table = {
        "seed": np.array(seeds)[:, None, None],
        "s": columns["s"].astype(int),
        "threshold": np.array(thresholds, object)[:, None],
        "step": np.array(steps, object)[:, None],
        **({} if options is None else {"options": np.array(options, object)}),
        **{name: columns[name] for name in (*_MEASURED, "stopped_at")},
        "status": statuses[columns["status"]],
    }
    shape = columns["error"].shape
    return {name: np.broadcast_to(a, shape).flatten() for name, a in table.items()}


def _integers(name: str, values: Any) -> list[int]:
    if isinstance(values, numbers.Number) or getattr(values, "ndim", 1) == 0:
        raise TypeError(f"{name} must be a list or a range of integers, got {values!r}")
    given = list(values)
    integers = [checks.static_count(f"each of {name}", value) for value in given]
    if integers != given:
        raise ValueError(f"{name} must be below 2**31, got {max(given)}")
    if not integers or len(set(integers)) < len(integers):
        raise ValueError(f"{name} must be non-empty and distinct, got {integers}")
    return integers


def _named(name: str, items: Any, default: dict[str, Any]) -> Mapping[str, Any]:
    if items is None:
        return default
    named = isinstance(items, Mapping) and all(isinstance(key, str) for key in items)
    if not (named and items):
        raise TypeError(f"{name} must be a non-empty dict by name, got {items!r}")
    return items


def _outline(make_data: Any) -> Dataset:
    if not callable(make_data):
        kind = type(make_data).__name__
        raise TypeError(f"make_data must be a function of a PRNG key, got a {kind}")
    # JAX caches shapes by function, even if its globals change, so this lambda is new.
    outline = jax.eval_shape(lambda: make_data(jax.random.key(0)))
    if not isinstance(outline, Dataset):
        kind = type(outline).__name__
        raise TypeError(f"make_data must return a jsp.datasets.Dataset, got a {kind}")
    return outline


def _devices(devices: Any) -> Sequence[Any]:
    if devices is None:
        return list(jnp.zeros(()).devices())  # Honours `jax.default_device`.
    local = isinstance(devices, Sequence) and set(devices) <= set(jax.local_devices())
    if not (local and 0 < len(devices) == len(set(devices))):
        raise ValueError(
            "devices must list distinct devices of this process, such as "
            f"jax.local_devices(), got {devices!r}"
        )
    return devices
