"""Replaying calls, loops and branches, so that their bodies see lifted constants."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core

from jsp._compile import jaxprs
from jsp._compile.descriptions import Description

# A function of a whole program's constants, and of one part's own inputs.
Replay = Callable[[Sequence[Any], Sequence[Any]], list[Any]]


def replay_of(
    equation: core.JaxprEqn, enter: Callable[[Any], Replay], description: Description
) -> Replay | None:
    """`equation` rebuilt around `enter(body)`, or None if it has to stay as it is."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return enter(params["jaxpr"])
    if name == "closed_call":
        return enter(params["call_jaxpr"])
    if closes_over_data(equation):
        return enter(params["call"])
    if name == "cond" and params.get("branches_platforms") is None:
        return functools.partial(_switch, [enter(each) for each in params["branches"]])
    settings: tuple[Any, ...]
    rebuild: Callable[..., list[Any]]
    if name == "scan":
        how = {option: params[option] for option in ("length", "reverse", "unroll")}
        rebuild, settings = _scan, (*jaxprs.scan_counts(equation), how)
    elif name == "while":
        rebuild, settings = _while, (params["cond_nconsts"], params["body_nconsts"])
    elif name in ("remat2", "checkpoint"):
        rebuild, settings = _checkpoint, (params["policy"],)
    else:
        return None
    description.add(settings)
    named = ("cond_jaxpr", "body_jaxpr") if name == "while" else ("jaxpr",)
    parts: list[Any] = [enter(params[n]) for n in named]
    return functools.partial(rebuild, *parts, *settings)


def closes_over_data(equation: core.JaxprEqn) -> bool:
    """Whether a `custom_vmap` call has to do without its rule, which holds old data."""
    if equation.primitive.name != "custom_vmap_call":
        return False
    captured = equation.params["in_tree"].children()[0].num_leaves
    written = jaxprs.origin(equation.params["call"])[1]
    return bool(captured) or not jaxprs.in_library(written)


def _switch(branches: list[Replay], constants: Any, operands: Any) -> list[Any]:
    index, *inputs = operands
    return lax.switch(index, [lambda x, f=f: f(constants, x) for f in branches], inputs)


def _scan(
    body: Replay, fixed: int, carried: int, how: Any, constants: Any, operands: Any
) -> list[Any]:
    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(constants, [*operands[:fixed], *carry, *row])
        return outputs[:carried], outputs[carried:]

    start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
    carry, stacked = lax.scan(step, start, rows, **how)
    return [*carry, *stacked]


def _while(
    test: Replay,
    body: Replay,
    for_test: int,
    for_body: int,
    constants: Any,
    operands: Any,
) -> list[Any]:
    fixed = for_test + for_body
    return lax.while_loop(
        lambda carry: test(constants, [*operands[:for_test], *carry])[0],
        lambda carry: body(constants, [*operands[for_test:fixed], *carry]),
        operands[fixed:],
    )


def _checkpoint(body: Replay, policy: Any, constants: Any, operands: Any) -> list[Any]:
    return jax.checkpoint(lambda x: body(constants, x), policy=policy)(operands)
