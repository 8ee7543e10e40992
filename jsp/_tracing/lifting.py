"""Splitting a traced program into its constants and the computation on them.

Lifting a constant turns it into an argument, so that one program serves any value.
"""

import copy
import dataclasses
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jsp._tracing import control_flow, custom_rules, jax_internals, jaxprs
from jsp._tracing.control_flow import Replay
from jsp._tracing.keys import Key, KeyBuilder, type_word


@dataclasses.dataclass(frozen=True, repr=False)
class Computation:
    """A program without its data. `jaxpr` takes the constants, then the inputs."""

    key: Key
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)

    def __call__(self, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, (), *constants, *inputs)


_COMPUTATIONS = weakref.WeakValueDictionary[Key, Computation]()
_LIBRARY_CALLS = weakref.WeakKeyDictionary[Any, bool]()


def lift(closed: Any, order: int = 0) -> tuple[Computation, list[Any]]:
    """Split a jaxpr. `order` counts the custom derivative rules that enclose it."""
    walk = _Walk(order)
    walk.builder.add(jax.sharding.get_abstract_mesh())
    replay = walk.replay_of(closed)
    key = walk.builder.key()
    computation = _COMPUTATIONS.get(key)
    if computation is None:
        inputs = [variable.aval for variable in jaxprs.opened(closed)[0].invars]
        # The replay is traced, since the original jaxpr keeps the user's data alive.
        clean = jax.make_jaxpr(lambda *parts: replay(*parts))(walk.types, inputs)
        if clean.consts:
            clean = _with_consts_inside(clean, walk.types, inputs)
        computation = _COMPUTATIONS[key] = Computation(key, clean.jaxpr)
    return computation, walk.constants


def _with_consts_inside(closed: Any, *types: list[Any]) -> Any:
    """Wrap a jaxpr in a call, which keeps the arrays that JAX added to the replay."""
    call = jax.jit(core.jaxpr_as_fun(closed))
    return jax.make_jaxpr(call)(*(aval for part in types for aval in part))


class _Walk:
    """One pass over a program, which describes it and collects its constants."""

    def __init__(self, order: int) -> None:
        self.order = order
        self.builder = KeyBuilder()
        self.constants: list[Any] = []
        self.types: list[Any] = []
        self._slots: dict[int, int] = {}

    def slot(self, value: Any, aval: Any) -> int:
        """The index of `value` among the constants.

        An array has one slot however often it is used. A number gets a slot for each
        use, or the computation would depend on which numbers happen to be one object.
        """
        jaxprs.refuse_reference(aval)
        shared = aval.shape or isinstance(value, jax.core.Tracer)
        slot = self._slots.get(id(value), -1) if shared else -1
        if slot < 0:
            slot = self._slots[id(value)] = len(self.constants)
            self.constants.append(value)
            self.types.append(aval.update(weak_type=False))
        self.builder.words.append(f"constant {slot}:{type_word(aval)}")
        return slot

    def nested(self, closed: Any, order: int) -> tuple[Computation, list[int]]:
        """An inner program's own computation, and the slots of its constants."""
        computation, constants = lift(closed, order)
        self.builder.add(computation.key)
        pairs = zip(constants, computation.jaxpr.invars, strict=False)
        return computation, [
            self.slot(value, variable.aval) for value, variable in pairs
        ]

    def replay_of(self, closed: Any) -> Replay:
        """The program as a function of all the constants and its own inputs."""
        jaxpr, consts = jaxprs.opened(closed)
        values = dict(zip(map(id, jaxpr.constvars), consts, strict=True))
        numbers: dict[int, int] = {}
        words = self.builder.words

        def define(variables: Sequence[Any]) -> None:
            for variable in variables:
                numbers[id(variable)] = len(numbers)
                words.append(type_word(variable.aval))

        def reader(atom: Any, equation: Any = None) -> Callable[[Any, Any], Any]:
            if id(atom) in numbers:
                number = numbers[id(atom)]
                words.append(f"variable {number}")
                return lambda constants, known: known[number]
            is_literal = isinstance(atom, core.Literal)
            value = atom.val if is_literal else values[id(atom)]
            if is_literal and not _is_data(atom, equation):
                words.append(type_word(atom.aval))
                self.builder.add_value(value)
                fixed = copy.copy(value)  # An array of no dimensions can be refilled.
                return lambda constants, known: fixed
            slot = self.slot(value, atom.aval)
            return lambda constants, known: constants[slot]

        define(jaxpr.invars)
        steps = []
        for equation in jaxprs.live_equations(jaxpr):
            operands = [reader(atom, equation) for atom in equation.invars]
            steps.append((self._step(equation), operands))
            define(equation.outvars)
        words.append("return")
        outputs = [reader(atom) for atom in jaxpr.outvars]
        words.append("end")

        def replay(constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
            known = list(inputs)
            for step, operands in steps:
                known += step(constants, [read(constants, known) for read in operands])
            return [read(constants, known) for read in outputs]

        return replay

    def _step(self, equation: core.JaxprEqn) -> Replay:
        if not _is_library_call(equation):
            self.builder.words.append(equation.primitive.name)
            if jax_internals.has_open_rule(equation):
                add = self.builder.add
                return custom_rules.replay_of(equation, self.order, self.nested, add)
            step = control_flow.replay_of(equation, self.replay_of, self.builder)
            if step is not None:
                return step
            # The body's floats cannot be lifted, and a user's must not reach the disk.
            if any(list(jaxprs.floats(each)) for each in jaxprs.inner_jaxprs(equation)):
                self.builder.hold("floats")
        self.builder.add_call(equation)
        return lambda constants, operands: jaxprs.bind(equation, operands)


def _is_data(literal: core.Literal, equation: core.JaxprEqn | None) -> bool:
    """Whether to lift a literal. Integers are indices, unless they become floats."""
    name = equation and equation.primitive.name
    if name == "pow" and equation and literal is equation.invars[1]:
        return bool(np.any(literal.val != 2))  # XLA squares far faster than it raises.
    if name == "convert_element_type" and equation:
        return jaxprs.is_inexact(equation.outvars[0].aval)
    aval: Any = literal.aval
    return bool(aval.shape) or jaxprs.is_inexact(aval)


def _is_library_call(equation: core.JaxprEqn) -> bool:
    """Whether an equation calls only JAX's and jsp's code, and holds no data.

    Such a call stays as it is, which saves time and lets XLA fold its zeros and ones.
    """
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        return not jax_internals.has_open_rule(equation)
    if control_flow.may_run_users_code(equation):
        return False
    return all(map(_is_library_program, jaxprs.inner_jaxprs(equation)))


def _is_library_program(closed: Any) -> bool:
    if closed not in _LIBRARY_CALLS:
        jaxpr, consts = jaxprs.opened(closed)
        _LIBRARY_CALLS[closed] = (
            not consts
            and jax_internals.is_written_by_library(jaxpr)
            and all(map(_is_library_call, jaxpr.eqns))
            # A user's float can get in through a static argument, as in `piecewise`.
            and all(
                np.all(np.isnan(x) | (x == np.round(x))) for x in jaxprs.floats(jaxpr)
            )
        )
    return _LIBRARY_CALLS[closed]
