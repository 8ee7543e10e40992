"""The ridge and the box on at most k units: its conjugate, and its convex envelope.

The envelope gives unit j a share zⱼ between 0 and 1, with Σz ≤ k. It charges
α‖θⱼ‖² / 2zⱼ, and keeps θⱼ within zⱼ times the box. With no box that is the squared
k-support norm of Argyriou, Foygel and Srebro.

Coefficients and slopes have shape (nodes, outputs, columns).
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jsp._families.scales import or_one
from jsp._search.proof.nodes import IN, OPEN, largest_first
from jsp._search.proof.space import Space

_SHARE_TOLERANCE = 1e-4  # Shares that miss their sum only make a bound a little weaker.
_MOST_STEPS = 60

Profile = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Penalty:
    """The penalty Σⱼ αⱼ‖θⱼ‖² / 2 within the box, where `ridges` holds each unit's α.

    The ridges are all positive, or all 0 in a finite box.
    """

    space: Space
    ridges: np.ndarray

    def worth(self, slopes: np.ndarray, error: np.ndarray | float = 0.0) -> np.ndarray:
        """Each unit's largest −gᵀθ − α‖θ‖² / 2, for g within `error` of `slopes`."""
        space, ridges = self.space, self.space.spread(self.ridges)
        if space.bounds is None:
            gains = np.square(abs(slopes) + error) / (2 * ridges)
        else:
            gains = np.full(slopes.shape, -np.inf)
            for slope in slopes - error, slopes + error:
                best = -slope / ridges if ridges.all() else np.copysign(np.inf, -slope)
                coef = np.clip(best, *space.bounds)
                np.maximum(gains, -coef * (slope + ridges * coef / 2), out=gains)
        return space.sums(gains[:, 0] if gains.shape[1] == 1 else gains.sum(axis=1))

    def value(self, coef: np.ndarray, shares: np.ndarray) -> np.ndarray:
        squares = self.space.sums(np.square(coef).sum(axis=1))
        return squares / or_one(shares) @ self.ridges / 2

    def prox(
        self,
        target: np.ndarray,
        steps: np.ndarray,
        state: np.ndarray,
        room: np.ndarray,
        level: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The envelope's proximal point, its shares, and the level that sets them.

        A share costs 1 / 2`level`², which is its constraint's multiplier. For a wide
        unit the box is taken for a ball, which is approximate.
        """
        space, bounds, damping = self.space, self.space.bounds, steps * self.ridges
        radii = None
        pull = target
        if bounds is not None:
            limits = np.where(target > 0, bounds[1], -bounds[0])
            pull = target * (limits > 0)
            radii = self._norms(np.where(pull != 0, limits, 0))
        sizes = self._norms(pull) * (state == OPEN)
        if radii is None or not np.isfinite(radii[sizes > 0]).any():
            profile = _plain(sizes * np.sqrt(self.ridges), damping)
        else:
            profile = _boxed(sizes, steps, self.ridges, np.where(sizes > 0, radii, 1))
        most = np.sign(sizes)
        if radii is not None and not self.ridges.all():
            most = np.minimum(sizes / np.where(sizes > 0, radii, 1), 1)
        roomy = most.sum(axis=1) <= room
        shares, level = _balanced(profile, room, level, roomy)
        shares[roomy] = most[roomy]
        shares += state == IN
        own = space.spread(shares)[:, None]
        damped = own + space.spread(damping)[:, None]
        if bounds is None:
            return target * (own / damped), shares, level
        coef = np.clip(target * own / damped, *(bounds[:, None] * own))
        return np.where(own > 0, coef, 0), shares, level

    def _norms(self, values: np.ndarray) -> np.ndarray:
        if self.space.narrow and values.shape[1] == 1:
            return abs(values[:, 0])
        return np.sqrt(self.space.sums(np.square(values).sum(axis=1)))


def best_choice(
    worth: np.ndarray, state: np.ndarray, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The worth of each node's worthiest subset.

    Also returns the worths of the last open unit taken and of the first one left.
    """
    offers, most = np.where(state == OPEN, worth, 0), room.max() + 1
    if offers.shape[1] < most:
        offers = np.pad(offers, ((0, 0), (0, most)))
    top = np.take_along_axis(offers, largest_first(offers, most), 1)
    nodes = np.arange(len(room))
    total = top.cumsum(axis=1)[nodes, room - 1] + worth.sum(axis=1, where=state == IN)
    return total, top[nodes, room - 1], top[nodes, room]


def _plain(rates: np.ndarray, damping: np.ndarray) -> Profile:
    def profile(level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rates * level - damping, rates

    return profile


def _boxed(
    sizes: np.ndarray, steps: np.ndarray, ridges: np.ndarray, radii: np.ndarray
) -> Profile:
    roots = np.sqrt(ridges)

    def profile(level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        held = level * roots * radii < 1
        ratio = np.where(held, radii, 1 / (level * roots))  # This is ‖θⱼ‖ / zⱼ.
        shares = sizes / ratio - steps * (ridges + (level * ratio) ** -2) / 2
        return shares, np.where(held, steps / (level**3 * radii**2), sizes * roots)

    return profile


def _balanced(
    profile: Profile, room: np.ndarray, level: np.ndarray, settled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The level at which the shares add up to `room`, by Newton's method in a bracket.

    `profile` gives the shares before they are clipped, and their rates of growth.
    """
    low, high = 0 * level, np.inf * level
    for _ in range(_MOST_STEPS):
        raw, rates = profile(level[:, None])
        shares = np.minimum(np.maximum(raw, 0), 1)
        excess = shares.sum(axis=1) - room
        settled = settled | ~(abs(excess) > _SHARE_TOLERANCE)
        if settled.all():
            break
        low, high = np.where(excess < 0, level, low), np.where(excess > 0, level, high)
        guess = level - excess / np.einsum("ij,ij->i", rates, shares == raw)
        if not (good := settled | ((guess > low) & (guess < high))).all():
            halfway = np.clip(np.sqrt(low * high), level / 4, level * 4)
            guess = np.where(good, guess, halfway)
        level = np.where(settled, level, guess)
    return shares, level
