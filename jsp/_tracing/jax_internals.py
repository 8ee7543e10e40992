"""All that jsp assumes about JAX beyond its public interface.

`tests/tracing/test_jax_internals.py` checks each assumption on the installed JAX.
"""

import functools
import gc
import os
import re
import weakref
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

_JSP = f"{Path(__file__).parents[1]}{os.sep}"
_JAX = f"{Path(jax.__file__).parent}{os.sep}"
# The derivative rules in these files read nothing but their arguments. Elsewhere, as in
# `custom_root`, even JAX's own rules call functions of the user's.
_CLOSED_RULES = (
    *(os.path.join(_JAX, "_src", part) for part in ("nn", "numpy")),
    os.path.join(_JAX, "_src", "scipy", "special.py"),
    os.path.join(_JAX, "_src", "lax", "other.py"),
    os.path.join(_JSP, "_utils"),
)
_JITTED = type(jax.jit(abs))
_LAPACK_CALL = re.compile(r"lapack_[sd](potrf|trsm|getrf|gesdd|syevd|geqrf|orgqr)_ffi")
_OBJECT_FILES = (b"\x7fELF\x02", b"\xcf\xfa\xed\xfe")  # The first bytes of ELF, Mach-O.


def originals(constants: list[Any]) -> list[Any]:
    """`constants`, with each of JAX's float32 copies replaced by its original.

    Otherwise a refilled array would be solved with its old numbers: from version 0.10,
    JAX reuses its copy of a NumPy array for as long as any jaxpr holds the copy. Its
    table of copies holds weak references that share one callback, so the garbage
    collector can lead from any copy to all the arrays in the table.
    """
    copies = list(filter(_may_be_copy, constants))
    callbacks = {ref.__callback__ for c in copies for ref in weakref.getweakrefs(c)}
    shapes = {copy.shape for copy in copies}
    watched = (array for each in callbacks if each for array in _watched_by(each))
    candidates = [array for array in watched if array.shape in shapes]
    if not candidates:
        return constants
    # Tracing a candidate shows which copy JAX holds for it.
    closed = jax.make_jaxpr(lambda: candidates)()
    value_of = dict(zip(map(id, closed.jaxpr.constvars), closed.consts, strict=True))
    held = (getattr(v, "val", value_of.get(id(v))) for v in closed.jaxpr.outvars)
    original_of = dict(zip(map(id, held), candidates, strict=True))
    return [original_of.get(id(constant), constant) for constant in constants]


def _may_be_copy(value: Any) -> bool:
    """JAX wraps each NumPy array in a view. A base that JAX watches is an original."""
    is_wrapped = isinstance(value, np.ndarray) and _is_from_jax(value)
    return is_wrapped and not weakref.getweakrefcount(value.base)


def _watched_by(callback: Any) -> list[np.ndarray]:
    # After `gc.freeze()` the table cannot be found, but its new references can.
    found = gc.get_referents(*_tables(callback)) or gc.get_referrers(callback)
    targets = (ref() for ref in found if type(ref) is weakref.ref)
    return [a for a in targets if isinstance(a, np.ndarray) and not _is_from_jax(a)]


@functools.lru_cache(maxsize=8)
def _tables(callback: Any) -> list[Any]:
    return list(filter(_is_from_jax, gc.get_referrers(callback)))


def _is_from_jax(item: Any) -> bool:
    return type(item).__module__.startswith(("jax.", "jaxlib."))


def without_jit(function: Any) -> Any:
    """The function inside any `jit`, whose first trace would have stale globals."""
    while isinstance(function, _JITTED) and hasattr(function, "__wrapped__"):
        function = function.__wrapped__
    return function


def origin(traced: Any) -> tuple[str, str]:
    """The name and the file of the function behind a jaxpr or a derivative rule."""
    info = getattr(getattr(traced, "jaxpr", traced), "debug_info", None)
    name, _, place = (getattr(info, "func_src_info", None) or "").partition(" at ")
    return name, place


def is_written_by_library(traced: Any) -> bool:
    """Whether JAX or jsp wrote a jaxpr, which can then be kept whole, for speed.

    A user's jaxpr must be rebuilt, or its floats would reach the disk.
    """
    return origin(traced)[1].startswith((_JSP, _JAX))


def has_open_rule(equation: core.JaxprEqn) -> bool:
    """Whether a custom derivative may read more than the call's own operands.

    An open rule must be traced at each call, or its gradients would use old data.
    Tracing JAX's own rules too would slow every warm call that uses `softplus`.
    """
    if equation.primitive.name != "custom_jvp_call":
        return equation.primitive.name == "custom_vjp_call"
    if origin(equation.params.get("jvp_jaxpr_fun"))[1].startswith(_CLOSED_RULES):
        return False
    # JAX gives `relu` its rule by `defjvps`, which hides where the rule was written.
    primal = equation.params["call_jaxpr"]
    name, place = origin(primal)
    wraps_it = any(inner.primitive is equation.primitive for inner in primal.eqns)
    return wraps_it or not (name == "relu" and place.startswith(_CLOSED_RULES))


def batching_rule_captures(equation: core.JaxprEqn) -> bool:
    """Whether a `custom_vmap` call closes over data, which its rule would keep."""
    return bool(equation.params["in_tree"].children()[0].num_leaves)


def is_about_closure(error: Exception) -> bool:
    """Whether a `custom_vjp` refused to differentiate a value that it closed over.

    To retry without that operand after any other error would bypass the user's rule.
    """
    return type(error).__name__ == "CustomVJPException"


def scan_counts(equation: core.JaxprEqn) -> tuple[int, int]:
    """A scan's numbers of constant and carried operands, which a replay must keep."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constant, carried, _ = params["ft_in"].update(equation.invars).unpack()
    return len(list(constant)), len(list(carried))


def is_reference(aval: Any) -> bool:
    """Whether a type is a mutable array's, which must not be lifted as a constant."""
    return hasattr(aval, "inner_aval")


def is_safe_to_load(custom_call: str) -> bool:
    """Whether `find_lapack` sets this call up. Any other may crash a later process."""
    return bool(_LAPACK_CALL.fullmatch(custom_call))


@functools.cache
def find_lapack() -> None:
    """Make JAX look up LAPACK's routines, as it does on first lowering any of them."""
    matrix = jax.ShapeDtypeStruct((1, 1), np.float32)
    cholesky = jax.jit(lambda a: jax.lax.linalg.cholesky(a, symmetrize_input=False))
    cholesky.trace(matrix).lower(lowering_platforms=("cpu",))


def has_machine_code(serialised: bytes) -> bool:
    """Whether a stored executable could run. One from JAX's own cache has no code."""
    return any(magic in serialised for magic in _OBJECT_FILES)
