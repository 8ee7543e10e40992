"""The key of a program: a digest of words, and the objects that words cannot name.

Numbers, strings, containers, traced programs, and the classes and functions that a
library defines by name are described in words that hold in any process. Anything else,
such as a user's callback or class, is held in the key as it is. A program whose key
holds an object is reused only for that object, and is never stored.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
import types
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.extend.core import primitives
from jax.sharding import AbstractMesh, Mesh, NamedSharding, Sharding

from jsp._tracing import jax_internals, jaxprs

# The versions of these packages are part of every stored program's key.
_VERSIONED = ("builtins", "collections", "jax", "jaxlib", "jsp", "ml_dtypes", "numpy")
_PRINTS_ITS_VALUE = (
    *(types.NoneType, int, float, complex, str, bytes, slice, enum.Enum),
    *(np.generic, np.dtype, AbstractMesh),
)


class Key(NamedTuple):
    """A program's identity, which holds between processes if `local` is empty."""

    digest: str
    local: tuple[Hashable, ...]


class Held:
    """An object as a key: by its own equality if it is hashable, else by identity."""

    def __init__(self, item: Any, *, by_identity: bool = False) -> None:
        self.item = item
        by_identity = by_identity or not is_hashable(item)
        self._key = id(item) if by_identity else (type(item), item)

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
    """Whether jsp defines `function` by name, so that its source says what it does."""
    return _package(function) == "jsp" and is_named(function)


def is_named(item: Any) -> bool:
    """Whether `item` is the object that a versioned package has under its name."""
    if not _is_versioned(item):
        return False
    found: Any = sys.modules.get(item.__module__)
    for name in getattr(item, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return found is item or item is types.NoneType


class KeyBuilder:
    """Collects the words and the held objects of one key."""

    def __init__(self) -> None:
        self.words: list[str] = []
        self._local: list[Hashable] = []

    def key(self) -> Key:
        digest = hashlib.sha256("\0".join(self.words).encode(errors="replace"))
        return Key(digest.hexdigest(), tuple(self._local))

    def hold(self, item: Any) -> None:
        # Two callbacks of a user's class may compare equal and still act differently.
        is_users = callable(item) and not _is_versioned(type(item))
        self.words.append("<local>")
        self._local.append(Held(item, by_identity=is_users))

    def add(self, *items: Any) -> None:
        for item in items:
            self._add(item)

    def _add(self, item: Any) -> None:
        if _prints_its_value(item):
            self.words.append(repr(item))
        elif isinstance(item, Key):
            self.words.append(item.digest)
            self._local.extend(item.local)
        elif isinstance(item, tuple | list):
            self.add(type(item), len(item), *item)
        elif type(item) is dict:
            self.add(dict, list(item.items()))
        elif isinstance(item, jax.core.ShapedArray):
            self.add(type_word(item), item.weak_type)
        elif jaxprs.is_jaxpr(item):
            self.add(_jaxpr_key(item))
        elif isinstance(item, jax.tree_util.PyTreeDef):
            self.add(item.node_data(), item.children())
        elif isinstance(item, Held):
            self.add(item.item)
        elif callable(item) and is_named(item):
            self.words.append(f"{item.__module__}.{item.__qualname__}")
        elif _is_versioned(type(item)) and dataclasses.is_dataclass(type(item)):
            fields = (f.name for f in dataclasses.fields(item) if f.compare)
            self.add(type(item), *(getattr(item, name) for name in fields))
        else:
            self.hold(item)

    def add_call(self, equation: core.JaxprEqn) -> None:
        """Add an operation and its settings, with any inner program as it stands."""
        name, params = equation.primitive.name, equation.params
        self.words += name, repr(equation.ctx)
        if not _is_public(equation.primitive):
            self.hold(equation.primitive)
        if name == "custom_jvp_call" and not jax_internals.has_open_rule(equation):
            rule_name, _ = jax_internals.origin(params["jvp_jaxpr_fun"])
            self.add(params["call_jaxpr"], rule_name)
        elif name == "custom_vmap_call":  # A batching rule cannot change the result.
            self.add(params["call"])
        else:
            for setting, value in params.items():
                if name == "jit" and setting in ("in_shardings", "out_shardings"):
                    value = [s if isinstance(s, Sharding) else None for s in value]
                self.add(setting, value)

    def add_value(self, value: Any) -> None:
        """Add a constant that stays inside the program. An array is never stored."""
        if not (np.ndim(value) or isinstance(value, jax.core.Tracer)):
            self.words.append(np.asarray(value).tobytes().hex())
            return
        self.hold(value)
        if isinstance(value, np.ndarray):  # The user may refill the array.
            self.words.append(hashlib.sha256(value.tobytes()).hexdigest())


# JAX takes far longer to print a type than to hash it.
@functools.lru_cache(maxsize=4096)
def type_word(aval: Any) -> str:
    mesh = getattr(getattr(aval, "sharding", None), "mesh", None)
    return str(aval) if mesh is None or mesh.empty else f"{aval}{aval.sharding}"


_JAXPR_KEYS: weakref.WeakKeyDictionary[Any, Key] = weakref.WeakKeyDictionary()


def _jaxpr_key(closed: Any) -> Key:
    if closed in _JAXPR_KEYS:
        return _JAXPR_KEYS[closed]
    jaxpr, consts = jaxprs.opened(closed)
    builder = KeyBuilder()
    numbers: dict[int, int] = {}

    def name(*variables: Any) -> None:
        for variable in variables:
            if isinstance(variable, core.Literal):
                builder.add_value(variable.val)
            number = numbers.setdefault(id(variable), len(numbers))
            builder.words.append(f"{number}:{type_word(variable.aval)}")
        builder.words.append(";")

    for value in consts:
        builder.add_value(value)
    name(*jaxpr.constvars, *jaxpr.invars)
    for equation in jaxpr.eqns:
        builder.add_call(equation)
        name(*equation.invars, *equation.outvars)
    name(*jaxpr.outvars)
    key = builder.key()
    if not key.local:
        _JAXPR_KEYS[closed] = key
    return key


def _package(item: Any) -> str:
    return str(getattr(item, "__module__", "")).partition(".")[0]


def _is_versioned(item: Any) -> bool:
    return _package(item) in _VERSIONED


@functools.lru_cache(maxsize=1024)
def _is_public(primitive: core.Primitive) -> bool:
    """Whether JAX exports this primitive. Only then does its name identify it."""
    sparse = sys.modules.get("jax.experimental.sparse")
    modules = filter(None, (jax.lax, jax.lax.linalg, primitives, sparse))
    return any(id(primitive) in map(id, vars(m).copy().values()) for m in modules)


def _prints_its_value(item: Any) -> bool:
    if isinstance(item, _PRINTS_ITS_VALUE):  # A user's subclass may print anything.
        return _is_versioned(type(item))
    mesh = item.mesh if isinstance(item, NamedSharding) else item
    return isinstance(mesh, Mesh | AbstractMesh) and bool(mesh.empty)  # No devices.
