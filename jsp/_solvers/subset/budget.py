"""How much searching a problem's size affords. Work is counted in multiplications."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jsp._solvers.subset.curvature import Curvature
from jsp._solvers.subset.phases import Restarts
from jsp._solvers.subset.state import SearchState

_POOL = 16, 64  # The fewest and most parameters beside the support in a pool.
_FEWEST_CANDIDATES = 12  # However wide the units, while they fit in `_WIDEST_POOL`.
_WIDEST_POOL = 1024  # Parameters. A swap's cost grows as the square of this.
_SCREEN_ENTRIES = 2**25  # The largest array that an exact screen may hold.
_CHEAP_SCREEN = 2**21  # An exact screen of this work costs less than another round.
_RESTART_WORK = 2**28  # Pays for the random restarts at an effort of 1.
_RESTARTS = 4, 32  # Fewer seldom find anything, and more seldom add anything.
_FORWARD_WORK = 2.0**39  # Several seconds, for forward selection on coherent columns.
_CHEAP_GRADIENT = 2**18  # A whole descent then costs no more than the restarts.
_INCOHERENT = 1 / 3  # Of each column's curvature is its own, or more.
_DECISIVE = 20  # Explained over unexplained, at least.
_BEYOND_CHANCE = 5  # Noise alone reaches a log ratio of about 2 s log(d) / n.


@dataclasses.dataclass(frozen=True)
class Budget:
    curvature: Curvature

    @property
    def candidates(self) -> int:
        """How many other units a pool holds. Its Hessian should cost about a pass."""
        slots, width = self.curvature.slots, self.curvature.width
        parameters = min(max(math.isqrt(slots.empty * width), _POOL[0]), _POOL[1])
        fewest = min(_FEWEST_CANDIDATES, _WIDEST_POOL // width)
        wanted = max(parameters // width, slots.capacity // 2, fewest)
        return slots.empty if slots.empty <= 2 * wanted else wanted

    @property
    def screens(self) -> bool:
        """Whether there are more units than a pool holds."""
        return self.candidates < self.curvature.slots.empty

    @property
    def holds_exact_screen(self) -> bool:
        curvature, slots = self.curvature, self.curvature.slots
        entries = curvature.held * slots.empty * curvature.width
        return self.screens and entries <= _SCREEN_ENTRIES

    @property
    def affords_exact_screen(self) -> bool:
        return self.curvature.source.affords_rows(self.curvature.held)

    @property
    def always_exact(self) -> bool:
        return self.curvature.width == 1 and self._screen_work <= _CHEAP_SCREEN

    @property
    def refusals(self) -> int:
        """How many single swaps in a row the true loss may refuse."""
        return max(4, self.curvature.slots.capacity // 16, int(self._restarts) // 2)

    def restarts(self, state: SearchState, effort: Array) -> Restarts:
        objective, slots = self.curvature.objective, self.curvature.slots
        effort = jnp.where((effort <= 1) & self._is_decisive(state), 0, effort)
        some_choice = slots.capacity < slots.empty
        random = jnp.floor(effort * self._restarts * int(some_choice)).astype(jnp.int32)
        affordable = slots.capacity * self._screen_work <= effort * _FORWARD_WORK
        return Restarts(
            (state.irregular | (objective.work <= _CHEAP_GRADIENT)) & self.may_descend,
            ((random > 0) | (state.coherent & affordable)) & some_choice,
            random,
        )

    def _is_decisive(self, state: SearchState) -> Array:
        """Whether the fit is so close that no restart can be expected to beat it.

        Either the loss is zero to rounding, or it is least squares on nearly orthogonal
        columns, which only one support can fit far better than chance would.
        """
        objective, slots = self.curvature.objective, self.curvature.slots
        explained = (
            jnp.sum(slots.layout.counted(state.diagonal * state.x * state.x)) / 2
        )
        rounding = (4 * jnp.finfo(explained.dtype).eps) ** 2
        rounding *= jnp.minimum(explained, jnp.abs(state.first_loss))
        decisive = jnp.abs(state.loss) <= rounding
        if objective.quadratic:
            samples = objective.work / slots.size
            chance = (
                _BEYOND_CHANCE * self.curvature.held * math.log(slots.size) / samples
            )
            close = jnp.log(explained / state.loss) >= max(chance, math.log(_DECISIVE))
            decisive |= close & (state.distinct >= _INCOHERENT)
        return decisive

    @property
    def may_descend(self) -> bool:
        """Whether plain Polyak steps might end below what Newton's method finds."""
        objective = self.curvature.objective
        return not (objective.well_behaved or objective.quadratic)

    @property
    def _screen_work(self) -> float:
        return float(self.curvature.source.work * self.curvature.held)

    @property
    def _restarts(self) -> float:
        """At an effort of 1. A large problem gets none, until the effort is doubled."""
        slots = self.curvature.slots
        units = slots.capacity + self.candidates
        swaps = 16 * slots.capacity * units * (units + slots.capacity)
        work = self.curvature.objective.work * (slots.parameters + 8)
        affordable = _RESTART_WORK / (work + swaps * slots.units.width**3)
        return min(affordable, _RESTARTS[1]) if affordable >= _RESTARTS[0] else 0.5
