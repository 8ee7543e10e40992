"""The user's loss, operator, step formula and history function, traced for one call."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._polyak import lookahead
from jsp._polyak.calls.parameters import Parameters
from jsp._polyak.method import Method, point
from jsp._polyak.thresholds import Threshold
from jsp._tracing import Traced, is_ours, jaxprs, trace
from jsp._utils import checks
from jsp._utils.trees import Packing, PyTree
from jsp.losses import Loss
from jsp.losses._dispatch import prepared
from jsp.steps import Point, StepRule, advanced, classic, first_state, reach
from jsp.structures._layout import Layout
from jsp.structures._spectrum import Spectrum


def traced_loss(
    loss_fn: Callable[..., Any], parameters: Parameters, args: Any, has_aux: bool
) -> tuple[Loss | Traced, Traced | None]:
    """The loss, and with `has_aux` the function that gives its second result."""
    if not callable(loss_fn):
        raise TypeError(f"loss_fn must be a function of theta, got {loss_fn!r}")
    if isinstance(loss_fn, Loss) and isinstance(args, tuple) and not (args or has_aux):
        return prepared(loss_fn, Packing.of(parameters.floats)), None
    leaves = parameters.leaves
    checked = _as_pair if has_aux else _as_scalar
    composed = functools.partial(_compose, parameters.merged, checked, loss_fn)
    whole = trace(composed, leaves, args=args)
    if _makes_reference(whole.computation.jaxpr):
        raise TypeError(
            "loss_fn makes a mutable array (a jax.Ref), which JAX does not support "
            "inside the solver: use `x = x.at[index].set(value)` instead"
        )
    if not has_aux:
        return whole, None
    value = trace(lambda leaves: whole(leaves)[0], leaves)
    return value, trace(lambda leaves: whole(leaves)[1], leaves)


def traced_history(history: Any, parameters: Parameters) -> bool | Traced:
    if isinstance(history, bool):
        return history
    if not callable(history):
        raise TypeError(f"history must be True, False or a function, got {history!r}")
    composed = functools.partial(_compose, parameters.merged, _unchanged, history)
    return trace(composed, parameters.leaves)


def traced_method(
    threshold: Threshold, rule: StepRule | None, layout: Layout, x: Any, s: Any
) -> Method:
    """A method that can be passed to `jit`, for a flat vector shaped like `x`."""
    operator = traced_operator(threshold, layout, x, s)
    replayed = None if rule is None else traced_rule(rule, layout, x, s)
    reads_few = operator.function is not None and lookahead.serves(layout)
    return Method(operator, replayed, layout, reach(rule) if reads_few else None)


def for_ranks_up_to(method: Method, levels: Any) -> Method:
    """The method, spared full decompositions if a step reads few singular values."""
    layout, operator = method.layout, method.threshold
    reads = (
        1
        if method.rule and method.rule.formula is classic().formula
        else reach(method.rule)
    )
    is_known = not (
        reads is None or checks.is_traced(reads) or checks.is_traced(levels)
    )
    if not (isinstance(layout.units, Spectrum) and is_known):
        return method
    if not isinstance(operator, Operator) or operator.function is None:
        return method
    units = layout.units.up_to(int(reads * np.max(levels)))
    return dataclasses.replace(method, layout=dataclasses.replace(layout, units=units))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Operator:
    """A thresholding operator as a pytree.

    A built-in operator is held as `function`, with its bound `keywords`. A user's
    operator is traced once for each length of vector that the structure passes to it.
    """

    traces: tuple[Traced, ...]
    keywords: dict[str, Any]
    function: Threshold | None = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Array, s: Array) -> Array:
        if self.function is not None:
            return self.function(x, s, **self.keywords)
        return next(each for each in self.traces if each.takes(x, s))(x, s)


def traced_operator(threshold: Threshold, layout: Layout, x: Any, s: Any) -> Operator:
    """Trace an operator. If it fails on a traced s, retry with a Python integer."""
    if is_ours(threshold):
        return Operator((), {}, threshold)
    if isinstance(threshold, functools.partial) and is_ours(threshold.func):
        keywords = dict(threshold.keywords)
        if keywords.pop("structure", None) is not None:
            raise TypeError(
                "threshold must not bind a structure: pass that as structure=, so that "
                "the step size heeds it too"
            )
        # Tracing checks the keywords while they are still concrete.
        trace(threshold, jax.ShapeDtypeStruct((1,), x.dtype), _outline(0))
        keywords = {k: checks.finite(k, v) for k, v in keywords.items()}
        return Operator((), keywords, threshold.func)

    def with_known_level(values: Array, _: Array) -> Array:
        return threshold(values, min(int(s), values.size))

    def traced(example: tuple[Any, Any]) -> Traced:
        try:
            return trace(threshold, *example)
        except (TypeError, ValueError, IndexError):
            if not isinstance(s, np.integer):
                raise
        return trace(with_known_level, *example)

    examples = _operator_inputs.eval_shape(layout, x, _outline(s))
    return Operator(tuple(map(traced, examples)), {}, None)


def traced_rule(rule: StepRule, layout: Layout, x: Any, s: Any) -> StepRule:
    """A rule whose formula is jsp's own. A user's functions become traced settings.

    Such a rule's state is the tuple of the leaves of the user's, which any checkpoint
    can hold.
    """
    if is_ours(rule.formula) and rule.formula not in (_replayed, _replayed_update):
        return rule

    def init(theta: Array, *parts: Any) -> PyTree:
        return _as_numbers(first_state(StepRule(*parts), theta))

    def update(leaves: Any, at: Any, layout: Layout, *parts: Any) -> Any:
        own, here = StepRule(*parts), point(layout, *at)
        firsts, structure = jax.tree.flatten(first_state(own, here.theta))
        leaves = [
            jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(first))
            if checks.is_key(first)
            else leaf
            for leaf, first in zip(leaves, firsts, strict=True)
        ]
        size, state = advanced(own, here, jax.tree.unflatten(structure, leaves))
        return size, _as_numbers(state)

    gap, count = (jax.ShapeDtypeStruct((), dtype) for dtype in (x.dtype, np.int32))
    at, parts = (
        (gap, x, _outline(s), count, x),
        (rule.formula, rule.settings, rule.init),
    )
    if rule.init is None:
        return StepRule(_replayed, (trace(update, (), at, args=(layout, *parts)),))
    first = trace(init, x, args=parts)
    leaves = _replayed_init.eval_shape(x, None, first)
    later = trace(update, leaves, at, args=(layout, *parts))
    return StepRule(_replayed_update, (later, first), _replayed_init)


def _as_numbers(state: PyTree) -> tuple[Array, ...]:
    leaves = jax.tree.leaves(state)
    return tuple(jax.random.key_data(a) if checks.is_key(a) else a for a in leaves)


def _replayed(point: Point, update: Traced) -> Array:
    return _replayed_update(point, (), update)[0]


def _replayed_update(point: Point, leaves: Any, update: Traced, *_: Any) -> Any:
    gap, count = (
        jnp.asarray(point.gap, point.grad.dtype),
        jnp.asarray(point.count, jnp.int32),
    )
    return update(leaves, (gap, point.grad, point.s, count, point.theta))


@jax.jit
def _replayed_init(theta: Array, _: Any, init: Traced) -> tuple[Array, ...]:
    return init(theta)


@jax.jit
def _operator_inputs(layout: Layout, x: Array, s: Array) -> list[tuple[Array, Array]]:
    """Examples of the arguments with which `layout` calls an operator."""
    seen = {}

    def note(values: Array, level: Array) -> Array:
        seen[values.shape] = values.dtype, level.dtype
        return values

    layout.threshold(note, x, s)
    return [(jnp.zeros(shape, a), jnp.zeros((), b)) for shape, (a, b) in seen.items()]


def _outline(s: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(s), np.int32)


def _compose(before: Any, after: Any, function: Any, leaves: Any, *args: Any) -> Any:
    """Bind this by `functools.partial`, so that `function`'s arrays are traced."""
    return after(function(before(leaves), *args))


def _makes_reference(closed: Any) -> bool:
    return any(
        any(jaxprs.is_reference(variable.aval) for variable in equation.outvars)
        or any(map(_makes_reference, jaxprs.inner_jaxprs(equation)))
        for equation in jaxprs.opened(closed)[0].eqns
        if equation.effects
    )


def _unchanged(result: PyTree) -> PyTree:
    return result


def _as_scalar(value: Any) -> Array:
    if jnp.isscalar(value) and jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return jnp.asarray(value)
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    hint = ": for a pair (value, aux), pass has_aux=True" if is_pair else ""
    raise ValueError(f"loss_fn must return a real scalar, got {_shapes(value)}{hint}")


def _as_pair(result: Any) -> tuple[Array, PyTree]:
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise ValueError(
            "with has_aux=True, loss_fn must return a pair (value, aux), got "
            f"{_shapes(result)}"
        )
    return _as_scalar(result[0]), result[1]


def _shapes(result: PyTree) -> str:
    dtype = getattr(result, "dtype", None)
    shapes = f"shape {jax.tree.map(np.shape, result)}"
    return shapes if dtype is None else f"{shapes} and dtype {dtype}"
