"""Reading traced programs, in the forms that the supported versions of JAX give."""

import functools
import itertools
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

PACKAGE = Path(__file__).parents[1]
_JSP, _JAX = (f"{folder}{os.sep}" for folder in (PACKAGE, Path(jax.__file__).parent))
# The derivative rules in these files read nothing but their arguments. Elsewhere, as in
# `custom_root`, even JAX's own rules call functions of the user's.
_CLOSED_RULES = (
    *(os.path.join(_JAX, "_src", part) for part in ("nn", "numpy")),
    os.path.join(_JAX, "_src", "scipy", "special.py"),
    os.path.join(_JAX, "_src", "lax", "other.py"),
    os.path.join(_JSP, "_utils"),
)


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
        items = parameter if isinstance(parameter, tuple) else (parameter,)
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


def is_reference(aval: Any) -> bool:
    return hasattr(aval, "inner_aval")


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


def scan_counts(equation: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constant, and how many are carried."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constant, carried, _ = params["ft_in"].update(equation.invars).unpack()
    return len(list(constant)), len(list(carried))


def origin(traced: Any) -> tuple[str, str]:
    """The name and the place of the Python function that was traced."""
    info = getattr(getattr(traced, "jaxpr", traced), "debug_info", None)
    name, _, place = (getattr(info, "func_src_info", None) or "").partition(" at ")
    return name, place


def is_written_by_library(traced: Any) -> bool:
    return origin(traced)[1].startswith((_JSP, _JAX))


@functools.lru_cache(maxsize=1024)
def is_from_jax(primitive: core.Primitive) -> bool:
    """Whether JAX defines this primitive. Only then does its name identify it."""
    loaded = (m for name, m in sys.modules.copy().items() if name.startswith("jax."))
    modules = itertools.chain([jax.lax], loaded)  # Most are found in the first.
    return any(id(primitive) in map(id, vars(m).copy().values()) for m in modules)


def has_open_rule(equation: core.JaxprEqn) -> bool:
    """Whether a custom derivative may read more than the call's own operands."""
    if equation.primitive.name != "custom_jvp_call":
        return equation.primitive.name == "custom_vjp_call"
    if origin(equation.params.get("jvp_jaxpr_fun"))[1].startswith(_CLOSED_RULES):
        return False
    # JAX gives `relu` its rule by `defjvps`, which hides where the rule was written.
    primal = opened(equation.params["call_jaxpr"])[0]
    name, place = origin(primal)
    wraps_it = any(inner.primitive is equation.primitive for inner in primal.eqns)
    return wraps_it or not (name == "relu" and place.startswith(_CLOSED_RULES))
