"""A forced factor's effects, solved for level by level instead of fitted as columns.

For any other coefficients, each level's best effect is the root of one equation. The
loss at those effects is convex in the rest, and its Hessian is that of the columns less
their means in the levels.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jsp._families.datafit import Datafit, Pair
from jsp._matrices.within import LevelCodes
from jsp._utils.caching import cached

_MOST_STEPS, _SETTLED = 200, 1e-13
_SLOW = 0.5  # On an exponential, Newton's steps stay near 1 however far they must go.
_FAR = 40.0  # A predictor of this size stands in for an infinite one.


@dataclasses.dataclass(frozen=True)
class Absorbed(Datafit):
    """min over a of g(η + a[level]), for a smooth g with a term for each entry of η."""

    inner: Any  # g, a `Rowwise` datafit.
    levels: LevelCodes
    # A solver asks for a loss and then for its derivatives, so the last η is kept.
    _last: list[np.ndarray] = dataclasses.field(default_factory=list, init=False)

    absorbs_shifts = True

    @property
    def well_behaved(self) -> bool:
        return True

    @cached
    def unbounded(self) -> np.ndarray:
        """For each output and level, ±1 if the best effect is ±∞, and else 0."""
        formula, y = self.inner.formula, self.inner.y
        if not formula.can_separate:
            return np.zeros((len(y), self.levels.count))
        # The slope of a row with no event stays positive however low its η is.
        below, above = (formula.slope(np.full(y.shape, end), y) for end in (-300, 300))
        holds_up, holds_down = self.levels.sums(np.array([below < 0, above > 0])) > 0
        return 1.0 * holds_up - holds_down

    def completed(self, eta: np.ndarray) -> np.ndarray:
        if not (self._last and np.array_equal(self._last[0], eta)):
            self._last[:] = eta.copy(), self.levelled(eta)
        return self._last[1]

    @np.errstate(all="ignore")  # A step that is not finite gives way to bisection.
    def levelled(self, eta: np.ndarray, expected: Any = None) -> np.ndarray:
        """η with the levels' effects, by Newton's method within a bracket.

        A level with no finite effect gets a slope of the size `expected`, or else none.
        """
        levels, inner, free = self.levels, self.inner, np.zeros(0)
        goal = 0 if expected is None else -self.unbounded * expected
        # Such a level starts where even its worst row is fitted perfectly.
        worst = levels.maxima(-self.unbounded.take(levels.codes, axis=-1) * eta)
        effects = self.unbounded * (_FAR + worst)
        fixed = (self.unbounded != 0) & (expected is None)
        low, high, move = effects - np.inf, effects + np.inf, np.inf + effects
        for _ in range(_MOST_STEPS):
            moved = eta + effects.take(levels.codes, axis=-1)
            slope = (levels.sums(inner.gradient(moved, free)[0]) - goal) * ~fixed
            step = np.nan_to_num(-slope / levels.sums(inner.diagonal(moved, free)[0]))
            reach = 1 + abs(effects)
            low = np.where(slope < 0, effects, low)
            high = np.where(slope > 0, effects, high)
            going = np.minimum(abs(step), high - low) > _SETTLED * reach
            if not going.any():
                break
            # Where Newton's steps do not shrink, the bracket is halved, or sought by
            # steps that grow.
            guess = effects + np.clip(step, -2 * reach, 2 * reach)
            slow = (
                (abs(step) > np.maximum(move / 2, _SLOW))
                | (guess <= low)
                | (guess >= high)
            )
            sought = effects + np.sign(step) * 2 * reach
            other = np.where(high - low < np.inf, (low + high) / 2, sought)
            guess = np.where(going, np.where(slow, other, guess), effects)
            effects, move = guess, abs(guess - effects)
        return moved

    def value(self, eta: np.ndarray, free: np.ndarray) -> np.ndarray:
        return self.inner.value(self.completed(eta), free)

    def losses(self, eta: np.ndarray, free: np.ndarray) -> np.ndarray:
        return self.inner.losses(self.completed(eta), free)

    def gradient(self, eta: np.ndarray, free: np.ndarray) -> Pair:
        return self.inner.gradient(self.completed(eta), free)

    def diagonal(self, eta: np.ndarray, free: np.ndarray) -> Pair:
        """g's diagonal: an upper bound, close for columns with small level means."""
        return self.inner.diagonal(self.completed(eta), free)

    def hessian_times(
        self, eta: np.ndarray, free: np.ndarray, directions: Pair
    ) -> Pair:
        curvature, moves = self.diagonal(eta, free)[0], directions[0]
        return curvature * (moves - self.levels.means(moves, curvature)), directions[1]

    def scores(
        self, eta: np.ndarray, free: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        means = self.levels.means(columns, self.diagonal(eta, free)[0])
        return self.gradient(eta, free)[0] * (columns - means)

    def smoothings(self, eta: np.ndarray) -> Iterator[Datafit]:
        for inner in self.inner.smoothings(eta):
            is_same = inner.formula is self.inner.formula
            yield self if is_same else Absorbed(inner, self.levels)

    def steady(self, eta: np.ndarray, free: np.ndarray) -> tuple[Datafit, float]:
        """A level's effect moves no further than its rows' predictors do."""
        formula, radius = self.inner.formula.steady()
        return self, radius / 2 if formula is self.inner.formula else 0.0
