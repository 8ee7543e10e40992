"""What a search remembers between steps. No shape depends on a tuning constant."""

from typing import Any, NamedTuple

from jax import Array

from jsp._solvers import stored

COHERENT = 0.07  # Of a column's curvature. With less of its own, swaps get trapped.


class SearchState(NamedTuple):
    """The best point so far, and what is to be tried next.

    Attributes:
        version: The stored format.
        gradient: At `x`.
        start: The first point, from which a descent may restart.
        diagonal: The Hessian's, at `start`.
        first_loss: The loss at `start`.
        phase: The next round's, from `phases`.
        restart: The number of the last restart begun.
        distinct: The least share of its curvature that a support has left to any unit.
        irregular: Whether a kink or negative curvature was seen.
    """

    version: Array
    x: Array
    loss: Array
    gradient: Array
    start: Array
    diagonal: Array
    first_loss: Array
    phase: Array
    restart: Array
    distinct: Array
    irregular: Array
    steps: Array
    step_size: Array
    status: Array

    @property
    def coherent(self) -> Array:
        return self.distinct < COHERENT

    @property
    def best_x(self) -> Array:
        return self.x

    @property
    def best_loss(self) -> Array:
        return self.loss

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.load, (type(self), self._asdict())
