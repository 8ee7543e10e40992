"""Which bounds apply to a problem, and which of them the tree should use."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from jsp._fitting.problem import SparsePoint
from jsp._search.proof.dual import Dual
from jsp._search.proof.fits import AllAllowed
from jsp._search.proof.nodes import OPEN, Bounder, Bounds, Nodes
from jsp._search.proof.space import FORCED, Space
from jsp._search.proof.squares import Dropping, Squares

# The bounds in order of cost: the dual of the ridge and the box; the fit on all allowed
# columns; and the dual again, with the least eigenvalue added to the ridge.
KINDS = "dual", "whole", "shifted"

# The most columns whose Gram matrix is decomposed, and the most parameters of any other
# fit on all columns. Either takes a second or two, in which the clock is not read.
MOST_COLUMNS, MOST_PARAMETERS = 2048, 1024
_SMALL = 128  # So few columns are decomposed in a millisecond, whatever the ridge.
# The work of trying every subset, in fits. The first takes about as long as one round
# of bounds, and the second about a minute.
_TRIVIAL, _FEW = 16, 10**5
# In the time of one fit, least squares bounds this many subsets, or completes this many
# with every choice of a last column.
_BOUNDED_PER_FIT, _COLUMNS_PER_FIT = 50, 20_000
# A dual bound costs tens of times as much as the whole fit's. It is used if it leaves
# no more than this share of the other's gap, or of the loss if the subsets are few.
_DUAL_PAYS = 0.25


@dataclasses.dataclass(frozen=True)
class Unbounded:
    """A bounder that rules out nothing, so that every subset is tried."""

    batch: int

    def __call__(self, nodes: Nodes, cutoff: float) -> Bounds:
        return Bounds(np.full(len(nodes), -np.inf), np.zeros(nodes.state.shape))


@dataclasses.dataclass(frozen=True)
class Bounders:
    """The bounders of one space.

    `first` is where relaxations start, and `tick` raises when the time is up.
    """

    space: Space
    first: SparsePoint
    tick: Callable[[], None]

    def on(self, kept: np.ndarray) -> "Bounders":
        return dataclasses.replace(self, space=self.space.subset(kept))

    @functools.cached_property
    def squares(self) -> Squares:
        return Squares(self.space)

    def of_kind(self, kind: str) -> Bounder | None:
        """The bounder of one of `KINDS`, or None if that kind does not apply."""
        space, shifts = self.space, np.zeros(self.space.units.size)
        if kind == "dual":
            is_held = _is_held(space)
            return Dual(space, shifts, self.first, self.tick) if is_held else None
        if not _can_fit_all(space) or _is_outweighed(space):
            return None
        if kind == "whole":
            return self._whole
        if not (space.problem.quadratic and self.squares.least_eigenvalue):
            return None
        least = np.minimum.reduceat(self.squares.norms**2, space.starts)
        return Dual(space, self.squares.least_eigenvalue * least, self.first, self.tick)

    def is_trivial(self, root: Nodes) -> bool:
        return self._work(root) <= _TRIVIAL

    def best(self, root: Nodes, reached: dict[str, float], loss: float) -> Bounder:
        """The bounder to use, given how near each kind came to `loss` at the root."""
        every = Unbounded(int(np.clip(self.space.widest_batch // 8, 1, 1024)))
        if not (len(root) and reached) or self.is_trivial(root):
            return every
        gaps = {kind: loss - bound for kind, bound in reached.items()}
        if self._work(root) <= _FEW:
            gaps["none"] = abs(loss) * _DUAL_PAYS
        for kind in gaps.keys() & {"dual", "shifted"}:
            gaps[kind] /= _DUAL_PAYS
        if "whole" in gaps:
            gaps.pop("none", None)
        for kind in sorted(gaps, key=gaps.__getitem__):
            if bounder := every if kind == "none" else self.of_kind(kind):
                return bounder
        return every

    @functools.cached_property
    def _whole(self) -> Bounder | None:
        space, problem = self.space, self.space.problem
        if problem.quadratic and (dropping := Dropping.of(self.squares)):
            return dropping
        if space.columns.size * problem.outputs > MOST_PARAMETERS:
            return None
        return AllAllowed(space, self.tick)

    def _work(self, root: Nodes) -> float:
        choices, room = (root.state == OPEN).sum(), root.room(self.space.size)[0]
        return _work(self.space, int(choices), int(room))


def obstacle(space: Space) -> str | None:
    """Why a proof is hopeless, if it is."""
    forced = int(np.sum(space.units == FORCED))
    if not space.problem.datafit.well_behaved:
        return (
            "this loss has corners, and the bounds need a smooth one, such as Huber's"
        )
    few = _work(space, space.units.size - forced, space.size - forced) <= _FEW
    if few or _is_held(space) or _can_fit_all(space):
        return None
    columns, rows = space.columns.size, np.count_nonzero(space.problem.shares)
    reason = f"{columns} columns for {rows} rows"
    if columns < space.spare_rows:
        reason = f"too many columns ({columns}) to fit all at once"
    return (
        f"with no ridge and {reason} there is no useful bound, and the subsets are too "
        "many to try. A ridge gives one, and the larger it is the sooner the proof ends"
    )


def _is_held(space: Space) -> bool:
    """Whether a ridge or a box holds every coefficient in."""
    boxed = space.bounds is not None and bool(np.isfinite(space.bounds).all())
    return space.problem.ridge > 0 or boxed


def _can_fit_all(space: Space) -> bool:
    problem, columns = space.problem, space.columns.size
    if problem.quadratic:
        return columns < space.spare_rows and columns <= MOST_COLUMNS
    return columns < space.spare_rows and columns * problem.outputs <= MOST_PARAMETERS


def _is_outweighed(space: Space) -> bool:
    """Whether the ridge exceeds the least eigenvalue of even unrelated columns."""
    least = (1 - math.sqrt(space.columns.size / space.spare_rows)) ** 2
    large = space.problem.ridge > least * np.median(space.squares) / 10
    return bool(large) and space.columns.size > _SMALL


def _work(space: Space, choices: int, room: int) -> float:
    """The work of trying every subset, counted in fits."""
    subsets = min(math.comb(choices, room), 10**18)
    if not space.problem.quadratic:
        return subsets
    if not (space.narrow and room):
        return subsets / _BOUNDED_PER_FIT
    nodes = subsets * room / choices
    return nodes * (1 / _BOUNDED_PER_FIT + choices / _COLUMNS_PER_FIT)
