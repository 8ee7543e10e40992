"""Ordinal regression by proportional odds."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from jsp._families import levels
from jsp._families.arrays import Values, matmul, namespace, sigmoid, softplus
from jsp._families.datafit import Datafit, Pair, within_outputs
from jsp._families.family import Family, HeldOut
from jsp._families.levels import EMPTY_WIDTH, FEW_LEVELS, Levels, sums_by_level
from jsp._families.samples import RAREST, one_class, shares_of
from jsp._utils import checks

# Whatever the coefficients, the best gap between a level's cut points is at least
# log(1 + its share). So the barrier can turn into a parabola well below that share.
_BARRIER_END = 0.25
# The curvature that holds an empty level's width is about that of a cut point.
_PULL = 0.1
# This stands in for an infinite cut point. Its square is finite in float32.
_FARTHEST = 1e15


@dataclasses.dataclass(frozen=True)
class OrdinalFamily(Family):
    """y holds each row's level, from 0. The free parameters are the cut points."""

    name: ClassVar[str] = "ordinal"
    ratio: ClassVar[str] = "odds ratio"
    classifies: ClassVar[bool] = True
    absorbs_shifts: ClassVar[bool] = True

    levels: int

    def kinds(self, y: np.ndarray) -> np.ndarray:
        return y[0]

    def lacks(self, y: np.ndarray, classes: Any) -> str | None:
        return one_class(y[0], classes)

    def datafit(self, y: np.ndarray, weights: np.ndarray) -> Datafit:
        return Ordinal.of(y[0], self.levels, weights)

    def log_probabilities(self, eta: np.ndarray, free: np.ndarray) -> np.ndarray:
        # The product in `Ordinal` does not cancel in the upper tail, as σ − σ would.
        cuts = np.concatenate([[-np.inf], free, [np.inf]])[:, None]
        with np.errstate(divide="ignore"):
            gaps = np.log(-np.expm1(np.minimum(cuts[:-1] - cuts[1:], 0)))
        return gaps - softplus(eta - cuts[1:]) - softplus(cuts[:-1] - eta)

    def held_out(
        self, y: np.ndarray, weights: np.ndarray, train: np.ndarray, test: np.ndarray
    ) -> HeldOut:
        # The datafit will not do, since test rows may lack levels or bring new ones.
        shares = weights[test] / weights[test].sum()
        return HeldOut(
            test, lambda eta, free: -2 * _log_chances(eta, free, y[0, test]) @ shares
        )

    def log_likelihood(
        self, eta: np.ndarray, free: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> float:
        return float(_log_chances(eta, free, y[0]) @ weights)


def _log_chances(eta: np.ndarray, cuts: np.ndarray, level: np.ndarray) -> np.ndarray:
    ends = np.full((*cuts.shape[:-1], 1), np.inf)
    edges, level = np.concatenate([-ends, cuts, ends], axis=-1), level.astype(int)
    upto, below = (sigmoid(edges[..., level + i] - eta[..., 0, :]) for i in (1, 0))
    return np.log(np.maximum(upto - below, RAREST))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ordinal(Datafit):
    """With cut points b < a, σ(a − η) − σ(b − η) = σ(a − η) σ(η − b) (1 − exp(b − a)).

    So the loss is two logistic terms for each row, and a barrier on each level's gap.

    The best width of an empty level between others is 0, where the likelihood has a
    kink. The solvers therefore give its room to the level above, and pull it shut. That
    has the same minimum, and is smooth. `literal` is the likelihood for any widths.
    """

    levels: Levels

    absorbs_shifts = True

    @classmethod
    def of(
        cls,
        y: Any,
        n_levels: int | None = None,
        weights: Any = None,
        shape: tuple[int, ...] | None = None,
    ) -> "Ordinal":
        """The datafit for X of this `shape`: float64 NumPy, unless data is traced."""
        shape = shape or np.shape(checks.as_array(y, "y"))[:1]
        return cls(levels.of(y, n_levels, weights, shape))

    @property
    def well_behaved(self) -> bool:
        return True

    @property
    def start(self) -> Values:
        return self.levels.start

    @property
    def row_shares(self) -> Values:
        return shares_of(self.levels.shares.max(axis=0))

    def shifted(self, free: Values, shift: Values) -> Values:
        return free + shift

    def steady(self, eta: np.ndarray, free: np.ndarray) -> tuple[Datafit, float]:
        """A gap g has a curvature whose logarithm changes at a rate below 1 + 2 / g."""
        gaps = self._gaps(free)[self.levels.gap_shares > 0]
        return self, max(float(gaps.min(initial=1)), 0) / 16

    def literal(self) -> Datafit:
        return _Literal(self.levels)

    def _edges(self, free: Values) -> Values:
        """Each level's upper and lower cut point, as (..., 2, levels)."""
        sides = self.levels.sides
        edges = matmul(free, sides.reshape(len(sides), -1))
        return edges.reshape(*free.shape[:-1], *sides.shape[1:])

    def _margins(self, eta: Values, edges: Values) -> Values:
        """η − a and b − η, as (..., 2, n), from η of shape (..., 1, n)."""
        codes = self.levels.codes
        cuts = edges.take(codes, -1) if namespace(edges) is np else edges[..., codes]
        return _signed(eta - cuts)

    def _by_cut(self, per_margin: Values) -> Values:
        """The sum over the margins (..., 2, n) that each cut point bounds."""
        codes, sides = self.levels.codes, self.levels.sides
        sums = sums_by_level(per_margin, codes, sides.shape[-1])
        marks = sides.reshape(len(sides), -1).T
        return matmul(sums.reshape(*sums.shape[:-2], len(marks)), marks)

    def _collect(self, per_margin: Values, per_gap: Values) -> Pair:
        """The slopes by η and the cut points, from the slopes by margins and gaps."""
        signed, by_gaps = _signed(per_margin), matmul(per_gap, self.levels.gaps.T)
        return signed.sum(axis=-2, keepdims=True), by_gaps - self._by_cut(signed)

    def _gaps(self, free: Values) -> Values:
        return matmul(free, self.levels.gaps)

    def _gap_terms(self, gap: Values, shut: Values) -> tuple[Values, Values, Values]:
        """Each gap's term of the loss, with its first and second derivatives.

        An empty level is kept from turning inside out, and if `shut` from widening.
        """
        shares, xp = self.levels.gap_shares, namespace(gap)
        end = xp.where(shares > 0, _BARRIER_END * shares, 1)
        inside = xp.where(gap < end, end, gap)
        short, mass, off = gap - inside, -xp.expm1(-inside), gap - EMPTY_WIDTH
        odds = xp.exp(-inside) / mass
        steepness = shares * odds
        curvature = steepness * (1 + odds)
        barrier = short * (curvature * short / 2 - steepness) - shares * xp.log(mass)
        slope = curvature * short - steepness
        pull = _PULL * (shut | ((shares == 0) & (off < 0))).astype(gap.dtype)
        return barrier + pull * off**2 / 2, slope + pull * off, curvature + pull

    def _smooth_gap_terms(self, free: Values) -> tuple[Values, Values, Values]:
        return self._gap_terms(self._gaps(free), self.levels.enclosed)

    def value(self, eta: Values, free: Values) -> Values:
        return self.losses(eta, free)[0]

    def losses(self, eta: Values, free: Values) -> Values:
        rows = self.levels.shares * softplus(self._margins(eta, self._edges(free)))
        gaps = self._smooth_gap_terms(free)[0]
        return (rows.sum(axis=(-2, -1)) + gaps.sum(axis=-1))[..., None]

    def gradient(self, eta: Values, free: Values) -> Pair:
        slopes = self.levels.shares * sigmoid(self._margins(eta, self._edges(free)))
        return self._collect(slopes, self._smooth_gap_terms(free)[1])

    def _curvatures(self, eta: Values, free: Values) -> Pair:
        lesser = sigmoid(-abs(self._margins(eta, self._edges(free))))
        rows = self.levels.shares * lesser * (1 - lesser)
        return rows, self._smooth_gap_terms(free)[2]

    def diagonal(self, eta: Values, free: Values) -> Pair:
        rows, gaps = self._curvatures(eta, free)
        by_gaps = matmul(gaps, self.levels.gaps.T**2)
        return rows.sum(axis=-2, keepdims=True), self._by_cut(rows) + by_gaps

    def hessian_times(self, eta: Values, free: Values, directions: Pair) -> Pair:
        rows, gaps = self._curvatures(eta, free)

        def times(moves: Values, picks: Values) -> Pair:
            per_margin = rows[None] * self._margins(moves, self._edges(picks))
            return self._collect(per_margin, gaps[None] * self._gaps(picks))

        return self._over_parameters(times, *directions)

    def _over_parameters(self, function: Callable[..., Any], *stacks: Values) -> Any:
        """`function` of stacked directions. With many levels, JAX takes one by one."""
        if namespace(*stacks) is np or len(self.levels.sides) < FEW_LEVELS:
            return function(*stacks)
        results = jax.lax.map(lambda own: function(*(a[None] for a in own)), stacks)
        return jax.tree.map(lambda result: result[:, 0], results)

    def _blocks(self, eta: Values, free: Values, columns: Values) -> tuple[Values, ...]:
        """The Hessian's blocks: columns × columns, columns × cuts and cuts × cuts."""
        levels, (rows, gaps) = self.levels, self._curvatures(eta, free)
        among = within_outputs(rows.sum(axis=0, keepdims=True), columns, None)
        between = -self._over_parameters(
            lambda some: self._by_cut(some[:, None] * rows[None]), columns
        )
        cuts = matmul(levels.gaps * gaps[None], levels.gaps.T)
        return among, between, cuts + namespace(cuts).diag(self._by_cut(rows))

    def hessian_among(
        self, eta: Values, free: Values, columns: Values, output: Values, picks: Values
    ) -> Values:
        among, between, cuts = self._blocks(eta, free, columns)
        half = matmul(between + matmul(picks, cuts) / 2, picks.T)
        return among + half + half.T

    def hessian(self, eta: Values, free: Values, columns: Values) -> Values:
        among, between, cuts = self._blocks(eta, free, columns)
        join = namespace(among).concatenate
        return join([join([among, between], 1), join([between.T, cuts], 1)])


class _Literal(Ordinal):
    """The exact likelihood, where an empty level keeps its room. Use only `value`."""

    def value(self, eta: Values, free: Values) -> Values:
        levels, xp = self.levels, namespace(free)
        free = xp.clip(free, -_FARTHEST, _FARTHEST)
        upper, lower = self._edges(free)
        follows_empty = xp.pad(levels.enclosed, (2, 0))
        # The kink is rounded, so that Newton's method can still minimise the loss.
        room = xp.hypot(xp.roll(upper, 1) - lower, EMPTY_WIDTH)
        reaches_down = follows_empty & ~xp.pad(levels.enclosed, 1)
        lower = lower + xp.where(reaches_down, room, 0)
        rows = levels.shares * softplus(self._margins(eta, xp.stack([upper, lower])))
        return rows.sum() + self._gap_terms((upper - lower)[1:-1], False)[0].sum()


def _signed(pairs: Values) -> Values:
    """`pairs` (..., 2, n), with the second of each pair negated."""
    return pairs * np.array([1, -1], pairs.dtype).reshape(*[1] * (pairs.ndim - 2), 2, 1)
