"""What the parts of a round cost, in the multiplications of a pass over X.

The search counts work and never reads a clock, so its result is the same on any
machine. The counts are within a small factor of the times on a CPU.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsp._search.compiled.curvature import Curvature
from jsp._search.compiled.tuning import MATMUL_SPEED, TURN


class Tally(NamedTuple):
    """What one round did.

    Attributes:
        screened: Whether the round made an exact screen.
        refined: The number of units that the screen projected from their columns.
        from_root: Whether the pool was projected from the columns.
    """

    screened: Array
    refined: Array
    from_root: Array
    moves: Array
    evaluations: Array


@dataclasses.dataclass(frozen=True)
class Work:
    """The work of each part of a round whose pool has this many `candidates`."""

    curvature: Curvature
    candidates: int

    def of(self, tally: Tally) -> Array:
        screened, refined, from_root, moves, evaluations = (
            count.astype(jnp.float32) for count in tally
        )
        projected = refined + from_root * self.candidates
        return (
            self.model
            + screened * self.screen
            + projected * self._projection
            + moves * self.move
            + evaluations * self._evaluation
        )

    @property
    def gradient(self) -> float:
        return float(self.curvature.objective.work + TURN)

    @property
    def model(self) -> float:
        """The work of a round's gradient, and its pool's Hessian and factorisation."""
        hessian = self.curvature.samples * self._order**2 / MATMUL_SPEED
        return self.gradient + hessian + self._factorisation

    @property
    def screen(self) -> float:
        curvature, count = self.curvature, self.curvature.slots.count
        products = curvature.source.work + 2 * curvature.held * count * curvature.width
        rows = curvature.source.work + curvature.held * products / MATMUL_SPEED
        return rows + self._factorisation + self._gains(count)

    @property
    def move(self) -> float:
        curvature = self.curvature
        entries = (self._order + curvature.held) * self._order + curvature.held**2
        gains = self._gains(curvature.slots.capacity + self.candidates)
        return gains + 2 * curvature.width * (TURN + entries)

    @property
    def _order(self) -> int:
        return self.curvature.held + self.candidates * self.curvature.width

    @property
    def _evaluation(self) -> float:
        return TURN + 2 * self.curvature.samples * self._order * self.curvature.outputs

    @property
    def _factorisation(self) -> float:
        held = self.curvature.held
        return held * (TURN + held**2)

    @property
    def _projection(self) -> float:
        """The work of projecting one unit, with its share of the support's QR."""
        curvature = self.curvature
        return 4 * curvature.width * curvature.samples * curvature.held

    def _gains(self, units: int) -> float:
        curvature, width = self.curvature, self.curvature.width
        each = 4 * width**2 * (width + curvature.outputs)
        return width * TURN + curvature.slots.capacity * units * each
