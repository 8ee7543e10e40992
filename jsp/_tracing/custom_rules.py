"""Lifting the constants out of `custom_jvp` and `custom_vjp` rules.

JAX traces a rule only when it differentiates, so the traced loss says nothing of what
the rule computes or reads. Here each rule is traced at once, and the call is rebuilt
with the rule's constants among its operands.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend import core

from jsp._tracing import jax_internals, jaxprs
from jsp._tracing.control_flow import Replay

# Rules are traced to this order, the highest that the solvers take. A higher derivative
# differentiates the function's own body.
_ORDERS = 2


def replay_of(
    equation: core.JaxprEqn,
    order: int,
    nested: Callable[[Any, int], tuple[Replay, list[int]]],
    describe: Callable[..., None],
) -> Replay:
    """Rebuild a call. `nested` lifts a jaxpr, and gives the slots of its constants."""
    primal, primal_slots = nested(equation.params["call_jaxpr"], order)
    if order == _ORDERS:
        return lambda constants, inputs: primal(_at(constants, primal_slots), inputs)
    forward = equation.primitive.name == "custom_jvp_call"
    rule: Replay
    try:
        moving, derivative = _rule_of(equation, forward, equation.params["num_consts"])
        rule, rule_slots = nested(derivative, order + 1)
    except Exception as error:  # A failing rule matters only if a solver calls it.
        describe(type(error).__name__, str(error))
        rule = functools.partial(_fail, error.with_traceback(None))
        moving, rule_slots = [], []
    describe(moving)
    call = _RuledCall(primal, rule, moving)
    rebuilt = call.with_jvp() if forward else call.with_vjp()

    def replay(constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        operands = [*inputs, *_at(constants, primal_slots)]
        return rebuilt(len(inputs), operands, _at(constants, rule_slots))

    return replay


def _rule_of(equation: core.JaxprEqn, forward: bool, captured: int) -> Any:
    """Which operands the rule differentiates, and the traced rule.

    The first `captured` operands are values that the function closed over.
    """
    types = [variable.aval for variable in equation.invars]
    moving = [place for place in _inexact(types) if place >= captured]
    try:
        return moving, _traced_rule(equation, moving, forward)
    except Exception as error:
        # After a transformation, a call's count of its closed-over operands is too
        # low. JAX refuses to differentiate those, so try again with one fewer.
        if not jax_internals.is_about_closure(error) or len(moving) < 2:
            raise
    return _rule_of(equation, forward, moving[1])


def _traced_rule(equation: core.JaxprEqn, moving: list[int], forward: bool) -> Any:
    """(inputs, tangents or cotangents) ↦ (outputs, tangents or cotangents)."""
    inputs = [variable.aval for variable in equation.invars]
    outputs = [variable.aval for variable in equation.outvars]
    smooth = _inexact(outputs)

    def derivative(inputs: list[Any], directions: list[Any]) -> Any:
        call = _of_some(functools.partial(jaxprs.bind, equation), inputs, moving)
        point = _at(inputs, moving)
        if forward:
            _, changes, results = jax.jvp(call, [point], [directions], has_aux=True)
            return results, changes
        _, pull_back, results = jax.vjp(call, point, has_aux=True)
        return results, pull_back(directions)

    directions = _at(inputs, moving) if forward else _at(outputs, smooth)
    return jax.make_jaxpr(derivative)(inputs, directions)


@dataclasses.dataclass(frozen=True)
class _RuledCall:
    """Rebuilds a call as a function of (count, operands, the rule's constants).

    The operands are `count` inputs, followed by the function's constants. The rule
    gives the derivative in the `moving` inputs. The derivative in a constant, which
    only a derivative of `solve` needs, comes from the function's own body.
    """

    primal: Replay
    rule: Replay
    moving: list[int]

    def _value(self, count: int, operands: list[Any], _: Any = None) -> list[Any]:
        return self.primal(operands[count:], operands[:count])

    def _in_constants(self, count: int, operands: list[Any], perturbed: Any) -> Any:
        chosen = [i for i, is_so in enumerate(perturbed) if is_so]
        chosen = [i for i in chosen if i not in self.moving]
        body = _of_some(functools.partial(self._value, count), operands, chosen)
        return chosen, lambda values: body(values)[0]

    def with_jvp(self) -> Callable[..., list[Any]]:
        def jvp(count: int, primals: Any, tangents: Any) -> Any:
            operands, constants = primals
            along = tangents[0]
            directions = [_dense(tangent) for tangent in _at(along, self.moving)]
            found = self.rule(constants, [*operands[:count], *directions])
            size = len(self.primal.jaxpr.outvars)  # type: ignore[attr-defined]
            results, changes = found[:size], found[size:]
            perturbed = [not isinstance(each, SymbolicZero) for each in along]
            chosen, body = self._in_constants(count, operands, perturbed)
            if chosen:
                more = jax.jvp(body, [_at(operands, chosen)], [_at(along, chosen)])[1]
                changes = jax.tree.map(jnp.add, changes, more)
            return results, _put(zero_from_primal(results), _inexact(results), changes)

        call = jax.custom_jvp(self._value, nondiff_argnums=(0,))
        call.defjvp(jvp, symbolic_zeros=True)
        return call

    def with_vjp(self) -> Callable[..., list[Any]]:
        outputs = [v.aval for v in self.primal.jaxpr.outvars]  # type: ignore[attr-defined]
        smooth = _inexact(outputs)

        def forward(count: int, marked: list[Any], constants: list[Any]) -> Any:
            operands, constants = ([a.value for a in x] for x in (marked, constants))
            zeros = [jnp.zeros(aval.shape, aval.dtype) for aval in _at(outputs, smooth)]
            results = self.rule(constants, [*operands[:count], *zeros])[: len(outputs)]
            # True and False would be traced on their way to `backward`. None and ()
            # are pytrees without leaves, so they arrive unchanged.
            flags = [() if operand.perturbed else None for operand in marked]
            return results, (operands, constants, flags)

        def backward(count: int, kept: Any, cotangents: list[Any]) -> Any:
            operands, constants, flags = kept
            pulled = [_dense(cotangent) for cotangent in _at(cotangents, smooth)]
            found = self.rule(constants, [*operands[:count], *pulled])[len(outputs) :]
            changes = _put([None] * len(operands), self.moving, found)
            perturbed = [flag is not None for flag in flags]
            chosen, body = self._in_constants(count, operands, perturbed)
            if chosen:
                (more,) = jax.vjp(body, _at(operands, chosen))[1](pulled)
                changes = _put(changes, chosen, more)
            return changes, None

        call = jax.custom_vjp(self._value, nondiff_argnums=(0,))
        call.defvjp(forward, backward, symbolic_zeros=True)
        return call


def _of_some(
    function: Callable[[list[Any]], list[Any]], inputs: list[Any], chosen: list[int]
) -> Callable[[list[Any]], tuple[list[Any], list[Any]]]:
    """`function` of the chosen inputs: its differentiable outputs, and all of them."""

    def call(values: list[Any]) -> tuple[list[Any], list[Any]]:
        results = function(_put(inputs, chosen, values))
        return _at(results, _inexact(results)), results

    return call


def _fail(error: Exception, constants: Any, inputs: Any) -> list[Any]:
    raise error


def _dense(tangent: Any) -> Any:
    is_zero = isinstance(tangent, SymbolicZero)
    return jnp.zeros(tangent.shape, tangent.dtype) if is_zero else tangent


def _inexact(items: Sequence[Any]) -> list[int]:
    return [place for place, item in enumerate(items) if jaxprs.is_inexact(item)]


def _at(items: Sequence[Any], places: list[int]) -> list[Any]:
    return [items[place] for place in places]


def _put(items: Sequence[Any], places: list[int], values: Sequence[Any]) -> list[Any]:
    replaced = dict(zip(places, values, strict=True))
    return [replaced.get(place, item) for place, item in enumerate(items)]
