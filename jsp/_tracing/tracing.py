"""Tracing a user's function, so that it is identified by what it computes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jsp._tracing import jax_internals, jaxprs
from jsp._tracing.keys import is_hashable
from jsp._tracing.lifting import Computation, lift
from jsp._tracing.skeletons import Skeleton, split
from jsp._utils import checks, snapshots
from jsp._utils.trees import PyTree

_ARRAYS = (jax.Array, np.ndarray, np.number)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function as a pytree: its data are leaves, and its computation is static.

    The function takes arguments of the shapes and dtypes for which it was traced.
    """

    constants: tuple[Any, ...]
    computation: Computation = dataclasses.field(metadata={"static": True})
    result: Skeleton = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.result.fill(self.arrays(*arguments))

    def arrays(self, *arguments: PyTree) -> list[Any]:
        """The arrays in the result, which `self.result.fill` makes whole."""
        inputs = jax.tree.leaves(arguments)
        if not self.takes(*inputs):
            raise TypeError(
                f"a function traced for {self._input_types()} was called with "
                f"{[jax.typeof(value) for value in inputs]}"
            )
        return self.computation(self.constants, inputs)

    def takes(self, *arguments: PyTree) -> bool:
        given = map(jax.typeof, jax.tree.leaves(arguments))
        expected = [(aval.shape, aval.dtype) for aval in self._input_types()]
        return expected == [(aval.shape, aval.dtype) for aval in given]

    def _input_types(self) -> list[Any]:
        return [v.aval for v in self.computation.jaxpr.invars[len(self.constants) :]]


def trace(
    function: Callable[..., PyTree], *examples: PyTree, args: tuple[Any, ...] = ()
) -> Traced:
    """Trace `function(*examples, *args)` as it is now, at full matmul precision.

    Only the shapes and dtypes of `examples` count. The arrays and numbers in `args`
    become constants, like the values that the function closes over.
    """
    own, callee = split(_as_pytree(function), lambda leaf: isinstance(leaf, _ARRAYS))
    given, arguments = split(_checked(args), _is_traceable)
    values = [checks.auto_sharded("args", _unmasked(value)) for value in (*own, *given)]
    found: dict[str, Any] = {}

    def with_data(*tracers: Any) -> None:
        def call(*inputs: PyTree) -> list[Any]:
            rest = arguments.fill(tracers[len(own) :])
            result = callee.fill(tracers[: len(own)])(*inputs, *rest)
            outputs, found["result"] = split(result, _is_output)
            return outputs

        # Lifting needs live `tracers`, since derivative rules may close over them.
        found["computation"], constants = lift(jax.make_jaxpr(call)(*examples))
        value_of = dict(zip(map(id, tracers), values, strict=True))
        found["constants"] = [value_of.get(id(each), each) for each in constants]

    chosen = getattr(jax.config, "jax_default_matmul_precision", None)
    # Both functions are new, so JAX has no earlier trace of them to return.
    with jax.default_matmul_precision(chosen or "highest"):
        if values:
            jax.make_jaxpr(with_data)(*map(_outline, values))
        else:
            with_data()
    computation = found["computation"]
    originals = jax_internals.originals(found.pop("constants"))
    pairs = zip(originals, computation.jaxpr.invars, strict=False)
    constants = tuple(_kept(value, variable.aval.dtype) for value, variable in pairs)
    return Traced(constants, computation, found["result"])


def _as_pytree(function: Any) -> Any:
    """`function` with the arrays that a `functools.partial` binds as its leaves."""
    function = jax_internals.without_jit(function)
    if type(function) is functools.partial:
        parts = map(_as_pytree, (function.func, *function.args))
        return jax.tree_util.Partial(_call, function.keywords, *parts)
    return function


def _call(keywords: dict[str, Any], function: Any, /, *args: Any, **more: Any) -> Any:
    return function(*args, **keywords | more)


def _checked(args: tuple[Any, ...]) -> tuple[Any, ...]:
    if not isinstance(args, tuple):
        kind = type(args).__name__
        raise TypeError(f"args must be a tuple, such as (X, y) or (data,), got {kind}")
    for leaf in jax.tree.leaves(args):
        jaxprs.refuse_reference(getattr(leaf, "aval", None))
        if hasattr(leaf, "shape") and not (_is_traceable(leaf) or is_hashable(leaf)):
            raise TypeError(
                f"args holds a {type(leaf).__name__}, which cannot be traced: pass "
                "NumPy or JAX arrays, or a BCOO for a sparse matrix"
            )
    return args


def _is_traceable(leaf: Any) -> bool:
    """Strings, flags and other objects are left for the function to branch on."""
    return isinstance(leaf, (*_ARRAYS, float, complex)) or type(leaf) is int


def _is_output(leaf: Any) -> bool:
    return _is_traceable(leaf) or isinstance(leaf, bool | np.bool_)


def _unmasked(value: Any) -> Any:
    return checks.as_stored(value, "args") if isinstance(value, np.ndarray) else value


def _outline(value: Any) -> Any:
    """An array's shape and dtype. Given the array itself, JAX would convert it."""
    if not isinstance(value, np.ndarray):
        return value
    dtype = jax.dtypes.canonicalize_dtype(value.dtype.newbyteorder("="))
    return jax.ShapeDtypeStruct(value.shape, dtype)


def _kept(value: Any, dtype: np.dtype) -> Any:
    """A constant in a form that no later write can change."""
    if isinstance(value, np.ndarray) and value.ndim:
        return snapshots.snapshot(value, dtype, name="an array in the loss")
    if not isinstance(value, np.ndarray | np.generic | int | float | complex):
        return value
    with np.errstate(over="ignore"):
        return np.array(value, dtype)[()]
