"""The phases of the search, and the rule between them.

Every round models the loss on a pool of units, makes swaps there, fits the result and
keeps it if the true loss fell. The phase says where the pool comes from.

    PROPOSE → QUICK → EXACT → SETTLED → DONE
                ↑                ↓
                └──── DESCEND, CLEAR → FORWARD, or PERTURB
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsp._search.compiled import tuning

# Stored states hold these numbers.
PROPOSE = 0  # A Polyak step fills an empty support.
QUICK = 1  # Exchange with the units of largest gradient.
EXACT = 2  # Exchange with the best swaps among all units.
FORWARD = 3  # Add the best units, to a support that is not full.
SETTLED = 4  # No swap helps.
DONE = 5
DESCEND = 6  # Restart from where Algorithm 1 ends.
CLEAR = 7  # Restart from nothing, by forward selection.
PERTURB = 8  # Restart with a random share of the support replaced.


class Outcome(NamedTuple):
    """The result of one round. `exact` says that its pool was the best available."""

    improved: Array
    converged: Array
    moves: Array
    exact: Array


class RestartPlan(NamedTuple):
    """Which restarts a search is to make, in this order."""

    descend: Array
    forward: Array
    random: Array


def after_round(phase: Array, outcome: Outcome) -> Array:
    improved, converged, moves, exact = outcome
    unchanged = ~improved | ((moves == 0) & converged)
    return jnp.select(
        [
            (phase == CLEAR) | ((phase == FORWARD) & ~unchanged),
            (phase != QUICK) & (phase != EXACT),
            unchanged & exact,
            unchanged | (phase == EXACT) | ((moves <= tuning.FEW_MOVES) & converged),
        ],
        [FORWARD, QUICK, SETTLED, EXACT],
        QUICK,
    ).astype(jnp.int32)


def after_settling(restart: Array, wanted: RestartPlan) -> tuple[Array, Array]:
    """The next phase and restart number: 1 is DESCEND, 2 CLEAR, and later PERTURB."""
    restart = restart + 1
    restart = jnp.where((restart == 1) & ~wanted.descend, 2, restart)
    restart = jnp.where((restart == 2) & ~wanted.forward, 3, restart)
    phase = jnp.select(
        [restart == 1, restart == 2, restart - 2 <= wanted.random],
        [DESCEND, CLEAR, PERTURB],
        DONE,
    )
    return phase.astype(jnp.int32), restart


def is_restart(phase: Array) -> Array:
    return phase > DONE
