"""What the loop, `solve` and `path` may ask of a solver and of its state."""

from typing import Any, Protocol, TypeVar, runtime_checkable

from jax import Array

from jsp._objectives.protocol import Objective
from jsp._polyak.iteration import Method


class State(Protocol):
    """A pytree of arrays that holds all that a run needs to go on."""

    @property
    def x(self) -> Array:
        """The current point, in the objective's coordinates."""

    @property
    def loss(self) -> Array: ...

    @property
    def best_x(self) -> Array:
        """The point of lowest loss so far, among those that meet the constraints."""

    @property
    def best_loss(self) -> Array: ...

    @property
    def steps(self) -> Array: ...

    @property
    def step_size(self) -> Array: ...

    @property
    def status(self) -> Array:
        """MAX_STEPS while the run can go on, since that is how it would end now."""


S = TypeVar("S", bound=State)
S_contra = TypeVar("S_contra", bound=State, contravariant=True)


class Solver(Protocol[S]):
    """A frozen dataclass of a problem and its settings. `s` is the sparsity level."""

    @property
    def objective(self) -> Objective: ...

    @property
    def method(self) -> Method: ...

    def init(self, x: Array, s: Array) -> S:
        """The state before the first step from `x`, which may be too dense."""

    def turn(self, state: S, walk: Any, s: Array) -> tuple[S, Any]:
        """One step, which adds 1 to `steps` and sets the status.

        A solver that `SplitsSteps` may take only a part of one. It then leaves the
        state as it is, and hands on that part in `walk`. Others pass `walk` through.
        """

    def grow(self, state: S, s: Array) -> S:
        """A new run from a finished one's answer, with room for more units."""

    def resume(self, state: S, s: Array) -> S:
        """A stored state, with the status that it has under this solver's settings."""


@runtime_checkable
class SplitsSteps(Protocol[S_contra]):
    """A solver that takes a long step in several turns, so that it can be stopped."""

    def walk(self, state: S_contra) -> Any:
        """The walk before a step has begun."""


@runtime_checkable
class StepsWithScratch(Protocol[S]):
    """A solver whose steps are faster if they may keep arrays from one to the next.

    The scratch never changes a result, so it is no part of the state.
    """

    def scratch(self) -> Any:
        """An empty scratch, or None if this problem has no use for one."""

    def step_with(self, state: S, scratch: Any, s: Array) -> tuple[S, Any]: ...
