"""What Algorithm 1 remembers between steps. Saved checkpoints fix these fields."""

import collections
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._polyak import stored
from jsp._polyak.streaks import Streaks


class PolyakState(NamedTuple):
    """What the iteration remembers between steps.

    Saved checkpoints fix these five fields. A state that `sparse_polyak` stored before
    0.4.0 also opens as this class, and `jsp.migrate` reads it.

    Attributes:
        count: The number of steps taken.
        best_loss: The lowest loss seen.
        last_loss: The loss where the last step began.
        radius: Without f̂, the target lies this many times `Method.steepness` below
            the best loss.
        step_size: The last γ.
    """

    count: Array  # type: ignore[assignment]
    best_loss: Array
    last_loss: Array
    radius: Array
    step_size: Array

    @classmethod
    def first(cls, dtype: np.dtype) -> "PolyakState":
        floats = (np.array(value, dtype) for value in (np.inf, np.inf, 0, 0))
        return cls(*map(jnp.asarray, (np.int32(0), *floats)))

    @property
    def diverged(self) -> Array:
        """Whether such a state's run had stopped, which it marked in the radius."""
        return self.radius <= -math.log(1000)


class DescentState(NamedTuple):
    """The state of a run of `solve` without `refit`.

    Attributes:
        version: The stored format.
        x: The current iterate. During a warm-up it has more than s units.
        loss: The loss at `x`.
        gradient: The gradient at `x`.
        best_x: The iterate of lowest loss, among those with at most s units.
        best_loss: The loss at `best_x`.
        first_loss: The loss at the thresholded start.
        idle: The packed `streaks`.
        status: A `Status`.
        polyak: The step count, the last step size and the solver's own target.
    """

    version: Array
    x: Array
    loss: Array
    gradient: Array
    best_x: Array
    best_loss: Array
    first_loss: Array
    idle: Array
    status: Array
    polyak: PolyakState

    @property
    def steps(self) -> Array:
        return self.polyak.count

    @property
    def step_size(self) -> Array:
        return self.polyak.step_size

    @property
    def streaks(self) -> Streaks:
        return Streaks.unpack(self.idle)

    def with_streaks(self, streaks: Streaks) -> "DescentState":
        return self._replace(idle=streaks.pack())

    @property
    def velocity(self) -> Array | None:
        return None

    @property
    def rule_state(self) -> tuple[Array, ...] | None:
        return None

    def with_memory(self, velocity: Any, rule_state: Any) -> "DescentState":
        """The state with these fields of `ExtendedState`, if either is given."""
        own: Any = self[: len(DescentState._fields)]
        if velocity is None and rule_state is None:
            return DescentState(*own)
        return ExtendedState(*own, velocity, rule_state)  # type: ignore[call-arg]

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.load, (type(self), self._asdict())


_Extended: Any = collections.namedtuple(  # type: ignore[misc]
    "_Extended", [*DescentState._fields, "velocity", "rule_state"]
)


class ExtendedState(_Extended, DescentState):  # type: ignore[misc]
    """The state of a run with momentum, or with a step rule that has a state.

    It is a class of its own, since Orbax restores an older checkpoint only into a
    template with no further field.

    Attributes:
        velocity: The last move, or zeros after a restart. None without momentum.
        rule_state: The leaves of the step rule's state, or None.
    """

    __slots__ = ()
