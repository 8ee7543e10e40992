"""Step rules say how far to move against the gradient."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jsp._utils import checks, numerics
from jsp._utils.trees import Packing, PyTree, as_floats
from jsp.structures import Structure
from jsp.structures._binding import bind
from jsp.structures._layout import Layout

__all__ = ["Point", "StepRule", "classic", "custom", "fixed", "sparse", "stateful"]


class Point(NamedTuple):
    """What a step rule knows of the current iterate.

    Attributes:
        gap: max(f(θ) − f̂, 0), with the solver's own target if f̂ was not given.
        grad: The gradient as one real vector, less the entries that only push against
            a bound. With `precondition`, it is measured in that metric: sign(g) √|g d|.
            Where `sparse_polyak` averages, it is zero off the support.
        s: The sparsity level, which is a vector if it was given as one.
        count: The number of steps taken so far.
        kept_norm: Maps k to ‖HT_k(grad)‖, under the structure in use.
        theta: The iterate, as one real vector like `grad`.

    Examples:
        >>> import jsp
        >>> def undamped(point: jsp.steps.Point):
        ...     return point.gap / point.kept_norm(point.s) ** 2
        >>> rule = jsp.steps.custom(undamped)
    """

    gap: Array
    grad: Array
    s: Array
    count: Array  # type: ignore[assignment]
    kept_norm: Callable[[Array], Array]
    theta: Any = None


# A rule is not callable, or `optax.inject_hyperparams` would take it for a schedule.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StepRule:
    """A formula for the step size, with its settings as pytree leaves.

    Attributes:
        formula: Gives γ as `formula(point, *settings)`.
        settings: Its further arguments.
        init: None, or for a rule with a state the function that gives the first one.
            `formula` is then the `update` of `stateful`.

    Examples:
        >>> import jsp
        >>> jsp.steps.sparse(damping=2.0).settings
        (2.0, 1.0)
    """

    formula: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    settings: tuple[Any, ...]
    init: Callable[..., PyTree] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )

    def size(self, point: Point) -> Array:
        """The step size at an iterate, which for a rule with a state is the first.

        Args:
            point: What is known of that iterate.

        Returns:
            γ, as a scalar of the gradient's dtype.

        Raises:
            ValueError: If the formula gives anything but a scalar.
        """
        return advanced(self, point, first_state(self, point.theta))[0]


def sparse(damping: ArrayLike = 5.0, width: ArrayLike = 1) -> StepRule:
    """The sparse Polyak step, γ = max(f − f̂, 0) / (damping ‖HT_(width·s)(g)‖²).

    Args:
        damping: Divides the step. The paper's theorem needs 5.
        width: How many times s units the norm counts. The theorem needs 2 for logistic
            and multinomial losses.

    Returns:
        The step rule.

    Raises:
        ValueError: If `damping` is not positive, or `width` not a positive integer.

    Examples:
        >>> import jsp
        >>> loss_fn = lambda theta: (theta[0] - 3) ** 2 + (theta[1] - 4) ** 2
        >>> rule = jsp.steps.sparse(damping=2.0)
        >>> run = jsp.solve(loss_fn, [0.0, 0.0], 1, 0.0, step=rule, history=True)
        >>> print(run.history.step_size[0])  # 25 / (2 × 8²)
        0.1953125
    """
    width = checks.setting(
        "width", width, lambda w: (w >= 1) & (w % 1 == 0), "a positive integer"
    )
    return StepRule(_sparse, (checks.positive("damping", damping), width))


def classic(damping: ArrayLike = 1.0) -> StepRule:
    """The classic Polyak step, γ = max(f − f̂, 0) / (damping ‖g‖²).

    Args:
        damping: Divides the step.

    Returns:
        The step rule.

    Raises:
        ValueError: If `damping` is not positive.

    Examples:
        >>> import jsp
        >>> loss_fn = lambda theta: (theta[0] - 3) ** 2 + (theta[1] - 4) ** 2
        >>> rule = jsp.steps.classic()
        >>> run = jsp.solve(loss_fn, [0.0, 0.0], 1, 0.0, step=rule, history=True)
        >>> print(run.history.step_size[0].round(3))  # 25 / (6² + 8²)
        0.25
    """
    return StepRule(_classic, (checks.positive("damping", damping),))


def fixed(size: ArrayLike) -> StepRule:
    """A constant step, γ = size.

    Args:
        size: The step size. Up to 1/L is safe for a loss whose curvature is at most L.

    Returns:
        The step rule.

    Raises:
        ValueError: If `size` is not positive.

    Examples:
        >>> import jsp
        >>> loss_fn = lambda theta: (theta[0] - 3) ** 2 + (theta[1] - 4) ** 2
        >>> rule = jsp.steps.fixed(0.25)
        >>> run = jsp.solve(loss_fn, [0.0, 0.0], 1, 0.0, step=rule, history=True)
        >>> print(run.history.step_size[:3])
        [0.25 0.25 0.25]
    """
    return StepRule(_fixed, (checks.positive("size", size),))


def custom(formula: Callable[..., ArrayLike], *settings: Any) -> StepRule:
    """Your own rule, γ = formula(point, *settings), where `point` is a `Point`.

    Args:
        formula: A JAX function that returns a scalar.
        *settings: Its further arguments. They are traced, so changing them compiles
            nothing.

    Returns:
        The step rule.

    Raises:
        TypeError: If `formula` is not a function.

    Examples:
        >>> import jsp
        >>> loss_fn = lambda theta: (theta[0] - 3) ** 2 + (theta[1] - 4) ** 2
        >>> rule = jsp.steps.custom(lambda point, size: size / (1 + point.count), 0.25)
        >>> run = jsp.solve(loss_fn, [0.0, 0.0], 1, 0.0, step=rule, history=True)
        >>> print(run.history.step_size[:2])
        [0.25  0.125]
    """
    if not callable(formula):
        raise TypeError(f"formula must be a function, got {formula!r}")
    return StepRule(formula, settings)


def stateful(
    init: Callable[..., PyTree], update: Callable[..., Any], *settings: Any
) -> StepRule:
    """Your own rule with a memory, in the manner of an optax transformation.

    Its state is kept in the solution's, so a run resumes with it. `solve`, `path` and
    `sweep` take such a rule, and `sparse_polyak` does not.

    Args:
        init: Maps (θ, *settings) to the first state, which is any pytree of arrays.
            θ is the start as one real vector, like a `Point`'s.
        update: Maps (point, state, *settings) to the step size and the next state.
        *settings: Further arguments of both, as in `custom`.

    Returns:
        The step rule.

    Raises:
        TypeError: If `init` or `update` is not a function.

    Examples:
        AdaGrad's step, on the gradient's norm:

        >>> import jsp
        >>> def update(point, total):
        ...     total += (point.grad**2).sum()
        ...     return total**-0.5, total
        >>> rule = jsp.steps.stateful(lambda theta: 0.0, update)
        >>> loss_fn = lambda theta: (theta[0] - 2) ** 2
        >>> run = jsp.solve(loss_fn, [0.0], 1, 0.0, step=rule, history=True)
        >>> print(run.history.step_size[:2].round(3))  # 1 / √16, 1 / √(16 + 4)
        [0.25  0.224]
    """
    for name, function in ("init", init), ("update", update):
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}")
    return StepRule(update, settings, init)


def first_state(rule: StepRule | None, theta: Array) -> PyTree:
    """A rule's state before the first step, or None if it has no state."""
    if rule is None or rule.init is None:
        return None
    state = jax.tree.map(jnp.asarray, rule.init(theta, *rule.settings))
    # A Python float takes θ's precision, which its later values will have.
    return jax.tree.map(lambda leaf: _strongly_typed(leaf, theta), state)


def _strongly_typed(leaf: Array, theta: Array) -> Array:
    if not jax.typeof(leaf).weak_type:
        return leaf
    return leaf.astype(theta.dtype if _is_float(leaf) else leaf.dtype)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.asarray(leaf).dtype, jnp.floating)


def advanced(rule: StepRule, point: Point, state: PyTree) -> tuple[Array, PyTree]:
    """A rule's step size, and its next state."""
    if rule.init is None:
        result = rule.formula(point, *rule.settings)
    else:
        result, state = _with_state(rule.formula(point, state, *rule.settings), state)
    size = jnp.asarray(result, point.grad.dtype)
    if size.ndim:
        raise ValueError(f"step must give a scalar, got shape {size.shape}")
    return size, state


def _with_state(result: Any, before: PyTree) -> tuple[Any, PyTree]:
    """What `update` returned, with the state in the dtypes that it had before."""
    if not (isinstance(result, tuple) and len(result) == 2):
        raise ValueError("a step rule's update must return a pair (size, state)")

    def outline(state: PyTree) -> Any:
        return jax.tree.map(lambda leaf: f"shape {jnp.shape(leaf)}", state)

    if outline(result[1]) != outline(before):
        raise ValueError(
            f"a step rule's update must return a state like that of init, "
            f"{outline(before)}, got {outline(result[1])}"
        )

    def converted(new: Any, old: Array) -> Array:
        if _is_float(new) and not jnp.issubdtype(old.dtype, jnp.inexact):
            raise ValueError(
                f"a step rule's update made a float of a state that init gave as "
                f"{old.dtype}: start it at 0.0 in place of 0"
            )
        return jnp.asarray(new, old.dtype)

    return result[0], jax.tree.map(converted, result[1], before)


def polyak_step(
    value: ArrayLike,
    grad: PyTree,
    s: ArrayLike,
    f_hat: ArrayLike,
    *,
    damping: ArrayLike = 5.0,
    structure: Structure | Layout | None = None,
) -> Array:
    """The step size γ = max(value − f_hat, 0) / (damping ‖HT_s(grad)‖²).

    Args:
        value: The loss.
        grad: Its gradient: an array or a pytree.
        s: How many of the gradient's units the norm counts.
        f_hat: The target loss.
        damping: Divides the step.
        structure: What s counts; single entries by default. Free entries count too.
            Its bounds play no part: zero the entries that push against one first.

    Returns:
        γ, which is 0 where the denominator is.

    Raises:
        ValueError: If `value` is not a scalar, `s` not a non-negative integer, `f_hat`
            not finite, or `damping` not positive.

    Examples:
        >>> import jsp
        >>> print(jsp.polyak_step(50.0, [3.0, 1.0, -4.0], 2, 0.0).round(3))
        0.4
    """
    grad = as_floats("grad", grad)
    vector = Packing.of(grad).pack(grad)
    if jnp.ndim(value):
        raise ValueError(f"value must be a scalar, got shape {jnp.shape(value)}")
    target = jnp.asarray(checks.finite("f_hat", f_hat), vector.dtype)
    gap = jnp.maximum(jnp.asarray(value, vector.dtype) - target, 0)
    if not isinstance(structure, Layout):  # The solver passes a bound structure.
        structure = bind(structure, grad if structure else jax.tree.leaves(grad))
        s = structure.level("s", s)
    norm = structure.kept_norm(vector, jnp.asarray(s))
    return _polyak(gap, norm, checks.positive("damping", damping))


def reach(rule: StepRule | None) -> Any:
    """The multiple of s largest units that a rule reads, or None if it may read all."""
    if rule is None or rule.formula is _fixed:
        return 1.0
    return rule.settings[1] if rule.formula is _sparse else None


def _polyak(gap: Array, norm: Array, damping: Array) -> Array:
    distance = numerics.divide(gap / jnp.asarray(damping, gap.dtype), norm)
    # XLA would merge the two divisions into one by norm², which over- or underflows.
    size = numerics.divide(lax.optimization_barrier(distance), norm)
    return jnp.minimum(size, jnp.finfo(size.dtype).max)


def _sparse(point: Point, damping: Array, width: Array) -> Array:
    kept = jnp.asarray(width, jnp.int32) * jnp.minimum(point.s, point.grad.size)
    # A traced width that failed its check is NaN, which the cast above would hide.
    gap = jnp.where(jnp.isnan(width), jnp.nan, point.gap)
    return _polyak(gap, point.kept_norm(kept), damping)


def _classic(point: Point, damping: Array) -> Array:
    return _polyak(point.gap, numerics.norm(point.grad), damping)


def _fixed(point: Point, size: Array) -> Array:
    return size
