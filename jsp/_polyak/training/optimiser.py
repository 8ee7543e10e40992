"""Sparse Polyak as an optax gradient transformation."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jsp._polyak.calls.functions import traced_method
from jsp._polyak.method import check_parts
from jsp._polyak.state import PolyakState
from jsp._polyak.thresholds import Threshold
from jsp._polyak.training import loop_inputs
from jsp._polyak.training.levels import Levels
from jsp._polyak.training.updates import take_step
from jsp._utils import checks
from jsp._utils.trees import Packing, PyTree
from jsp.steps import StepRule
from jsp.structures import Structure
from jsp.structures._binding import bind


class PreconditionedState(NamedTuple):
    """The state with `precondition`, which has a `PolyakState`'s public fields."""

    polyak: PolyakState
    orientation: Array
    preconditioner: optax.OptState

    @property
    def count(self) -> Array:  # type: ignore[override]
        return self.polyak.count

    @property
    def step_size(self) -> Array:
        return self.polyak.step_size

    @property
    def diverged(self) -> Array:
        return self.polyak.diverged


def sparse_polyak(
    s: ArrayLike | Callable[[Array], ArrayLike],
    f_hat: ArrayLike | None = None,
    *,
    threshold: Threshold | None = None,
    step: StepRule | None = None,
    structure: Structure | None = None,
    precondition: optax.GradientTransformation | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The iteration of `solve`, for your own training loop. It needs no learning rate.

    With g the gradient, and d what `precondition` makes of it (by default g itself):

        γ = max(f − f̂, 0) / (5 × the sum of the s largest gᵢ dᵢ),    θ ← Φ_s(θ − γ d)

    On a full batch with `f_hat` and no `precondition`, this is Algorithm 1. On
    minibatches the steps' length is capped, by a share of ‖θ‖ that falls as 1/√steps.

    `update` needs the parameters and the loss: `update(grads, state, params,
    value=loss)`. Put it last in an `optax.chain`, and hand it gradients; complex ones
    conjugated, as everywhere in optax.

    Args:
        s: The sparsity level, or a schedule of it, whose values are rounded.
        f_hat: The target loss. With None, the optimiser sets and adapts its own.
        threshold: The operator; `reciprocal_threshold` by default.
        step: The step rule; `steps.sparse()` by default.
        structure: What s counts; `structures.entries()` by default.
        precondition: Any optax scaling of the gradient, such as
            `optax.scale_by_adam()`. Its overall scale and sign do not matter.

    Returns:
        An optax transformation. After `optax.apply_updates`, at most s units are
        non-zero and the others are exactly zero. Its state has `count`, the last γ as
        `step_size`, and `diverged`: true once the loss was infinite or θ ran away while
        the loss rose. Updates are zero from then on, and outside `jit` it warns.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If `s` is negative or a fraction, `f_hat` is not finite, or the
            structure does not fit the parameters; from `update`, if `params` or `value`
            is missing.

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
    target = None if f_hat is None else checks.finite("f_hat", f_hat)
    levels = Levels(s, structure)
    scaling = _checked_scaling(precondition)

    def init(params: PyTree) -> PolyakState | PreconditionedState:
        levels.check(params := loop_inputs.outlined(params))
        packing = Packing.of(params)
        polyak = PolyakState.first(packing.dtype)
        if scaling is None:
            return polyak
        # The orientation is 0 until the first direction shows it.
        unknown = jnp.asarray(np.zeros((), packing.dtype))
        return PreconditionedState(polyak, unknown, scaling.init(params))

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
        layout, packing = bind(structure, params), Packing.of(params)
        level = layout.level("s", levels.at(state.count))
        flat = jax.ShapeDtypeStruct((packing.size,), packing.dtype)
        method = traced_method(operator, rule, layout, flat, level)
        common = method, params, loss, grads, level, target
        if scaling is None:
            updates, after, _ = take_step(*common, state)
        else:
            scaled, inner = scaling.update(
                grads, state.preconditioner, params, value=value, **extra
            )
            updates, polyak, orientation = take_step(
                *common, state.polyak, state.orientation, scaled
            )
            after = PreconditionedState(polyak, orientation, inner)
        _warn_if_diverged(after.polyak if scaling else after)
        return updates, after

    return optax.GradientTransformationExtraArgs(init, update)


def _checked_scaling(precondition: Any) -> optax.GradientTransformationExtraArgs | None:
    if precondition is None:
        return None
    if not (hasattr(precondition, "init") and hasattr(precondition, "update")):
        raise TypeError(
            "precondition must be an optax transformation, such as "
            f"optax.scale_by_adam(), got {precondition!r}"
        )
    return optax.with_extra_args_support(precondition)


def _warn_if_diverged(state: PolyakState) -> None:
    radius: Any = state.radius
    if checks.is_traced(radius) or not radius.is_fully_replicated:
        return
    on_host: Any = np.asarray(radius)  # A comparison in JAX would compile a program.
    if state._replace(radius=on_host).diverged:
        warnings.warn(
            "sparse_polyak has stopped, because the loss is infinite or kept rising "
            "while the parameters grew. It needs gradients, and optax.adam or "
            "optax.sgd earlier in a chain flips their sign: pass "
            "precondition=optax.scale_by_adam() instead",
            RuntimeWarning,
            stacklevel=3,
        )
