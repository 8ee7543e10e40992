"""What a search remembers between steps. No shape depends on a tuning constant."""

from typing import Any, NamedTuple

from jax import Array

from jsp._solvers import stored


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
        coherent: Whether a unit was seen that the support nearly repeats.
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
    coherent: Array
    irregular: Array
    steps: Array
    step_size: Array
    status: Array

    @property
    def best_x(self) -> Array:
        return self.x

    @property
    def best_loss(self) -> Array:
        return self.loss

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.load, (type(self), self._asdict())
