"""Cox's partial likelihood and its derivatives, for both engines."""

import dataclasses
import functools
from typing import Any, Protocol

import jax
import numpy as np

from jsp._families import samples
from jsp._families.arrays import Values, namespace
from jsp._families.cox import inputs, risk_sets
from jsp._families.cox.jax_sums import JaxSums
from jsp._families.cox.numpy_sums import NumpySums, Timeline
from jsp._families.cox.risk_sets import RiskSets
from jsp._families.datafit import Datafit, Pair
from jsp._utils import checks

# A column that is constant in every risk set, such as a stratum's own indicator, has no
# curvature. Rounding leaves it less than this share of its mean square, of either sign.
_FLAT = 1e-13


class Sums(Protocol):
    """An engine's sums at one η. Arrays are (models or columns, positions or terms).

    A term stands for one event in JAX, and in NumPy for the mean over a tie's events.
    An event sees the total R of w exp η over its risk set, less Efron's part of its
    tie. Row i has the share pᵢ of that total.
    """

    events: Values  # As in `RiskSets`.
    counts: Values  # The share of all the weight that each term stands for.
    lowered: Values  # η, less the logarithm of the unit in which R is measured.

    def log_totals(self) -> Values:
        """log R for each term."""

    def means(self, columns: Values) -> Pair:
        """Σ pᵢ xᵢ for each term, and gaps if the events of a term differ in that mean.

        Summed over a term's events, the squared means are count × mean² + gap².
        """

    def allotted(self, amounts: Values, gaps: Values) -> Values:
        """The transpose of `means`. It may overwrite `amounts`."""

    @property
    def expected(self) -> Values:
        """`allotted(counts)`: each row's expected share of the events."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cox(Datafit):
    """The negative log partial likelihood over the total weight.

    In the notation of `Sums` each event adds log R − η, and the Hessian is the sum of
    the covariances under the shares p.
    """

    sets: RiskSets
    sampled: bool = dataclasses.field(default=True, metadata={"static": True})

    absorbs_shifts = True

    @classmethod
    def of(
        cls,
        time: Any,
        event: Any,
        strata: Any = None,
        ties: str = "efron",
        weights: Any = None,
        shape: tuple[int, ...] | None = None,
        entry: Any = None,
    ) -> "Cox":
        """Check the data of `losses.cox`, whose X has this `shape`.

        The leaves are in NumPy, with floats in float64, unless an argument is traced.
        """
        if not (isinstance(ties, str) and ties in ("efron", "breslow")):
            raise ValueError(f"ties must be 'efron' or 'breslow', got {ties!r}")
        shape = shape or np.shape(checks.as_array(time, "time"))[:1]
        if entry is None:
            time = inputs.times(time, shape)
        else:
            entry, time = inputs.intervals(entry, time, shape)
        weights = samples.checked_weights(weights, shape)
        event = inputs.events(event, time, weights, shape)
        strata = inputs.strata(strata, shape)
        if not any(map(checks.is_traced, (time, event, strata, entry, weights))):
            event, weights = np.asarray(event, float), np.asarray(weights, float)
        tied = checks.is_traced(time) or len(np.unique(time)) < len(time)
        efron = ties == "efron" and tied
        return cls(
            risk_sets.of(time, event, strata, entry, weights, efron, sampled=True)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle leaves out the cached indices and sums."""
        return Cox, (self.sets, self.sampled)

    @property
    def well_behaved(self) -> bool:
        return True

    @property
    def row_shares(self) -> Values:
        return samples.shares_of(self.sets.weights[self.sets.rank])

    @functools.cached_property
    def timeline(self) -> Timeline:
        """The indices for NumPy's running sums, whose shapes depend on the data."""
        return Timeline(self.sets)

    def value(self, eta: Values, free: Values) -> Values:
        return self.losses(eta, free)[0]

    def losses(self, eta: Values, free: Values) -> Values:
        at = self.sums(eta)
        logs = at.log_totals()
        if namespace(logs) is np:
            total = logs @ at.counts[0] - at.lowered @ at.events[0]
        else:  # Each position is a term here, and one sum compiles sooner than two.
            total = (logs * at.counts - at.lowered * at.events).sum(axis=1)
        return total.reshape(eta.shape[:-1])

    def gradient(self, eta: Values, free: Values) -> Pair:
        at = self.sums(eta)
        return _take(at.expected - at.events, self.sets.rank).reshape(eta.shape), free

    def diagonal(self, eta: Values, free: Values) -> Pair:
        """An upper bound, close for a column whose mean in the risk sets is small."""
        expected = _take(self.sums(eta).expected, self.sets.rank)
        return expected.reshape(eta.shape), free

    def hessian_times(self, eta: Values, free: Values, directions: Pair) -> Pair:
        at, moves = self.sums(eta), _take(directions[0][:, 0], self.sets.order)
        means, gaps = at.means(moves)
        changes = at.expected * moves - at.allotted(at.counts * means, gaps)
        return _take(changes, self.sets.rank)[:, None], directions[1]

    def hessian(self, eta: Values, free: Values, columns: Values) -> Values:
        if namespace(eta, self.sets.order) is not np:
            return super().hessian(eta, free, columns)
        # Each product has the form A Aᵀ, of which NumPy computes only half.
        at = self.sums(eta)
        columns = np.asarray(columns, float).take(self.sets.order, 1)
        means, gaps = at.means(columns)
        columns *= np.sqrt(at.expected)
        hessian = columns @ columns.T
        squared_norms = hessian.diagonal().copy()
        means *= np.sqrt(at.counts)
        hessian -= means @ means.T
        if gaps is not None:
            hessian -= gaps @ gaps.T
        if (flat := hessian.diagonal() <= _FLAT * squared_norms).any():
            hessian[flat] = hessian[:, flat] = 0
        return hessian

    def steady(self, eta: np.ndarray, free: np.ndarray) -> tuple[Datafit, float]:
        """Moving each η by up to r scales each share p by at least exp(−2r)."""
        return self, np.log(2) / 2

    def scores(self, eta: Values, free: Values, columns: Values) -> Values:
        """Minus the score residuals of Lin and Wei, times each row's share."""
        at, rank = self.sums(eta), self.sets.rank
        means = at.means(_take(columns, self.sets.order))[0]
        seen = means.take(self.timeline.start[rank], axis=1, mode="clip")
        changes = self.hessian_times(eta, free, (columns[:, None], free))[0][:, 0]
        return changes - at.events[:, rank] * (columns - seen)

    def sums(self, eta: Values) -> Sums:
        """The sums at η, from the engine that holds η or the data."""
        if namespace(eta, self.sets.order) is not np:
            if not self.sampled and self.sets.multiplicity is not None:
                raise TypeError("Efron's rule for frequencies needs the NumPy engine")
            return JaxSums(self.sets, _take(eta, self.sets.order))
        # The last result is kept, as solvers ask for a loss and then its derivatives.
        eta = eta.reshape(-1, eta.shape[-1])
        last, sums = vars(self).get("_last", (None, None))
        if last is None or last.shape != eta.shape or (last != eta).any():
            sums = NumpySums(self.timeline, eta.take(self.sets.order, 1))
            vars(self)["_last"] = eta.copy(), sums
        return sums


def _take(values: Values, index: Values) -> Values:
    xp = namespace(values, index)
    return values.take(index, 1) if xp is np else xp.asarray(values)[:, index]
