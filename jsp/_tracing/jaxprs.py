"""Reading traced programs, in the forms that the supported versions of JAX give."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core

from jsp._tracing.jax_internals import is_reference


def bind(equation: core.JaxprEqn, values: Sequence[Any]) -> list[Any]:
    """The outputs of one equation on `values`."""
    primitive = equation.primitive
    prepared: Any = primitive.get_bind_params(equation.params)
    functions, params = prepared if isinstance(prepared, tuple) else ((), prepared)
    with equation.ctx.manager:
        result = primitive.bind(*functions, *values, **params)
    return list(result) if primitive.multiple_results else [result]


def is_jaxpr(item: Any) -> bool:
    return isinstance(item, core.Jaxpr | core.ClosedJaxpr)


def opened(jaxpr: Any) -> tuple[core.Jaxpr, Sequence[Any]]:
    """A closed or an open program, as the open one and its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def inner_jaxprs(equation: core.JaxprEqn) -> Iterator[Any]:
    for parameter in equation.params.values():
        items = parameter if isinstance(parameter, tuple | list) else (parameter,)
        yield from filter(is_jaxpr, items)


def floats(closed: Any) -> Iterator[Any]:
    """The floats that are written into a program, or into any that it calls."""
    jaxpr, consts = opened(closed)
    atoms = [*jaxpr.outvars, *(atom for each in jaxpr.eqns for atom in each.invars)]
    literals = (atom.val for atom in atoms if isinstance(atom, core.Literal))
    yield from filter(is_inexact, (*consts, *literals))
    for equation in jaxpr.eqns:
        for inner in inner_jaxprs(equation):
            yield from floats(inner)


def refuse_reference(aval: Any) -> None:
    if is_reference(aval):
        raise TypeError(
            "the function uses a mutable array (a jax.Ref) from outside itself, which "
            "jsp cannot trace: read it first, as in `value = ref[...]`, and use that"
        )


def is_inexact(item: Any) -> bool:
    return jnp.issubdtype(getattr(item, "dtype", type(item)), jnp.inexact)


def live_equations(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    """The equations that lead to an output or have an effect."""
    needed = {id(variable) for variable in jaxpr.outvars}
    live = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(id(out) in needed for out in equation.outvars):
            live.append(equation)
            needed.update(map(id, equation.invars))
    return live[::-1]
