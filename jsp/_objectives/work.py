"""The cost of a function, read from its program."""

import math
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from jsp._objectives.equations import names, shape_of
from jsp._tracing.jaxprs import inner_jaxprs, opened

# These primitives only move entries, and XLA fuses them into their consumers.
_FREE = names(
    "broadcast_in_dim convert_element_type copy iota reshape slice squeeze transpose"
)
_FACTORISATIONS = names("cholesky eig eigh lu qr schur svd triangular_solve")
_UNPREDICTABLE = re.compile("callback|ffi_call|while")
_BATCHED_SPEED = 8  # A matrix multiplies vectors this much faster in a batch.
_TURNS = 10  # A loop whose length depends on the data is assumed to run this often.


def work_of(function: Callable[..., Any], *examples: Any, batched: bool = False) -> int:
    """Roughly the multiplications in one evaluation, alone or as part of a batch."""
    jaxpr = jax.make_jaxpr(function)(*examples).jaxpr
    return max(_work(jaxpr, _BATCHED_SPEED if batched else 1), 1)


def is_predictable(function: Callable[..., Any], *examples: Any) -> bool:
    """Whether `function` calls nothing outside JAX and has no open-ended loop."""

    def is_known(jaxpr: Any) -> bool:
        return all(
            not _UNPREDICTABLE.search(equation.primitive.name)
            and all(map(is_known, inner_jaxprs(equation)))
            for equation in opened(jaxpr)[0].eqns
        )

    return is_known(jax.make_jaxpr(function)(*examples).jaxpr)


def _work(jaxpr: Any, speed: int) -> int:
    return sum(_work_of_equation(equation, speed) for equation in opened(jaxpr)[0].eqns)


def _work_of_equation(equation: core.JaxprEqn, speed: int) -> int:
    name, params = equation.primitive.name, equation.params
    if inner := [_work(program, speed) for program in inner_jaxprs(equation)]:
        if name == "scan":
            return params["length"] * sum(inner)
        if name == "while":
            return _TURNS * sum(inner)
        if not name.startswith("scatter"):  # A scatter's body only adds two numbers.
            return max(inner)
    shapes = [shape_of(variable) for variable in equation.invars]
    result = sum(math.prod(shape_of(variable)) for variable in equation.outvars)
    largest = max([result, *map(math.prod, shapes)])
    if name in _FREE:
        return 0
    if name == "dot_general":
        contracted = params["dimension_numbers"][0][0]
        return result * math.prod(shapes[0][axis] for axis in contracted) // speed
    if name == "conv_general_dilated":
        channels = shapes[1][params["dimension_numbers"].rhs_spec[0]]
        return result * math.prod(shapes[1]) // max(channels, 1)
    if name in ("fft", "sort"):  # Complex butterflies and comparisons cost about 4.
        length = params.get("fft_lengths") or [shapes[0][params["dimension"]]]
        return 4 * largest * int(math.prod(length)).bit_length()
    if name in _FACTORISATIONS:
        return largest * min(shapes[0][-2:])
    return result if name in ("gather", "dynamic_slice") else largest
