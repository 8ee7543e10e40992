"""Polyak's step on averages, for a loop in which each step may see another batch.

One batch says little about f − f̂ or the gradient's norm. So both are averaged over the
run, and the recent loss stands for f̂:

    γ ∝ |mean loss − recent loss| / mean of ‖g on the support‖²

If f − f* falls as a power of the step count, the numerator is a fixed share of it.
docs/guide/training.md says more.
"""

import jax.numpy as jnp
import optax
from jax import Array

from jsp._polyak.training.state import Averages, LastStep
from jsp._utils import numerics

# The means weigh step i by about i, and the recent loss weighs it by about i⁹. Equal
# weights would let the large losses of a poor start set the step for good.
_MEAN_POWER, _RECENT_POWER = 1, 9
# The target lies this many gaps below the loss, and the default step rule goes a fifth
# of the way. Momentum takes most of the noise out of a direction, and so out of the
# denominator. The plain gradient keeps it, and needs the deeper target.
_PLAIN_DEPTH, _PRECONDITIONED_DEPTH = 10.0, 3.0
# The first gap is what the loss would lose over this share of max(‖θ‖, 1). That is
# gentle enough for a trained network, and the steps soon outgrow it.
_FIRST_DISTANCE = 1e-3
# The gap is at most what the loss would lose over this share of max(‖θ‖, 1) / √t. An
# outlier, sorted batches or a clipped gradient make the losses differ by more than the
# slope explains, and longer steps would feed on themselves. As in Kesten's rule, t
# counts only the setbacks, so θ can travel far while the loss keeps falling.
_MAX_DISTANCE = 0.25
# After this many conflicts, the losses count as minibatches'. A loss that is not convex
# has one now and then.
CONCLUSIVE_CONFLICTS = 5


def averaged(past: Averages, value: Array, slope: Array, reach: Array) -> Averages:
    """The averages with one more step.

    Args:
        past: The averages so far.
        value: This step's loss.
        slope: The sparse norm of its gradient.
        reach: What the loss would lose, at that slope, over max(‖θ‖, 1).
    """
    length = optax.safe_increment(past.length)
    kept, recent_kept = (
        past.length.astype(value.dtype) / (length.astype(value.dtype) + power)
        for power in (_MEAN_POWER, _RECENT_POWER)
    )
    fall = past.last_loss - value
    mean, recent = kept * (past.mean + fall), recent_kept * (past.recent + fall)
    # The gap fades no faster than the averages forget. Otherwise a loss that pruning
    # lifts through its mean would stop the steps there.
    gap = jnp.maximum(kept * past.gap, jnp.abs(mean - recent))
    # Steps too short to change the loss would never show a gap, so they are doubled.
    first_gap = jnp.maximum(_FIRST_DISTANCE * reach, jnp.minimum(2 * past.gap, reach))
    gap = jnp.where((mean == 0) & (recent == 0), first_gap, gap)
    share = (1 + _MEAN_POWER) / (length.astype(value.dtype) + _MEAN_POWER)
    slope = jnp.hypot(jnp.sqrt(kept) * past.slope, jnp.sqrt(share) * slope)
    lowest = jnp.where(past.length > 0, jnp.minimum(past.lowest_loss, value), value)
    setbacks = past.setbacks + (value > lowest).astype(past.setbacks.dtype)
    return Averages(length, setbacks, value, lowest, mean, recent, gap, slope)


def gap(now: Averages, slope: Array, reach: Array, preconditioned: bool) -> Array:
    """The f − f̂ for which Polyak's step on this batch is the step on the averages."""
    most = _MAX_DISTANCE * reach / jnp.sqrt(1 + now.setbacks.astype(reach.dtype))
    depth = _PRECONDITIONED_DEPTH if preconditioned else _PLAIN_DEPTH
    return depth * jnp.minimum(now.gap * numerics.divide(slope, now.slope) ** 2, most)


def conflicts(last: LastStep, past: Averages, value: Array, slope: Array) -> Array:
    """One convex loss cannot rise along a move that ends with no upward `slope`."""
    is_new = (past.length > 0) & (value > past.last_loss) & (slope <= 0)
    count = last.conflicts + is_new.astype(last.conflicts.dtype)
    return jnp.minimum(count, CONCLUSIVE_CONFLICTS)
