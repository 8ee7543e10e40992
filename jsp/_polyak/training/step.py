"""One step of `sparse_polyak`: its direction, its length, and when to stop."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jsp._polyak import algorithm
from jsp._polyak.method import Method
from jsp._polyak.target import scale
from jsp._polyak.training import directions, rule
from jsp._polyak.training.state import LastStep, TrainingState
from jsp._polyak.training.updates import updates_to
from jsp._tracing import program
from jsp._utils import numerics
from jsp._utils.trees import Packing, PyTree, select

# A run stops before θ grows by this factor through steps from losses above the mean.
_RUNAWAY = 1e3


class Settings(NamedTuple):
    """The optimiser's arguments at one step."""

    s: Array
    f_hat: Array | None
    weight_decay: Array


@program
def take_step(
    method: Method,
    settings: Settings,
    state: TrainingState,
    params: PyTree,
    value: Array,
    grads: PyTree,
    scaled: PyTree,
) -> tuple[PyTree, TrainingState]:
    """The step follows the preconditioner's `scaled` gradients, if there are any."""
    packing, layout, past = Packing.of(params), method.layout, state.averages
    x, value = packing.pack(params), jnp.asarray(value, packing.dtype)
    direction = grad = packing.pack(grads, "grads")
    if state.gain is not None:
        scaled = packing.pack(scaled, "the result of precondition")
        direction = directions.preconditioned(x, grad, scaled, state.gain)
    direction += jnp.asarray(settings.weight_decay, x.dtype) * x
    movable = layout.movable(direction, x)
    slope = directions.slope(x, layout.movable(grad, x), movable, past.slope == 0)

    last, is_exact = state.last_step, jnp.asarray(False)
    if last is not None:
        along = jnp.sum(grad * packing.pack(last.move))
        conflicts = rule.conflicts(last, past, value, along)
        is_exact = (conflicts < rule.CONCLUSIVE_CONFLICTS) & (
            settings.weight_decay == 0
        )
        slope = jnp.where(is_exact, movable, slope)

    norm = layout.kept_norm(slope, settings.s)
    # A preconditioner moves zeros as fast as the rest, so they count in its length.
    moving = jnp.where(slope == 0, 0, movable) if state.gain is None else movable
    reach = scale(x) * norm * numerics.divide(norm, numerics.norm(moving))
    averages = rule.averaged(past, value, norm, reach)
    gap = rule.gap(averages, norm, reach, preconditioned=state.gain is not None)
    if settings.f_hat is not None:
        excess = value - jnp.asarray(settings.f_hat, x.dtype)
        gap = jnp.where(excess + averages.recent < 0, 0, gap)
        gap = jnp.where(is_exact, excess, gap)
    moved, size, _ = algorithm.step(
        method, x, gap, direction, settings.s, 0.0, state.count, slope
    )

    is_safe, reached = averages.mean >= 0, scale(moved)
    limit = jnp.maximum(scale(x), _RUNAWAY * state.safe_norm)
    runs_away = ~is_safe & (state.safe_norm > 0) & (reached > limit)
    stops = state.diverged | (value == jnp.inf) | runs_away
    updates = updates_to(layout, params, jnp.where(stops, x, moved))
    after = state._replace(
        step_size=size,
        safe_norm=jnp.where(is_safe & (size > 0), reached, state.safe_norm),
        averages=averages,
        last_step=None if last is None else LastStep(updates, conflicts),
    )
    after = select(stops, state._replace(step_size=jnp.zeros_like(size)), after)
    count = optax.safe_increment(state.count)
    return updates, after._replace(count=count, diverged=stops)
