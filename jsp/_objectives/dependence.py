"""What a gradient's program proves about the Hessian: constant, diagonal, in blocks.

An operation that is not known here proves nothing, so a wrong guess costs only time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jsp._objectives.equations import CALLS, moved, names, shape_of
from jsp._tracing.jaxprs import inner_jaxprs, opened

_ELEMENTWISE = names(
    "abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e "
    "cbrt ceil clamp convert_element_type cos cosh digamma div eq erf erf_inv erfc "
    "exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt "
    "max min mul ne neg not one_minus_square or polygamma pow rem round rsqrt "
    "select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor"
)
_REDUCTIONS = names("reduce_sum reduce_max reduce_min reduce_prod")
_LINEAR = names(
    "add add_any broadcast_in_dim complex concatenate conj copy cumsum fft imag neg "
    "pad real reduce_sum reduce_window_sum reshape rev slice split squeeze stack sub "
    "tile transpose unstack"
)


_NO_LABEL = -1


class Form(NamedTuple):
    """How a function's first result depends on its first argument, of that shape."""

    affine: bool  # Every result is affine in all the arguments.
    by_entry: bool  # Each entry depends only on the same entry of the argument.
    by_column: bool  # Each entry depends only on entries with the same last index.


class _Dependence(NamedTuple):
    affine: bool
    on_first: bool
    # The first argument's entries are labelled. This array holds the label on which
    # each entry depends, and is None if an entry may depend on several.
    labels: np.ndarray | None


def form_of(function: Callable[..., Any], *examples: jax.ShapeDtypeStruct) -> Form:
    jaxpr, shape = jax.make_jaxpr(function)(*examples).jaxpr, examples[0].shape
    others = [_Dependence(True, False, None)] * (len(examples) - 1)

    def follow(labels: np.ndarray) -> tuple[bool, bool]:
        results = _follow(jaxpr, [_Dependence(True, True, labels), *others])
        affine = all(result.affine for result in results if result)
        if not (results[0] and results[0].on_first):
            return affine, True
        return affine, _merged(results[0].labels, labels) is not None

    affine, by_entry = follow(np.arange(examples[0].size).reshape(shape))
    columns = np.broadcast_to(np.arange(shape[-1]), shape)
    by_column = by_entry or (examples[0].size > shape[-1] and follow(columns)[1])
    return Form(affine, by_entry, by_column)


def _merged(labels: np.ndarray | None, others: np.ndarray) -> np.ndarray | None:
    """The labels of two operands combined, or None if an entry would get two."""
    if labels is None or labels is others:
        return labels
    agree = (labels == others) | (labels == _NO_LABEL) | (others == _NO_LABEL)
    return np.asarray(np.maximum(labels, others)) if agree.all() else None


def _padded(labels: np.ndarray, config: Sequence[Sequence[int]]) -> np.ndarray | None:
    """The gradient of a slice is padded with entries that depend on nothing."""
    if not config or any(min(low, high) < 0 or inner for low, high, inner in config):
        return None
    return np.pad(labels, [ends[:2] for ends in config], constant_values=_NO_LABEL)


def _follow(
    jaxpr: core.Jaxpr, arguments: Sequence[_Dependence | None]
) -> list[_Dependence | None]:
    """The results' dependences, from the arguments'. None marks a constant."""
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(variables: Sequence[Any]) -> list[_Dependence | None]:
        return [
            None if isinstance(v, core.Literal) else known.get(v) for v in variables
        ]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        varying = [operand for operand in operands if operand]
        if not varying:
            continue
        inner = next((opened(each)[0] for each in inner_jaxprs(equation)), None)
        is_call = equation.primitive.name in CALLS
        if is_call and inner is not None and len(inner.invars) == len(operands):
            results = _follow(inner, operands)
        else:
            affine = all(v.affine for v in varying) and _is_linear(equation, operands)
            labels = [v.labels for v in varying if v.on_first]
            result = _Dependence(affine, bool(labels), _labels(equation, labels))
            results = [result] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _is_linear(equation: core.JaxprEqn, operands: Sequence[Any]) -> bool:
    varies = [operand is not None for operand in operands]
    match equation.primitive.name:
        case "mul" | "dot_general" | "conv_general_dilated":
            return not all(varies)
        case "div" | "gather" | "dynamic_slice":
            return not any(varies[1:])
        case "scatter" | "scatter-add":
            return not varies[1]
        case "dynamic_update_slice":
            return not any(varies[2:])
        case "select_n":
            return not varies[0]
        case "integer_pow":
            return equation.params["y"] in (0, 1)
        case "convert_element_type":
            dtype = equation.params["new_dtype"]  # A narrower type rounds too much.
            return jnp.issubdtype(dtype, jnp.inexact) and dtype.itemsize >= 4
    return equation.primitive.name in _LINEAR


def _only_multiplies(equation: core.JaxprEqn) -> bool:
    """Whether a product is elementwise, as the gradient of `r @ r` is."""
    contracted, batched = equation.params["dimension_numbers"]
    every = tuple(range(len(shape_of(equation.outvars[0]))))
    scales = not all(map(shape_of, equation.invars))
    return not contracted[0] and (scales or all(tuple(b) == every for b in batched))


def _labels(equation: core.JaxprEqn, operands: list[Any]) -> np.ndarray | None:
    if not operands or any(labels is None for labels in operands):
        return None
    name, first = equation.primitive.name, operands[0]
    if name in _ELEMENTWISE or (name == "dot_general" and _only_multiplies(equation)):
        shape = shape_of(equation.outvars[0])
        first, *rest = (
            a if a.shape == shape else np.broadcast_to(a, shape) for a in operands
        )
        return functools.reduce(_merged, rest, first)
    is_whole = len(operands) == 1 and first.shape == shape_of(equation.invars[0])
    if name == "pad" and is_whole:
        return _padded(first, equation.params["padding_config"])
    if name in _REDUCTIONS and first.size:
        axes = tuple(equation.params["axes"])
        least = np.asarray(first.min(axis=axes))
        return least if np.array_equal(least, first.max(axis=axes)) else None
    return moved(equation, first)
