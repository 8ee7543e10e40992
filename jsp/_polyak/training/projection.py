"""`sparsify`: the thresholding alone, as the last link of any optax chain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jsp._polyak.method import check_parts
from jsp._polyak.thresholds import Threshold, hard_threshold
from jsp._polyak.training import loop_inputs
from jsp._polyak.training.levels import Levels
from jsp._polyak.training.updates import project
from jsp._utils.trees import PyTree
from jsp.structures import Structure


class SparsifyState(NamedTuple):
    """The number of updates so far, at which a schedule is read."""

    count: Array  # type: ignore[assignment]


def sparsify(
    s: ArrayLike | Callable[[Array], ArrayLike],
    *,
    structure: Structure | None = None,
    threshold: Threshold = hard_threshold,
) -> optax.GradientTransformationExtraArgs:
    """Keep at most s parameters non-zero, after the step of any optax optimiser.

    Put it last in an `optax.chain`. It changes the update u so that θ ← Φ_s(θ + u). A
    parameter at zero comes back if its step is larger than the least one kept.

    Given Adam's second moments, as `update(grads, state, params, nu=nu)`, it ranks by
    |θ| nu^¼. That is the projection in Adam's norm.

    Args:
        s: The number of units kept, or a schedule of it, whose values are rounded.
        structure: What s counts; `structures.entries()` by default.
        threshold: The operator Φ.

    Returns:
        An optax transformation, whose `update` needs `params`. After
        `optax.apply_updates`, at most s units are non-zero and the others are exactly
        zero. Its state has `count`.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If `s` is negative or a fraction, or the structure does not fit the
            parameters; from `update`, if `params` is missing.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> from jsp import sparsify
        >>> optimiser = optax.chain(optax.sgd(0.5), sparsify(1))
        >>> params, grads = jnp.array([1.0, 2.0]), jnp.array([-4.0, 0.0])
        >>> updates, _ = optimiser.update(grads, optimiser.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [3. 0.]
    """
    operator, levels = check_parts(threshold, None)[0], Levels(s, structure)

    def init(params: PyTree) -> SparsifyState:
        levels.check(loop_inputs.outlined(params))
        return SparsifyState(jnp.asarray(np.int32(0)))

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        nu: PyTree = None,
        **_: Any,
    ) -> tuple[PyTree, Any]:
        if not any(map(np.size, jax.tree.leaves(updates))):
            return updates, state
        if params is None:
            raise ValueError("sparsify needs params: update(grads, state, params)")
        params, updates = loop_inputs.paired(params, updates)
        method, level = levels.method(operator, None, params, state.count)
        after = SparsifyState(optax.safe_increment(state.count))
        return project(method, params, updates, level, nu), after

    return optax.GradientTransformationExtraArgs(init, update)
