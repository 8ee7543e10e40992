"""Carrying on from a stored state, once it is known to belong to this problem."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._migrations.states import state_from_version_1, upgraded
from jsp._polyak import stored
from jsp._polyak.solution import Status
from jsp._polyak.state import DescentState, PolyakState
from jsp._search.compiled.state import SearchState
from jsp._utils import checks

_EXPECTED = "resume must be the state of a solution of this problem"
# On another device or mesh, the same point's loss may differ by these shares of the
# loss and of its fall since the start.
_OF_LOSS, _OF_FALL = 1e-3, 1e-5


def opened(resume: Any, refit: bool) -> Any:
    """A state of any version, or the plain tree that Orbax restores, as today's."""
    if isinstance(resume, Mapping):
        resume = _from_tree(resume)
    if not isinstance(resume, DescentState | SearchState):
        raise ValueError(f"{_EXPECTED}, got a {type(resume).__name__}")
    stored.refuse_newer(resume.version)
    if isinstance(resume, SearchState) != bool(refit):
        raise ValueError(f"{_EXPECTED}, but it was made with refit={not refit}")
    return resume


def _from_tree(tree: Any) -> Any:
    # Orbax pins what it restores to the devices that saved it.
    tree = jax.tree.map(checks.as_array, dict(tree))
    stored.refuse_newer(tree.get("version", 1))
    try:
        if "version" not in tree:
            return state_from_version_1(tree)
        if "polyak" in tree:
            velocity, leaves = (tree.pop(k, None) for k in ("velocity", "rule_state"))
            state = DescentState(**{**tree, "polyak": PolyakState(**tree["polyak"])})
            return state.with_memory(
                velocity, None if leaves is None else tuple(leaves)
            )
        return SearchState(**tree)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{_EXPECTED}, got a tree of {list(tree)}") from error


def resumed(solver: Any, fresh: Any, state: Any, s: Array) -> Any:
    """`state`, ready to step. The state of another problem gets a loss of NaN."""
    if state.gradient is None:  # `upgraded` rebuilds the gradient.
        fresh = fresh._replace(gradient=None)
    if isinstance(state, DescentState):
        state = _with_memory_of(fresh, state)
    _check_shapes(fresh, state)
    state = upgraded(state, solver, s)
    loss = solver.objective.value_and_grad(state.best_x)[0]
    slack = _OF_LOSS * jnp.abs(loss) + _OF_FALL * jnp.abs(state.first_loss - loss)
    foreign = ~(jnp.abs(loss - state.best_loss) <= slack)
    foreign |= ~solver.method.layout.admits(state.best_x, s)
    foreign |= state.version > stored.VERSION
    foreign &= state.status != Status.NOT_FINITE.value
    losses = {"loss", "best_loss"} & set(state._fields)
    marked = {
        name: jnp.where(foreign, jnp.nan, getattr(state, name)) for name in losses
    }
    return solver.resume(state._replace(**marked), s)


def refuse_foreign(before: Any, after: Any) -> None:
    """Raise if `resumed` found a foreign state. Under `jit`, the status says so."""
    if checks.is_traced(after.best_loss):
        return
    if np.isnan(after.best_loss) and not np.isnan(before.best_loss):
        raise ValueError(
            f"{_EXPECTED}, but it comes from another problem: its point has another "
            "loss here, or does not meet this s and structure. To start from it, pass "
            "that solution's theta as theta0"
        )


def _with_memory_of(fresh: DescentState, state: DescentState) -> DescentState:
    """`state`, for a run that may have gained or lost momentum or a rule's state."""
    pairs = (fresh.velocity, state.velocity), (fresh.rule_state, state.rule_state)
    velocity, leaves = (
        new if new is None or old is None else old for new, old in pairs
    )
    if jax.tree.map(jnp.shape, leaves) != jax.tree.map(jnp.shape, fresh.rule_state):
        raise ValueError(f"{_EXPECTED}, but it holds the state of another step rule")
    return state.with_memory(velocity, leaves)


def _check_shapes(fresh: Any, state: Any) -> None:
    def outline(state: Any) -> Any:
        return jax.tree.map(lambda a: f"{jnp.result_type(a)}{[*jnp.shape(a)]}", state)

    if outline(state) != outline(fresh):
        raise ValueError(
            f"{_EXPECTED}, but it comes from another problem: its point is "
            f"{outline(state).x}, and this one's is {outline(fresh).x}"
        )
