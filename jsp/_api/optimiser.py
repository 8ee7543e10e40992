"""Sparse Polyak as an optax gradient transformation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jsp._base import checks
from jsp._base.trees import Packing, PyTree, as_floats
from jsp._compile import staging
from jsp._core.thresholds import Threshold
from jsp._solvers import iteration
from jsp._solvers.iteration import PolyakState
from jsp.steps import StepRule
from jsp.structures import Structure
from jsp.structures._binding import bind
from jsp.structures._layout import Layout


def sparse_polyak(
    s: ArrayLike | Callable[[Array], ArrayLike],
    f_hat: ArrayLike | None = None,
    *,
    threshold: Threshold | None = None,
    step: StepRule | None = None,
    structure: Structure | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The iteration of `solve`, for your own training loop.

    `update` needs the parameters and the loss: `update(grads, state, params,
    value=loss)`. After `optax.apply_updates`, at most s units are non-zero and the
    others are exactly zero. Put it last in an `optax.chain`.

    Args:
        s: The sparsity level, or a schedule of it, whose values are rounded.
        f_hat: The target loss. With None, the optimiser sets and adapts its own.
        threshold: The operator; `reciprocal_threshold` by default.
        step: The step rule; `steps.sparse()` by default.
        structure: What s counts; `structures.entries()` by default.

    >>> optimiser = sparse_polyak(1, f_hat=0.0)
    >>> params = jnp.zeros(3)
    >>> state = optimiser.init(params)
    >>> grads = jnp.array([0.0, -2.0, 0.0])
    >>> updates, state = optimiser.update(grads, state, params, value=10.0)
    >>> print(optax.apply_updates(params, updates))
    [0. 1. 0.]
    """
    operator, rule = iteration.check_parts(threshold, step)
    target = None if f_hat is None else checks.finite("f_hat", f_hat)
    constant = None if callable(s) else _level(s)

    def init(params: PyTree) -> PolyakState:
        params = as_floats("params", params)
        bind(structure, params)
        return iteration.init(Packing.of(params).dtype)

    def update(
        updates: PyTree,
        state: PolyakState,
        params: PyTree = None,
        *,
        value: ArrayLike | None = None,
        **ignored: Any,
    ) -> tuple[PyTree, PolyakState]:
        if params is None or value is None:
            raise ValueError(
                "sparse_polyak needs params and the loss value: "
                "update(grads, state, params, value=loss)"
            )
        checks.refuse_explicit_axes("params", params)
        if jnp.ndim(value):
            raise ValueError(f"value must be a scalar, got shape {jnp.shape(value)}")
        params, grads = as_floats("params", params), as_floats("grads", updates)
        level = _level(jnp.asarray(s(state.count))) if callable(s) else constant
        layout = bind(structure, params)
        staged = staging.stage_threshold(operator, level, layout.units.count)
        return _update(staged, rule, layout, state, params, value, grads, level, target)

    return optax.GradientTransformationExtraArgs(init, update)


def _level(s: Any) -> Any:
    # Schedules, also those under `inject_hyperparams`, give arrays of floats.
    if isinstance(s, Array) and jnp.issubdtype(s.dtype, jnp.floating):
        s = jnp.round(s).astype(jnp.int32)
    return checks.count("s", s)


@jax.jit
def _update(
    threshold: staging.Staged,
    rule: StepRule,
    layout: Layout,
    state: PolyakState,
    params: PyTree,
    value: Array,
    grads: PyTree,
    s: Array,
    f_hat: Array | None,
) -> tuple[PyTree, PolyakState]:
    packing = Packing.of(params)
    x, grad = packing.pack(params), packing.pack(grads, "grads")
    value = jnp.asarray(value, x.dtype)
    method = iteration.Method(threshold.restore(), rule, layout)
    moved, state = iteration.step(method, state, x, value, grad, s, f_hat)
    if f_hat is None:
        # A loss reached with more than s units may be out of reach from now on.
        state = state._replace(
            best_loss=jnp.where(layout.admits(x, s), state.best_loss, jnp.inf)
        )
    return packing.unpack(moved - x), state
