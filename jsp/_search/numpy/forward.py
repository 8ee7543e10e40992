"""Forward selection: one support for each size."""

import itertools
from collections.abc import Iterator

import numpy as np

from jsp._fitting.problem import Fit, Problem
from jsp._search.numpy import control, screen
from jsp._search.numpy.gram import Gram
from jsp._search.numpy.screen import Screen

# Where the true loss is costly, the model chooses this share of the support's size more
# before the next fit corrects it.
_GROWTH = 1 / 4


class Forward:
    """Forward selection, which is exact for least squares.

    For other losses a step adds the best of a few true fits, or on a large problem
    follows the loss's model for a few units at a time.

    No size's model depends on which sizes were asked for before.
    """

    def __init__(self, problem: Problem, plain: Gram) -> None:
        # The generator must not refer back to what holds it, or only the garbage
        # collector could free a fold's copy of X.
        self._path = _Path(problem, plain)
        self._more = self._path.grow()

    def fit(self, size: int) -> Fit:
        """The fit of that size, or a smaller one if no further unit helps."""
        supports = self._path.supports
        for units in itertools.islice(self._more, max(size + 1 - len(supports), 0)):
            supports.append(units)
        return self._path.fitted(min(size, len(supports) - 1))


class _Path:
    """The supports so far, and those of their fits that have been needed."""

    def __init__(self, problem: Problem, plain: Gram) -> None:
        self._problem, self._plain = problem, plain
        self.supports, self._fits = [problem.null.units], {0: problem.null}

    def fitted(self, size: int) -> Fit:
        if size not in self._fits:
            nearest = self._fits[max(other for other in self._fits if other < size)]
            self._fits[size] = self._problem.fit(self.supports[size], nearest.point)
        return self._fits[size]

    def grow(self) -> Iterator[np.ndarray]:
        problem = self._problem
        while True:
            size = len(self.supports) - 1
            fit = self.fitted(size)
            columns = fit.point.support.size + 2
            count = None if problem.exactly_modelled else 1 + int(_GROWTH * size)
            if not screen.is_affordable(problem, columns):
                scores = screen.quick_scores(problem, self._plain, fit)
                scores[fit.units] = 0
                best = screen.largest(scores, 1 + int(_GROWTH * size))
                entering = iter(best[scores[best] > problem.noise(0)].tolist())
            elif count and columns * problem.design.work <= control.CHEAP_SCREEN:
                if (better := self._best_addition(fit)) is None:
                    return
                self._fits[size + 1] = better
                yield better.units
                continue
            else:
                entering = Screen(problem, self._plain, fit, renewed=False).forward()
            units = fit.units
            for unit in itertools.islice(entering, count):
                units = np.sort(np.append(units, unit))
                yield units
            if units is fit.units:
                return

    def _best_addition(self, fit: Fit) -> Fit | None:
        problem, best = self._problem, fit
        gains = Screen(problem, self._plain, fit, renewed=True).additions()
        noise = problem.noise(fit.loss)
        for unit in screen.largest(gains, control.FORWARD_TRIALS):
            if control.OPTIMISM * gains[unit] <= fit.loss - best.loss + noise:
                break
            units = np.sort(np.append(fit.units, unit))
            trial = problem.fit(units, fit.point, best.loss)
            best = trial if trial.loss < best.loss - noise else best
        return None if best is fit else best
