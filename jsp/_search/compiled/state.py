"""What a search remembers between steps. No shape depends on a tuning constant."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsp._polyak import stored
from jsp._search.compiled import phases, tuning

# A state stores its `SearchProgress` in one int32. The lowest four bits are the phase,
# the next is the flag, and the rest are the leading bits of the credit as a float32.
# A credit whose bits are all zero is unlimited.
_PHASE, _FLAG, _CREDIT = 15, 16, -32
# The fields of the state that a round changes.
_CHANGED = "x", "loss", "gradient", "phase", "distinct", "irregular", "step_size"


class SearchProgress(NamedTuple):
    """How far a search has come.

    Attributes:
        phase: The phase of the next round, from `phases`.
        limited: Whether precision kept the last round from a gain.
        credit: The work that restarts may still take.
    """

    phase: Array
    limited: Array
    credit: Array

    def packed(self) -> Array:
        credit = jnp.maximum(self.credit, 1).astype(jnp.float32)
        credit = jnp.where(credit < jnp.inf, credit, 0)
        bits = lax.bitcast_convert_type(credit, jnp.int32)
        flag = self.limited.astype(jnp.int32) * _FLAG
        return (bits & _CREDIT) | flag | self.phase.astype(jnp.int32)


class SearchState(NamedTuple):
    """The best point so far, and what is to be tried next.

    Attributes:
        version: The stored format.
        gradient: The gradient at `x`.
        start: The first point, from which a descent may restart.
        diagonal: The Hessian's diagonal at `start`.
        first_loss: The loss at `start`.
        phase: The packed form of `progress`.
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

    @classmethod
    def at(
        cls, x: Array, loss: Array, gradient: Array, diagonal: Array, irregular: Array
    ) -> "SearchState":
        """The state at a run's first point."""
        zero = jnp.int32(0)
        return cls(
            version=jnp.int32(stored.VERSION),
            x=x,
            loss=loss,
            gradient=gradient,
            start=x,
            diagonal=diagonal,
            first_loss=loss,
            phase=zero,
            restart=zero,
            distinct=jnp.ones_like(loss),
            irregular=irregular,
            steps=zero,
            step_size=jnp.zeros_like(loss),
            status=zero,
        )

    @property
    def progress(self) -> SearchProgress:
        credit = lax.bitcast_convert_type(self.phase & _CREDIT, jnp.float32)
        credit = jnp.where(credit > 0, credit, jnp.inf)
        return SearchProgress(self.phase & _PHASE, (self.phase & _FLAG) != 0, credit)

    def with_progress(self, **changes: Any) -> "SearchState":
        arrays = {name: jnp.asarray(value) for name, value in changes.items()}
        return self._replace(phase=self.progress._replace(**arrays).packed())

    @property
    def precision_limited(self) -> Array:
        return (self.phase & (_FLAG | _PHASE)) == (_FLAG | phases.DONE)

    @property
    def coherent(self) -> Array:
        return self.distinct < tuning.COHERENT

    @property
    def best_x(self) -> Array:
        return self.x

    @property
    def best_loss(self) -> Array:
        return self.loss

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.load, (type(self), self._asdict())


class Restart(NamedTuple):
    """A restart under way, while the state still holds the best point.

    It is never stored, since a run only ends between two steps.

    Attributes:
        fields: The fields of the state that a round changes, after the last round.
        rounds: The number of rounds made, or 0 if no restart is under way.
        work: The work that those rounds took.
    """

    fields: dict[str, Any]
    rounds: Any
    work: Any

    @classmethod
    def to(cls, end: SearchState, rounds: Any, work: Any) -> "Restart":
        return cls({name: getattr(end, name) for name in _CHANGED}, rounds, work)

    def end(self, state: SearchState) -> SearchState:
        """`state`, moved to the point that the restart has reached."""
        return state._replace(**self.fields)
