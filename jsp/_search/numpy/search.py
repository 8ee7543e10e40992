"""The search's starts, and the lowest loss known at each size."""

import itertools
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jsp._families.arrays import scipy
from jsp._fitting.problem import Fit, Problem
from jsp._fitting.read_ahead import ReadAhead
from jsp._search.numpy import beam, control, outlying, screen
from jsp._search.numpy.exchange import Exchange
from jsp._search.numpy.forward import Forward
from jsp._search.numpy.goals import AtMost, Goal
from jsp._search.numpy.gram import Gram
from jsp._search.numpy.model import depth
from jsp._search.numpy.pool import Pool, Proposal
from jsp._utils.caching import cached

T = TypeVar("T")

_SECONDS_BETWEEN_REPORTS = 2.0


class _Progress:
    """Reports a fit now and then, once a search has gone on for a while."""

    def __init__(self, report: Callable[[str], None]) -> None:
        self._report, self._last = report, time.monotonic()

    def __call__(self, fit: Fit) -> None:
        if time.monotonic() > self._last + _SECONDS_BETWEEN_REPORTS:
            self._last = time.monotonic()
            self._report(f"searching: {fit.units.size} chosen, loss {fit.loss:.6g}")


class Search:
    """Best subsets of one problem. A size counts the units that are not forced.

    `forward_selection`, `warm_start`, `local_search`, `iterated_local_search` and
    `multistart` find a model of some size, in order of cost. Each builds on the fits
    found so far. `single_start` does not.
    """

    exchange = Exchange

    def __init__(
        self,
        problem: Problem,
        effort: float = 0.0,
        seed: int = 0,
        max_steps: int = 500,
        report: Callable[[str], None] = lambda message: None,
    ) -> None:
        self.problem, self._lowest = problem, {0: problem.null}
        self._effort, self._seed, self._max_steps = effort, seed, max_steps
        self.report = report
        self._plain, self._watch = Gram(problem), _Progress(report)
        self._forward = Forward(problem, self._plain)
        self._exchange = self.exchange(problem, self._plain, max_steps, self._watch)
        self._beam = beam.supports(problem) if beam.width(problem) else iter([])
        self._beam_fits: list[Fit] = []
        self._local_optima: dict[int, Fit] = {}
        self._multistarted, self._iterated = set[int](), set[int]()  # Sizes done.

    @property
    def converged(self) -> bool:
        return self._exchange.converged

    @property
    def exhaustive(self) -> bool:
        """Whether the problem was small enough to rule out every single swap."""
        return self._exchange.exhaustive

    @property
    def steps(self) -> int:
        return self._exchange.steps

    @cached
    def full_model(self) -> Fit | None:
        """The fit on all units, if they are few beside the rows."""
        problem, units = self.problem, np.arange(self.problem.units.count)
        return problem.fit(units, problem.null.point) if self._are_few(units) else None

    def rehearsed(self, work: Callable[["Search"], T]) -> T:
        """`work(self)`, in few passes over a streamed X: see `read_ahead`."""
        design = self.problem.design
        if not isinstance(design, ReadAhead):
            return work(self)
        settings = self.problem, self._effort, self._seed, self._max_steps
        with design.rehearsing(lambda: work(Search(*settings))):
            return work(self)

    def fit(self, size: int) -> Fit:
        return self.problem.polished(self.multistart(size).point)

    def polyak_start(self, size: int) -> Fit:
        """The fit on the support of a Polyak step from zero: the steepest units."""
        scores = self._first_scores
        units = np.sort(screen.largest(scores, size))
        return self.problem.fit(units[scores[units] > 0], self.problem.null.point)

    def forward_selection(self, size: int) -> Fit:
        """The best fit known at this size, once forward selection has reached it."""
        fit = self._greedy(size)
        self._watch(fit)
        self._keep(size, fit)
        return fit

    def backward_elimination(self, size: int, rival: Fit) -> Fit | None:
        """A start that finds columns which help only together.

        Returns None if elimination does not apply, or if `rival` leaves only noise.
        """
        if self._leaves_only_noise(rival) or self._elimination is None:
            return None
        pool, whole, chain = self._elimination
        for proposal in chain if whole.units.size > size else []:
            if proposal.units.size <= size:
                return self.problem.fit(proposal.units, pool.point(proposal))
        return whole if whole.units.size <= size else None

    def with_outlying(self, fit: Fit) -> Fit | None:
        """The fit plus any units whose worth a few extreme values hide, or None."""
        if not (units := outlying.promising(self.problem, fit)).size:
            return None
        return self.problem.fit(np.union1d(fit.units, units), fit.point)

    def descend(self, fit: Fit, goal: Goal, visited: set[bytes] | None = None) -> Fit:
        """Improve a fit until no addition, removal or swap lowers the goal's cost.

        Descents towards one goal can share the supports `visited`, and stop at those.
        """
        known = visited is not None and len(visited)
        fit = self._exchange.descend(fit, goal, visited=visited)
        self._keep(fit.units.size, fit)
        if not known and self.problem.units.equally_wide:  # No swap helps this fit.
            self._local_optima.setdefault(fit.units.size, fit)
        return fit

    def best_known(self, size: int) -> Fit:
        """The best fit so far with at most that many units."""
        fits = (fit for other, fit in self._lowest.items() if other <= size)
        return min(fits, key=lambda fit: fit.loss)

    def warm_start(self, size: int) -> Fit:
        """Forward selection, and one round of moves if a smaller model is no worse."""
        self.forward_selection(size)
        fit = self.best_known(size)
        if fit.units.size < size:
            scores = screen.quick_scores(self.problem, self._plain, fit)
            candidates = self._exchange.top_candidates(scores, fit)
            fit = self._exchange.round(fit, AtMost(size), candidates, 1) or fit
        return self._keep(size, fit)

    def local_search(self, size: int) -> Fit:
        """A descent from the best fit known, which includes forward selection's."""
        self.forward_selection(size)
        if (fit := self.best_known(size)) is not self._local_optima.get(size) and size:
            self._keep(size, self._exchange.descend(fit, AtMost(size)))
            self._local_optima[size] = self.best_known(size)
        return self._keep(size, self.best_known(size))

    def single_start(self, size: int) -> Fit:
        """A descent from the Polyak step alone."""
        if not size:
            return self._lowest[0]
        return self.descend(self.polyak_start(size), AtMost(size))

    def multistart(self, size: int) -> Fit:
        """The best descent from every start. Earlier sizes can only improve on it."""
        count = self.problem.units.count
        if size not in self._multistarted and size:
            self._multistarted.add(size)
            if size >= count:
                return self._keep(size, self.problem.fit(np.arange(count)))
            alone = self._from_every_start(size)
            if self._beats(rival := self.best_known(size), alone):
                rival = self._exchange.descend(rival, AtMost(size))
                alone = self._verified(rival, size)
            self._lowest[size] = self._local_optima[size] = alone
        return self._keep(size, self.best_known(size))

    def multistart_if_needed(self, size: int) -> Fit:
        """`single_start` if X is large with distinct columns, or else `multistart`."""
        is_plain = self.problem.delicate is None
        if is_plain and not (self.is_cheap(size) or self._effort > 1):
            fit = self.single_start(size)
            if self._exchange.distinct >= control.COHERENT:
                return fit
        return self.multistart(size)

    def iterated_local_search(self, size: int) -> Fit:
        """`local_search`, followed by a share of `multistart`'s random restarts."""
        if size not in self._iterated and size:
            self._iterated.add(size)
            share = 0 if size <= len(self._beam_fits) else control.BRIEFLY
            fit = self._restart(self.local_search(size), size, share, set())
            self._local_optima[size] = self._keep(size, fit)
        return self.local_search(size)

    def is_cheap(self, size: int) -> bool:
        """Whether a descent at this size takes milliseconds."""
        return self._affordable_restarts(size) >= 1

    def _greedy(self, size: int) -> Fit:
        """The lower of forward selection and its beam."""
        fit = self._forward.fit(size)
        if size <= control.BEAM_SIZES:
            for units in itertools.islice(
                self._beam, max(size - len(self._beam_fits), 0)
            ):
                self._beam_fits.append(self.problem.fit(units))
        rival = self._beam_fits[size - 1] if 0 < size <= len(self._beam_fits) else fit
        return rival if self._beats(rival, fit) else fit

    def _from_every_start(self, size: int) -> Fit:
        """The best of the descents from each start, using no other size's result."""
        problem, goal, visited = self.problem, AtMost(size), set[bytes]()

        def tried(start: Fit, best: Fit | None) -> Fit:
            fit = self._exchange.descend(start, goal, visited=visited)
            return fit if best is None or self._beats(fit, best) else best

        best = tried(self.polyak_start(size), None)
        if size == 1 and problem.exactly_modelled and self.exhaustive:
            return best  # Every other support is one swap away.
        if problem.quadratic or size * problem.design.work <= control.FORWARD_WORK:
            start = self._greedy(size)
            if self.is_cheap(size) or self._beats(start, best):
                best = tried(start, best)
        if (eliminated := self.backward_elimination(size, best)) is not None:
            best = tried(eliminated, best)
        if (wider := self.with_outlying(best)) is not None:
            best = tried(wider, best)
        if (paired := outlying.with_twins(problem, best, goal)) is not best:
            best = tried(paired, best)
        return self._restart(best, size, 1, visited)

    def _restart(self, best: Fit, size: int, share: float, visited: set[bytes]) -> Fit:
        """The best of `best` and the descents from random changes to it."""
        problem, goal, returns = self.problem, AtMost(size), 0
        restarts = int(share * self._effort * self._affordable_restarts(size))
        rng = np.random.default_rng([self._seed, size])
        for _ in range(restarts):
            exact = abs(best.loss) <= problem.noise(0)
            if exact or not best.units.size or returns > control.RETURNS * restarts:
                break
            start = self._perturbed(best, goal, rng)
            fit = self._exchange.descend(start, goal, visited=visited)
            if self._beats(fit, best):
                best, returns = fit, 0
            else:
                returns += np.array_equal(fit.units, best.units)
        return self._verified(best, size)

    def _perturbed(self, fit: Fit, goal: Goal, rng: np.random.Generator) -> Fit:
        """The fit with a random share of its units replaced from a random pool."""
        # The draws go by rank, so that the order of the columns does not matter.
        draws = rng.random(self._ranks.size)[self._ranks]
        own = draws[fit.units]
        staying = fit.units[own > max(rng.random(), own.min())]
        kept = self.problem.fit(staying, fit.point)
        candidates = self._exchange.top_candidates(draws, fit)
        return self._exchange.round(kept, goal, candidates, 1) or kept

    def _verified(self, fit: Fit, size: int) -> Fit:
        """The fit after a last descent that tries more near misses on the true loss."""
        if self.problem.exactly_modelled or not self.is_cheap(size):
            return fit
        trials = max(control.TRIAL_WORK // self.problem.design.work, control.FEW_TRIALS)
        trials = min(trials, control.MANY_TRIALS)
        return self._exchange.descend(fit, AtMost(size), trials)

    def _affordable_restarts(self, size: int) -> float:
        """The number of restarts at an effort of 1; 0.5 for a large problem."""
        problem, units = self.problem, self.problem.units
        fewest, most = control.RESTARTS
        width = units.columns.size / max(units.count, 1) * depth(problem)
        held = (units.forced.size + size) * width
        pool = held + min(units.count, control.CANDIDATES) * width
        work = problem.design.work * problem.outputs * (held + 8) + pool**3
        affordable = control.RESTART_WORK / work
        return min(affordable, most) if affordable >= fewest else 0.5

    def _beats(self, fit: Fit, other: Fit) -> bool:
        return fit.loss < other.loss - self.problem.noise(other.loss)

    def _keep(self, size: int, fit: Fit) -> Fit:
        if size not in self._lowest or self._beats(fit, self._lowest[size]):
            self._lowest[size] = fit
        return self._lowest[size]

    @cached
    def _first_scores(self) -> np.ndarray:
        return screen.quick_scores(self.problem, self._plain, self.problem.null)

    @cached
    def _ranks(self) -> np.ndarray:
        """Each unit's rank by its gain when added to the null model."""
        null = self.problem.null
        plain = screen.Screen(self.problem, self._plain, null, renewed=False)
        return np.argsort(np.argsort(plain.additions(), kind="stable"))

    @cached
    def _elimination(self) -> tuple[Pool, Fit, list[Proposal]] | None:
        """The pool, first fit and chain of removals, from all or collinear units."""
        problem, start = self.problem, self.full_model
        if start is None:
            if problem.collinear is None or not problem.collinear.size:
                return None
            units = problem.units.holding(problem.collinear)
            if not self._are_few(units):
                return None
            units = np.union1d(units, self._forward.fit(control.BESIDE_COLLINEAR).units)
            start = problem.fit(units, problem.null.point)
        pool = Pool(problem, start, start.units)
        return pool, start, pool.chain(AtMost(0))

    def _leaves_only_noise(self, fit: Fit) -> bool:
        """Whether an F test accepts `fit` against a full model of over n/2 columns."""
        rows, whole = self.problem.design.shape[0], self.full_model
        if whole is None or 2 * whole.point.support.size <= rows or whole.loss <= 0:
            return False
        more = whole.point.support.size - fit.point.support.size
        left = rows - whole.point.support.size - 1
        ratio = (fit.loss / whole.loss - 1) * left / max(more, 1)
        return bool(scipy("special").fdtrc(more, left, ratio) > control.NOISE_LEVEL)

    def _are_few(self, units: np.ndarray) -> bool:
        """Whether these units are few enough to start backward elimination from."""
        problem = self.problem
        columns = problem.units.forced.size + problem.units.widths[units].sum()
        few = columns * depth(problem) <= control.BACKWARD_PARAMETERS
        # Least squares needs only a residual. Classes separate at two rows a column.
        needed = columns + 2 if problem.quadratic else 2 * columns
        return bool(few and needed <= problem.design.shape[0])
