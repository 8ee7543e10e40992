"""`jit` for top-level programs: quicker to compile, and kept between processes."""

import functools
import inspect
import itertools
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jsp._tracing import environment, executables, folder
from jsp._tracing.keys import KeyBuilder, is_named
from jsp._tracing.skeletons import Skeleton, split
from jsp._utils import progress
from jsp._utils.trees import PyTree

_home: Any = core if hasattr(core, "get_opaque_trace_state") else jax.core
_trace_state = _home.get_opaque_trace_state
# A process keeps this many programs loaded. A large program takes some 400 memory
# mappings, and XLA crashes when a process reaches Linux's limit of 65,530.
_MOST_LOADED = 64


def program(
    function: Callable[..., Any] | None = None,
    *,
    static_argnames: str | Sequence[str] = (),
) -> Any:
    """Decorate a top-level function as a `Program`, with the usage of `jax.jit`."""
    if function is None:
        return functools.partial(program, static_argnames=static_argnames)
    names = (static_argnames,) if isinstance(static_argnames, str) else static_argnames
    return Program(function, tuple(names))


@jax.tree_util.register_static
class _Executables:
    """The executables for one set of static arguments, shapes and JAX settings."""

    def __init__(self) -> None:
        self.by_placement: dict[Any, jax.stages.Compiled] = {}
        self.last_use = 0
        self.lock = threading.Lock()  # One thread compiles, and the others wait for it.


_uses = itertools.count(1)
_lock = threading.Lock()
_loaded: weakref.WeakSet[_Executables] = weakref.WeakSet()


def _make_room_for(entry: _Executables) -> None:
    """Unload the programs that have gone unused for longest."""
    with _lock:
        _loaded.add(entry)
        for old in sorted(_loaded, key=lambda each: each.last_use)[:-_MOST_LOADED]:
            old.by_placement = {}
            _loaded.discard(old)


class Program:
    """A function that is compiled once for each set of shapes and static arguments.

    A plain call on one CPU device runs an executable that is kept here and on disk. Any
    other call goes through `jax.jit`.
    """

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._static = static
        self._signature = inspect.signature(function)

        def flat(statics: Any, skeleton: Skeleton, *leaves: Any) -> PyTree:
            progress.announce_compiling()
            bound = self._signature.bind_partial()
            bound.arguments.update(statics, **skeleton.fill(leaves))
            return function(*bound.args, **bound.kwargs)

        flat.__name__ = flat.__qualname__ = function.__name__
        self._flat = flat
        self._jitted = jax.jit(flat, static_argnums=(0, 1))
        # Each trace of this lambda makes a new `_Executables`, so JAX's cache of traces
        # is the table of executables. That cache knows every setting that matters, and
        # `jax.clear_caches()` empties it.
        self._table = jax.jit(lambda *_: _Executables(), static_argnums=(0, 1))
        self._table_lock = threading.RLock()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        flat = self._flatten(args, kwargs)
        leaves = flat[2:]
        if not runs_at_once(leaves):
            return self._jitted(*flat)
        devices = _devices(leaves)
        device = next(iter(devices))
        if device.platform != "cpu":
            return self._jitted(*flat)
        if len(devices) > 1 or not _can_bypass_jit():
            return self._jitted_with_options(*flat)
        with self._table_lock:
            entry = self._table.eval_shape(*flat)
        entry.last_use = next(_uses)
        placement = device, any(getattr(leaf, "committed", False) for leaf in leaves)
        with entry.lock:
            if (executable := entry.by_placement.get(placement)) is None:
                executable = self._executable(flat, *placement)
                entry.by_placement[placement] = executable
                _make_room_for(entry)
        return executable(*leaves)

    def lower(self, *args: Any, **kwargs: Any) -> jax.stages.Lowered:
        """Lower as `jax.jit` does, to a function of the traced arguments' leaves."""
        return self._jitted.lower(*self._flatten(args, kwargs))

    def __reduce__(self) -> str:
        return self._function.__qualname__

    @functools.cached_property
    def _jitted_with_options(self) -> Any:
        options = environment.compiler_options()
        return jax.jit(self._flat, static_argnums=(0, 1), compiler_options=options)

    def _flatten(self, args: Any, kwargs: Any) -> tuple[Any, ...]:
        given = self._signature.bind(*args, **kwargs).arguments
        statics = tuple((n, given.pop(n)) for n in self._static if n in given)
        leaves, skeleton = split(dict(given), lambda _: True)
        return statics, skeleton, *leaves

    def _executable(self, flat: Any, device: Any, committed: bool) -> Any:
        name = self._stored_name(flat, device, committed)
        if name and (loaded := executables.load(name, device)):
            return loaded
        # JAX keeps an executable for as long as the function that it came from. A
        # throwaway function lets `_make_room_for` unload it.
        transient = functools.wraps(self._flat)(lambda *args: self._flat(*args))
        lowered = jax.jit(transient, static_argnums=(0, 1)).lower(*flat)
        compiled = lowered.compile(environment.compiler_options())
        if name:
            executables.save(name, lowered, compiled)
        return compiled

    def _stored_name(self, flat: Any, device: Any, committed: bool) -> str | None:
        """The program's name on disk, or None if only this process can use it."""
        setting = environment.describe(device) if folder.is_enabled() else None
        if setting is None:
            return None
        statics, skeleton, *leaves = flat
        builder = KeyBuilder()
        # A decorated function's name refers to its `Program`.
        function = self if is_named(self) else self._function
        builder.add(setting, function, statics, skeleton.treedef, committed)
        builder.add(*map(jax.typeof, leaves))
        key = builder.key()
        return None if key.local else key.digest


def runs_at_once(leaves: Sequence[Any]) -> bool:
    """Whether the call is outside all transformations, which allow no XLA options."""
    current = _trace_state(convention="jsp")
    with jax.core.eval_context():
        outermost = current == _trace_state(convention="jsp")
    kinds = (jax.Array, np.ndarray, np.generic, int, float, complex)
    return outermost and all(
        isinstance(leaf, kinds) and not isinstance(leaf, jax.core.Tracer)
        for leaf in leaves
    )


def _can_bypass_jit() -> bool:
    """Whether a bare executable behaves as `jit` would."""
    settings: Any = jax.config
    debugs = (
        settings.jax_disable_jit or settings.jax_debug_nans or settings.jax_debug_infs
    )
    in_mesh = not jax.sharding.get_abstract_mesh().empty
    return not (debugs or in_mesh or jax.process_count() > 1)


def _devices(leaves: Sequence[Any]) -> set[Any]:
    """Where `jit` would run: with its committed arguments, or on the default device."""
    placed = [leaf for leaf in leaves if getattr(leaf, "committed", False)]
    if placed:
        return set().union(*(leaf.sharding.device_set for leaf in placed))
    default = getattr(jax.config, "jax_default_device", None)
    if default is None or isinstance(default, str):
        return {jax.local_devices(backend=default)[0]}
    return {default}
