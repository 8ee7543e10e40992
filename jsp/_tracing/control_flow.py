"""Rebuilding calls, loops and branches, so that their bodies see lifted constants."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core

from jsp._tracing import jax_internals, jaxprs
from jsp._tracing.keys import KeyBuilder

# A replay runs one part of a program, on all the constants and the part's own inputs.
Replay = Callable[[Sequence[Any], Sequence[Any]], list[Any]]
_Bodies = list[Replay]

_CONTROL_FLOW = ("scan", "while", "cond", "remat2", "checkpoint", "custom_linear_solve")


def may_run_users_code(equation: core.JaxprEqn) -> bool:
    """Whether an equation has to be rebuilt even where a library wrote its body.

    `lax.map` and `cg`, for example, wrap the user's functions in their own. A
    `custom_vmap` call is rebuilt without its rule, which would hold old data.
    """
    name, params = equation.primitive.name, equation.params
    if name == "custom_vmap_call":
        is_users = not jax_internals.is_written_by_library(params["call"])
        return is_users or jax_internals.batching_rule_captures(equation)
    return name in _CONTROL_FLOW and params.get("branches_platforms") is None


def replay_of(
    equation: core.JaxprEqn, enter: Callable[[Any], Replay], builder: KeyBuilder
) -> Replay | None:
    """`equation` rebuilt around `enter(body)`, or None if it cannot be rebuilt."""
    name, params = equation.primitive.name, equation.params
    if not (name in ("jit", "closed_call") or may_run_users_code(equation)):
        return None

    def rebuilt(function: Any, bodies: Sequence[Any], *settings: Any) -> Replay:
        builder.add(len(bodies), settings)
        return functools.partial(function, list(map(enter, bodies)), *settings)

    if name == "cond":
        return rebuilt(_switch, params["branches"])
    if name == "scan":
        how = {option: params[option] for option in ("length", "reverse", "unroll")}
        fixed, carried = jax_internals.scan_counts(equation)
        return rebuilt(_scan, [params["jaxpr"]], fixed, carried, how)
    if name == "while":
        bodies = params["cond_jaxpr"], params["body_jaxpr"]
        return rebuilt(_while, bodies, (params["cond_nconsts"], params["body_nconsts"]))
    if name == "custom_linear_solve":
        parts = params["jaxprs"]
        pairs = zip(parts, params["const_lengths"], strict=True)
        counts = tuple(count for body, count in pairs if body is not None)
        given = [body for body in parts if body is not None]
        return rebuilt(_linear_solve, given, counts, parts.vecmat is parts.matvec)
    if name in ("remat2", "checkpoint"):
        return rebuilt(_checkpoint, [params["jaxpr"]], params["policy"])
    (body,) = jaxprs.inner_jaxprs(equation)
    return enter(body)


def _switch(branches: _Bodies, constants: Any, operands: Any) -> list[Any]:
    index, *inputs = operands
    return lax.switch(index, [lambda x, f=f: f(constants, x) for f in branches], inputs)


def _scan(
    bodies: _Bodies, fixed: int, carried: int, how: Any, constants: Any, operands: Any
) -> list[Any]:
    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = bodies[0](constants, [*operands[:fixed], *carry, *row])
        return outputs[:carried], outputs[carried:]

    start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
    carry, stacked = lax.scan(step, start, rows, **how)
    return [*carry, *stacked]


def _while(
    bodies: _Bodies, counts: Sequence[int], constants: Any, operands: Any
) -> list[Any]:
    (test, body), start = _closed(bodies, counts, constants, operands)
    return lax.while_loop(lambda carry: test(carry)[0], body, start)


def _linear_solve(
    bodies: _Bodies, counts: Any, symmetric: bool, constants: Any, operands: Any
) -> list[Any]:
    functions, b = _closed(bodies, counts, constants, operands)

    def with_aux(solve: Any, _: Any, b: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = solve(b)
        return outputs[: len(b)], outputs[len(b) :]

    # The bodies are matvec, vecmat, solve and transpose_solve, or only matvec and
    # solve. JAX derives vecmat from matvec again.
    solves = [functools.partial(with_aux, f) for f in functions[len(functions) // 2 :]]
    transpose_solve = solves[1] if len(solves) > 1 else None
    x, aux = lax.custom_linear_solve(
        functions[0], b, solves[0], transpose_solve, symmetric, has_aux=True
    )
    return [*x, *aux]


def _checkpoint(bodies: _Bodies, policy: Any, constants: Any, operands: Any) -> Any:
    return jax.checkpoint(lambda x: bodies[0](constants, x), policy=policy)(operands)


def _closed(
    bodies: _Bodies, counts: Sequence[int], constants: Any, operands: Any
) -> tuple[list[Any], list[Any]]:
    """Give each body its count of leading operands, and return the operands left."""
    functions = []
    for body, count in zip(bodies, counts, strict=True):
        own, operands = operands[:count], operands[count:]
        functions.append(lambda x, body=body, own=own: body(constants, [*own, *x]))
    return functions, operands
