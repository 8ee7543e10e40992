"""Sparse Polyak as an optax gradient transformation."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jsp._polyak.method import check_parts
from jsp._polyak.thresholds import Threshold
from jsp._polyak.training import directions, loop_inputs
from jsp._polyak.training.levels import Levels
from jsp._polyak.training.migration import migrate
from jsp._polyak.training.state import TrainingState, first_state
from jsp._polyak.training.step import Settings, take_step
from jsp._utils import checks
from jsp._utils.trees import PyTree
from jsp.steps import StepRule
from jsp.structures import Structure


def sparse_polyak(
    s: ArrayLike | Callable[[Array], ArrayLike],
    f_hat: ArrayLike | Callable[[Array], ArrayLike] | None = None,
    *,
    threshold: Threshold | None = None,
    step: StepRule | None = None,
    structure: Structure | None = None,
    precondition: optax.GradientTransformation | None = None,
    weight_decay: ArrayLike | Callable[[Array], ArrayLike] = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """The iteration of `solve`, for your own training loop. It needs no learning rate.

    With g the gradient, and d what `precondition` makes of it (by default g itself),
    it takes Polyak's step on averages over the run:

        γ ∝ |mean loss − recent loss| / mean of Σ |gᵢ dᵢ|,    θ ← Φ_s(θ − γ d)

    The sum is over the units kept. On a full batch with `f_hat`, and no `precondition`
    or `weight_decay`, it runs Algorithm 1 instead.

    `update` needs the parameters and the loss: `update(grads, state, params,
    value=loss)`. Put it last in an `optax.chain`, and hand it gradients; complex ones
    conjugated, as everywhere in optax.

    Args:
        s: The sparsity level, or a schedule of it, whose values are rounded.
        f_hat: The target loss, or a schedule of it. On minibatches, the steps pause
            while the recent loss is below it.
        threshold: The operator; `reciprocal_threshold` by default.
        step: The step rule; `steps.sparse()` by default.
        structure: What s counts; `structures.entries()` by default.
        precondition: Any optax scaling of the gradient, such as
            `optax.scale_by_adam()`. Its overall scale and sign do not matter.
        weight_decay: Adds this multiple of θ to d, as AdamW does. It may be a schedule.

    Returns:
        An optax transformation. After `optax.apply_updates`, at most s units are
        non-zero and the others are exactly zero. Its state has `count`, the last γ as
        `step_size`, and `diverged`: true once the loss was infinite or θ ran away while
        the loss rose. Updates are zero from then on, and outside `jit` it warns.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If `s` is negative or a fraction, `f_hat` is not finite,
            `weight_decay` is negative, or the structure does not fit the parameters;
            from `update`, if `params` or `value` is missing.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> from jsp import sparse_polyak
        >>> optimiser = sparse_polyak(1, f_hat=0.0)
        >>> params = jnp.zeros(3)
        >>> state = optimiser.init(params)
        >>> grads = jnp.array([0.0, -2.0, 0.0])
        >>> updates, state = optimiser.update(grads, state, params, value=10.0)
        >>> print(optax.apply_updates(params, updates))
        [0. 1. 0.]
    """
    operator, rule = check_parts(threshold, step)
    if rule is not None and rule.init is not None:
        raise TypeError("sparse_polyak takes no step rule with a state: use jsp.solve")
    levels, scaling = Levels(s, structure), directions.checked_scaling(precondition)
    target = None if f_hat is None else _schedule("f_hat", f_hat, checks.finite)
    decay = _schedule("weight_decay", weight_decay, checks.nonnegative)

    def init(params: PyTree) -> TrainingState:
        levels.check(params := loop_inputs.outlined(params))
        return first_state(params, target is not None, scaling)

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: ArrayLike | None = None,
        **extra: Any,
    ) -> tuple[PyTree, Any]:
        if not any(map(np.size, jax.tree.leaves(updates))):
            return updates, state
        params, grads, loss = loop_inputs.checked(params, updates, value)
        if not isinstance(state, TrainingState):
            state = migrate(state, init(params))
        count = state.count
        method, level = levels.method(operator, rule, params, count)
        settings = Settings(level, target and target(count), decay(count))
        before, scaled, inner = state.preconditioner, None, None
        if scaling is not None:

            def apply(grads: PyTree) -> tuple[PyTree, Any]:
                return scaling.update(grads, before, params, value=value, **extra)

            gain = directions.gain(state.gain, lambda grads: apply(grads)[0], grads)
            scaled, inner = apply(grads)
            state = state._replace(gain=gain, preconditioner=None)
        updates, state = take_step(method, settings, state, params, loss, grads, scaled)
        _warn_if_diverged(state.diverged)
        return updates, state._replace(preconditioner=inner)

    return optax.GradientTransformationExtraArgs(init, update)


def _schedule(name: str, given: Any, check: Callable[..., Any]) -> Callable[..., Any]:
    """A constant is checked at once, and a schedule at each step."""
    if callable(given):
        return lambda count: check(name, given(count))
    constant = check(name, given)
    return lambda _: constant


def _warn_if_diverged(diverged: Any) -> None:
    if not checks.is_traced(diverged) and diverged.is_fully_replicated and diverged:
        warnings.warn(
            "sparse_polyak has stopped, because the loss is infinite or kept rising "
            "while the parameters grew. It needs gradients, and optax.adam or "
            "optax.sgd earlier in a chain flips their sign: pass "
            "precondition=optax.scale_by_adam() instead",
            RuntimeWarning,
            stacklevel=3,
        )
