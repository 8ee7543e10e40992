"""Describing the static parts of a program in words that hold in any process."""

import dataclasses
import dis
import enum
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.sharding import Mesh, Sharding

from jsp._compile import jaxprs

_PLAIN = (type(None), int, float, complex, str, bytes, np.generic, np.dtype, slice)
_VERSIONED = ("builtins", "collections", "jax", "jaxlib", "jsp", "ml_dtypes", "numpy")


class Key(NamedTuple):
    """Equal for equal programs. Without `local` objects, also between processes."""

    digest: str
    local: tuple[Hashable, ...]


class Held:
    """Any object as a key: by value where it is hashable, and else by identity."""

    def __init__(self, item: Any) -> None:
        self.item = item
        self._key = (type(item), item) if is_hashable(item) else id(item)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Held) and self._key == other._key


def is_hashable(item: Any) -> bool:
    try:
        hash(item)
    except TypeError:
        return False
    return True


def is_ours(function: Any) -> bool:
    """Whether jsp's source says all that `function` does."""
    return (
        isinstance(function, types.FunctionType)
        and jaxprs.in_jsp(function.__code__.co_filename)
        and not function.__closure__
    )


class Description:
    """Collects words for what can be told in words, and holds on to the rest."""

    def __init__(self) -> None:
        self.words: list[str] = []
        self._local: list[Hashable] = []
        self._entered: set[int] = set()

    def key(self) -> Key:
        digest = hashlib.sha256("\0".join(self.words).encode(errors="replace"))
        return Key(digest.hexdigest(), tuple(self._local))

    def hold(self, item: Any) -> None:
        self.words.append("<local>")
        self._local.append(Held(item))

    def add(self, *items: Any) -> None:
        for item in items:
            self._add(item)

    def _add(self, item: Any) -> None:
        if isinstance(item, _PLAIN) or (
            isinstance(item, enum.Enum) and _is_versioned(type(item))
        ):
            self.words.append(repr(item))
        elif isinstance(item, Key):
            self.words.append(item.digest)
            self._local.extend(item.local)
        elif isinstance(item, tuple | list):
            self.add(type(item), len(item), *item)
        elif isinstance(item, dict):
            self.add(dict, list(item.items()))
        elif isinstance(item, type) and _is_versioned(item):
            self.words.append(f"{item.__module__}.{item.__qualname__}")
        elif jaxprs.is_jaxpr(item):
            self.add(_jaxpr_key(item))
        elif isinstance(item, jax.tree_util.PyTreeDef):
            self.add(item.node_data(), item.children())
        elif isinstance(item, Held):
            self.add(item.item)
        elif isinstance(item, types.FunctionType):
            self._add_function(item)
        elif type(item) is functools.partial:
            self.add(item.func, list(item.keywords))
            self._add_captured(item.func, *item.args, *item.keywords.values())
        elif _is_versioned(type(item)):
            self._add_library_object(item)
        else:
            self.hold(item)

    def _add_library_object(self, item: Any) -> None:
        if dataclasses.is_dataclass(item):
            fields = (f.name for f in dataclasses.fields(item) if f.compare)
            self.add(type(item), *(getattr(item, name) for name in fields))
        elif _has_full_repr(item):
            self.words.append(repr(item))
        else:
            self.hold(item)

    def _add_function(self, function: types.FunctionType) -> None:
        """By its code and what it captures, since each trace makes callbacks anew."""
        code = function.__code__
        self.add(function.__module__, code.co_qualname, code.co_firstlineno)
        if id(function) in self._entered:
            return
        self._entered.add(id(function))
        if not jaxprs.in_library(code.co_filename):
            self.hold(code)
            self.hold(function.__globals__)
        cells = function.__closure__ or ()
        if any(step.opname == "STORE_DEREF" for step in dis.get_instructions(code)):
            captured = list(cells)
        else:
            captured = [_contents(cell) for cell in cells]
        defaults = function.__defaults__ or (), function.__kwdefaults__ or {}
        self._add_captured(function, *captured, *defaults[0], *defaults[1].values())
        self._entered.remove(id(function))

    def _add_captured(self, function: Any, *items: Any) -> None:
        """A user's function may write to what it captures, so equal is not enough."""
        file = getattr(getattr(function, "__code__", None), "co_filename", "")
        for item in items:
            if jaxprs.in_library(file) or is_hashable(item):
                self.add(item)
            else:
                self.hold(item)

    def add_call(self, equation: core.JaxprEqn) -> None:
        """An equation's operation and settings, with any inner program as it stands."""
        name, params = equation.primitive.name, equation.params
        self.words += name, repr(equation.ctx)
        if name == "custom_jvp_call" and not jaxprs.has_open_rule(equation):
            self.add(params["call_jaxpr"], jaxprs.origin(params["jvp_jaxpr_fun"])[0])
        elif name == "custom_vmap_call":  # Its rule is another way to the same result.
            self.add(params["call"])
        else:
            self.add(*params, *params.values())

    def add_value(self, value: Any) -> None:
        """Data that stays inside the program, which is then never stored."""
        if isinstance(value, np.ndarray) and value.ndim:
            self.hold(hashlib.sha256(value.tobytes()).digest())
        elif isinstance(value, jax.Array) and (
            value.ndim or isinstance(value, jax.core.Tracer)
        ):
            self.hold(value)
        else:
            self.words.append(np.asarray(value).tobytes().hex())


# JAX takes far longer to print a type than to hash it.
@functools.lru_cache(maxsize=4096)
def type_word(aval: Any) -> str:
    mesh = getattr(getattr(aval, "sharding", None), "mesh", None)
    return str(aval) if mesh is None or mesh.empty else f"{aval}{aval.sharding}"


_JAXPR_KEYS: weakref.WeakKeyDictionary[Any, Key] = weakref.WeakKeyDictionary()


def _jaxpr_key(closed: Any) -> Key:
    if closed in _JAXPR_KEYS:
        return _JAXPR_KEYS[closed]
    (jaxpr, consts), description = jaxprs.opened(closed), Description()
    numbers: dict[int, int] = {}

    def name(*variables: Any) -> None:
        for variable in variables:
            if isinstance(variable, core.Literal):
                description.add_value(variable.val)
            number = numbers.setdefault(id(variable), len(numbers))
            description.words.append(f"{number}:{type_word(variable.aval)}")
        description.words.append(";")

    for value in consts:
        description.add_value(value)
    name(*jaxpr.constvars, *jaxpr.invars)
    for equation in jaxpr.eqns:
        description.add_call(equation)
        name(*equation.invars, *equation.outvars)
    name(*jaxpr.outvars)
    key = description.key()
    if not key.local:
        _JAXPR_KEYS[closed] = key
    return key


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return cell


def _is_versioned(kind: type) -> bool:
    """Whether the environment's key, with its versions, covers this type's code."""
    return kind.__module__.partition(".")[0] in _VERSIONED


def _has_full_repr(item: Any) -> bool:
    """Whether `item` is one of JAX's settings that prints all that it holds."""
    mesh = getattr(item, "mesh", item)
    if isinstance(mesh, Mesh | Sharding):  # Any devices belong to this process.
        return isinstance(mesh, Mesh) and mesh.empty
    from_jax = type(item).__module__.startswith("jax")
    if not from_jax or callable(item) or isinstance(item, jax.Array):
        return False
    return " 0x" not in repr(item)
