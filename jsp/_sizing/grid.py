"""Choosing the size and the ridge together, by cross-validation."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from jsp._fitting.prepared import Prepared
from jsp._search.ranking import Ranking, curvature_of, is_tall, shortlist
from jsp._sizing import sizes as sizing
from jsp._sizing.choice import Choice
from jsp._sizing.folds import Folds

RULES = "min", "1se"
# The default ridges, as multiples of the loss's curvature with no column.
_RIDGES = 10.0 ** np.arange(-3, 1, 0.5)
# Survival times, and classes on a wide table, say so little that a weak ridge wins only
# by chance. They get fewer ridges, and the weakest is a constant ÷ the rows or events.
_FEW_RIDGES, _WEAKEST_FOR_CLASSES, _WEAKEST_FOR_TIMES = 5, 4, 2
_FIRST_BATCH = 1000  # The first batch ends by this size, since a fit costs its cube.
_FIRST_IF_LARGE = 200  # On a large X, a second batch costs less than needless sizes do.
_FINENESS = 3  # Each size is a third above the last.
# The grid goes on while doubling the size gains this share of the deviance, and this
# many standard errors. Scores creep up long after more columns have stopped paying.
_MIN_GAIN, _MIN_STANDARD_ERRORS = 0.01, 2
_GROWTH = 3  # Each further batch of sizes reaches this many times as far.
# If the size below the chosen one loses this share, the columns that matter end in
# between. Up to this many of the sizes there are then tried too.
_CLIFF, _MAX_REFINED = 0.2, 16
# With curves or pairs the default sizes end here, unless the linear model needs more.
_READABLE = 25
# They must beat the linear model by √(this ÷ the rows) standard errors, from 1 to 2.
# On few rows, their larger grid often wins by chance.
_AMPLE_ROWS = 400
_TIE = 1e-12  # Scores that differ by this share of their range differ by rounding.


@dataclasses.dataclass(frozen=True, kw_only=True)
class GridChoice(Choice):
    """A choice of size and ridge. Its models are fitted under the chosen ridge.

    Attributes:
        fold_scores: (folds, sizes, alphas); higher is better.
    """

    alphas: np.ndarray
    fold_scores: np.ndarray


def standard_errors(fold_scores: np.ndarray) -> np.ndarray:
    """The standard errors of the mean over the first axis. One fold gives 0."""
    folds = len(fold_scores)
    return fold_scores.std(axis=0) / np.sqrt(max(folds - 1, 1))


def ranking_on(prepared: Prepared, alphas: np.ndarray) -> Ranking:
    rows, family = prepared.sample.count, prepared.family
    steps, noisy = prepared.settings.max_iter, family.censored
    return Ranking(
        prepared.problem,
        alphas,
        rows,
        family.classifies,
        steps,
        noisy,
        family.dispersed,
    )


class _Grid:
    """The held-out results at the sizes tried so far, which are in increasing order.

    Attributes:
        deviances: (folds, sizes, alphas), and so are `scores`.
    """

    deviances: np.ndarray
    scores: np.ndarray

    def __init__(self, folds: Folds, alphas: np.ndarray | None) -> None:
        self._folds, self.whole = folds, folds.whole
        self.alphas = _default_alphas(self.whole) if alphas is None else alphas
        self._results: dict[int, np.ndarray] = {}
        self.sizes: list[int] = []

    def add(self, sizes: Sequence[int]) -> None:
        if not (sizes := [size for size in sizes if size not in self._results]):
            return
        found = self._folds.scores(lambda fold: ranking_on(fold, self.alphas), sizes)
        by_size = np.moveaxis(np.array(found), 2, 0)
        self._results.update(zip(sizes, by_size, strict=True))
        self.sizes = sorted(self._results)
        results = [self._results[size] for size in self.sizes]
        self.deviances, self.scores = np.stack(results, axis=2)

    def explore(self, rule: str, most: float) -> None:
        """Add the default sizes, up to `most`."""
        sizes, usual = _default_sizes(self.whole, most)

        def goes_on(batch: Sequence[int]) -> bool:
            self.add(batch)
            has_turned = self.best("min")[0] + sizing.BEYOND < len(self.sizes)
            return self.still_gains() or (batch[-1] < usual and not has_turned)

        is_large = shortlist.is_large(self.whole.problem)
        sizing.climb(
            sizes, min(usual, _FIRST_IF_LARGE) if is_large else usual, _GROWTH, goes_on
        )
        best = self.best(rule)[0]
        skipped = range(self.sizes[max(best - 1, 0)] + 1, self.sizes[best])
        if skipped and self._gains(best - 1, best, _CLIFF):
            self.add(skipped[:: math.ceil(len(skipped) / _MAX_REFINED)])

    def best(self, rule: str) -> tuple[int, int]:
        """The indices of the smallest size that is good enough, and of its ridge."""
        means = self.scores.mean(axis=0)
        top = np.unravel_index(means.argmax(), means.shape)
        slack = _TIE * (means[top] - means[0].max())
        if rule == "1se":
            slack += standard_errors(self.scores[:, top[0], top[1]])
        size = int((means >= means[top] - slack).any(axis=1).argmax())
        deviances = self.deviances[:, size].mean(axis=0)  # These break ties in score.
        return size, int(np.lexsort((deviances, -means[size]))[0])

    def beats(self, other: "_Grid") -> bool:
        """Whether the best model here scores clearly better than the other's."""
        own, rival = (grid.scores[:, *grid.best("min")] for grid in (self, other))
        margin = np.clip(math.sqrt(_AMPLE_ROWS / self.whole.sample.count), 1, 2)
        return bool(np.mean(own - rival) > margin * standard_errors(own - rival))

    def still_gains(self) -> bool:
        """Whether the last doubling of the size gave a clearly better model."""
        lowest = self.deviances.mean(axis=0).min(axis=1)
        rival = lowest[2 * np.array(self.sizes) <= self.sizes[-1]].argmin()
        return self._gains(int(rival), int(lowest.argmin()), _MIN_GAIN)

    def _gains(self, before: int, after: int, share: float) -> bool:
        """Whether the deviance clearly falls by this share, between two of `sizes`."""
        lanes = self.deviances.mean(axis=0).argmin(axis=1)
        null, old, new = (self.deviances[:, i, lanes[i]] for i in (0, before, after))
        # Wider margins keep cutting what is left of the deviance of separated classes,
        # and an exact fit leaves only rounding.
        scale = null if self.whole.family.classifies else new + _TIE * null
        chance = _MIN_STANDARD_ERRORS * standard_errors(old - new)
        return bool(np.mean(old - new) > max(share * scale.mean(), chance))


def choose_on_grid(
    folds: Folds,
    sizes: Sequence[int] | None,
    alphas: np.ndarray | None,
    rule: str,
    report: Callable[[str], None],
    linear: Folds | None = None,
) -> GridChoice:
    """The best size and ridge. `sizes`, without forced units, and `alphas` increase.

    Curves and pairs are used only if they clearly beat the best model of `linear`.
    """
    grid, most = _searched(folds, linear, sizes, alphas, rule)
    whole, ridges = grid.whole, grid.alphas
    tried, scores, (best, lane) = grid.sizes, grid.scores, grid.best(rule)
    shown = tried[best] + whole.settings.forced_units
    report(f"size {shown}, alpha {ridges[lane]:.3g}")
    at_the_end = tried[best] == tried[-1] < min(whole.units.terms, most)
    if sizes is None and at_the_end and grid.still_gains():
        warnings.warn(
            f"The best size, {shown}, is the last that was tried, and the score was "
            "still gaining. Give larger `sizes` to try more columns.",
            stacklevel=4,
        )
    ranking = ranking_on(whole, ridges[lane : lane + 1])
    fits = [ranking.fit(size) for size in tried]
    choice = GridChoice(
        whole,
        tried,
        scores[:, :, lane].mean(axis=0),
        fits,
        tried[best],
        fits[best],
        float(ridges[lane]),
        ranking.steps,
        fits[best].converged,
        alphas=ridges,
        fold_scores=scores,
    )
    return choice.polished() if whole.family.tuned_jointly else choice


def _searched(
    folds: Folds,
    plain: Folds | None,
    sizes: Sequence[int] | None,
    alphas: np.ndarray | None,
    rule: str,
) -> tuple[_Grid, float]:
    """The grid to choose from, and the size that its default sizes may not pass."""

    def filled(own: Folds, given: Sequence[int] | None, most: float) -> _Grid:
        grid = _Grid(own, alphas)
        grid.explore(rule, most) if given is None else grid.add(given)
        return grid

    settings = folds.whole.settings
    forced = settings.forced_units
    most = math.inf if settings.part_of is None else max(_READABLE - forced, forced)
    rich = filled(folds, sizes, most)
    # A linear model cannot have more terms than X has columns.
    if plain is None or (sizes and sizes[0] > plain.whole.units.terms):
        return rich, most
    possible = sizes and [size for size in sizes if size <= plain.whole.units.terms]
    linear = filled(plain, possible, math.inf)
    needed = linear.sizes[linear.best("min")[0]]
    if sizes is None and needed >= most and not rich.beats(linear):
        rich.explore(rule, most := 2 * needed)
    return (rich, most) if rich.beats(linear) else (linear, math.inf)


def _default_alphas(whole: Prepared) -> np.ndarray:
    if whole.family.censored:
        sample = whole.sample
        events = sample.count * whole.family.informative(sample.y, sample.shares)
        weakest = min(_WEAKEST_FOR_TIMES / events, 0.1)  # They span at least a decade.
        return curvature_of(whole.problem) * np.geomspace(weakest, 1, _FEW_RIDGES)
    alphas = curvature_of(whole.problem) * _RIDGES
    tall = is_tall(whole.problem, whole.sample.count)
    if not whole.family.classifies:
        return np.append(0.0, alphas) if tall else alphas
    if tall:
        return np.append(alphas[0] / 10, alphas)
    weakest = np.clip(_WEAKEST_FOR_CLASSES / whole.sample.count, alphas[0], alphas[-2])
    count = min((alphas >= weakest).sum() + 1, _FEW_RIDGES)
    return np.geomspace(weakest, alphas[-1], count)


def _default_sizes(whole: Prepared, most: float) -> tuple[list[int], int]:
    """All sizes that may be tried, and the size up to which all usually are."""
    rows, problem = whole.sample.count, whole.problem
    evidence = rows
    if whole.family.classifies:
        # With a rare class, count the rows of two even classes that would say as much.
        evidence *= min(4 * curvature_of(problem) * problem.outputs, 1)
    room = sizing.room(whole.settings, problem.outputs)
    largest = int(min(whole.units.terms, room, max(round(evidence), 1), most))
    # Each batch of sizes ranks the folds anew, so the first is enough for most tables.
    first = min(round(2 * rows**0.75), largest, _FIRST_BATCH)
    further = sizing.ladder(largest, _FINENESS, first=first)[1:]
    return sizing.ladder(first, _FINENESS) + further, first
