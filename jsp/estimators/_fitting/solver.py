"""Running `jsp.path` and `jsp.solve` so that many sizes share few compilations.

The solver's answer depends on where it starts. So a size is always reached in the same
way, whichever others are asked for, and gives the same model alone as on a path.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

import jsp
from jsp.estimators._data.task import Settings

SHORT_PATH = 16  # Sizes up to this lie on one warm-started path.
_LEG = 4  # Sizes per call of `jsp.path`, whose compilation depends on their number.
_MOST_PATH_PARAMETERS = 512
_LARGEST_SHARED = 128  # Up to here, sizes share a compilation with the rung above.


class Solved(NamedTuple):
    theta: Any
    steps: Any
    status: Any


class Solver:
    """Solves each size from 1 to `largest` once, and remembers the answer."""

    def __init__(
        self,
        matrix: Any,
        y: np.ndarray,
        shares: np.ndarray,
        alpha: float,
        settings: Settings,
        largest: int,
    ) -> None:
        family, outputs = settings.family, y.shape[1]
        padding = 0, matrix.shape[0] - len(y)
        self._loss = family.loss(
            matrix,
            np.pad(family.clipped(y, shares), (padding, (0, 0)), mode="edge"),
            weights=np.pad(shares, padding),
            ridge=alpha,
            intercept=settings.intercept,
        )
        self._structure = _structure(settings, matrix.shape[1], outputs)
        self._settings, self._room = settings, settings.room(outputs)
        self._largest = min(largest, self._room)
        narrow = SHORT_PATH * settings.widest * outputs <= _MOST_PATH_PARAMETERS
        self._path_end = SHORT_PATH if narrow and self._room >= SHORT_PATH else 0

        theta = jax.tree.map(np.array, self._loss.zeros())
        if settings.intercept:
            theta.intercept.flat = family.null_intercept(y, shares)
        self.start = Solved(theta, 0, jsp.Status.CONVERGED)
        self._solved = {0: self.start}

    def solve(self, size: int, coming: int) -> Solved:
        """`coming` is the largest size that will be asked for next."""
        if size not in self._solved:
            if size <= self._path_end:
                self._extend_path(size, min(coming, self._largest))
            else:
                self._solved[size] = self._off_path(size)
        return self._solved[size]

    def _extend_path(self, size: int, coming: int) -> None:
        """Run the leg that holds `size`. It stops at `coming` by repeating that."""
        base = (size - 1) // _LEG * _LEG
        leg = np.minimum(base + 1 + np.arange(_LEG), coming)
        found = self._run(jsp.path, self.solve(base, base), leg, self._path_end)
        for i in range(leg[-1] - base):
            self._solved[base + 1 + i] = jax.tree.map(lambda a, i=i: a[i, ...], found)

    def _off_path(self, size: int) -> Solved:
        """Rungs start from nothing, and the sizes between from the rung above."""
        above = min(next_rung(size - 1), self._largest)
        shrinks = size < above <= _LARGEST_SHARED
        start = self.solve(above, above) if shrinks else self.start
        return self._run(jsp.solve, start, size, min(_capacity(size), self._room))

    def _run(self, solver: Any, start: Solved, sizes: Any, capacity: int) -> Solved:
        found = solver(
            self._loss,
            start.theta,
            sizes,
            structure=self._structure,
            refit=True,
            max_s=capacity,
            effort=self._settings.effort,
            seed=self._settings.seed,
            max_steps=self._settings.max_iter,
        )
        return jax.device_get(Solved(found.theta, found.steps, found.status))


def next_rung(size: int) -> int:
    """The first of 1, 2, 3, 4, 6, 8, 12, 16, 24, … above `size`."""
    step = 2 ** max(size.bit_length() - 2, 0)
    return (size // step + 1) * step


def _capacity(size: int) -> int:
    """Few values, since each is a compilation, but close ones where solves are slow."""
    step = max(2 ** (size - 1).bit_length(), 4)
    step = step if size <= _LARGEST_SHARED else step // 4
    return -(-size // step) * step


def _structure(settings: Settings, columns: int, outputs: int) -> Any:
    forced = np.pad(settings.forced, (0, columns - settings.forced.size))
    free = forced if forced.any() else None
    if settings.widest > 1:
        # Forced columns and padding stand alone, so that they widen no group.
        labels = -1 - np.arange(columns)
        optional = np.flatnonzero(~settings.forced)
        labels[optional] = settings.unit_of[optional]
        return jsp.structures.groups(labels, free, settings.positive)
    kind = jsp.structures.entries if outputs == 1 else jsp.structures.rows
    return kind(free, settings.positive)
