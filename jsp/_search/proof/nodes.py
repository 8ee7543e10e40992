"""Nodes of the tree, in batches, and what a bounder says of them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

OUT, OPEN, IN = -1, 0, 1


@dataclasses.dataclass(frozen=True)
class Nodes:
    """A batch of nodes. Every array has a first axis over them.

    Attributes:
        state: Whether each unit is `IN` the node's subsets, `OUT` of them or `OPEN`.
        bound: No subset of the node has a lower loss.
        start: A `SparsePoint` near the node's relaxed solution, or None, as objects.
    """

    state: np.ndarray
    bound: np.ndarray
    start: np.ndarray

    def __len__(self) -> int:
        return len(self.bound)

    def __getitem__(self, at: Any) -> "Nodes":
        return Nodes(self.state[at], self.bound[at], self.start[at])

    @classmethod
    def joined(cls, parts: Sequence["Nodes"]) -> "Nodes":
        fields = ((part.state, part.bound, part.start) for part in parts)
        return cls(*map(np.concatenate, zip(*fields, strict=True)))

    def room(self, size: int) -> np.ndarray:
        """How many of its open units each node has yet to take."""
        return size - (self.state == IN).sum(axis=1)


class Bounds(NamedTuple):
    """A bounder's result for a batch of nodes.

    Attributes:
        bound: A lower bound on the loss of each node's subsets.
        scores: For each node and unit: how much the unit matters, to branch by.
        if_out: For each node and open unit, a bound on the subsets that lack it.
        if_in: The same bound on the subsets that hold the unit.
        start: New starting points for the nodes.
    """

    bound: np.ndarray
    scores: np.ndarray
    if_out: np.ndarray | None = None
    if_in: np.ndarray | None = None
    start: np.ndarray | None = None


class Bounder(Protocol):
    @property
    def batch(self) -> int:
        """The number of nodes to bound in one call."""

    def __call__(self, nodes: Nodes, cutoff: float) -> Bounds:
        """Bound the nodes. Reaching `cutoff` closes a node, so work stops there."""


def objects(items: Sequence[Any]) -> np.ndarray:
    """An array of the items, even if they are tuples."""
    return np.fromiter(items, object, len(items))


def largest_first(values: np.ndarray, count: int) -> np.ndarray:
    """The positions of each row's `count` largest values, in order."""
    if values.shape[1] <= 4 * count + 32:
        return np.argsort(-values, axis=1)[:, :count]
    some = np.argpartition(-values, count - 1, axis=1)[:, :count]
    order = np.argsort(-np.take_along_axis(values, some, 1), axis=1)
    return np.take_along_axis(some, order, 1)


def fixed(nodes: Nodes, found: Bounds, cutoff: float) -> tuple[Nodes, float]:
    """The nodes with each unit decided whose other choice cannot get below `cutoff`.

    Also returns the least bound of the subsets that this rules out.
    """
    state, is_open, least = nodes.state.copy(), nodes.state == OPEN, np.inf
    for bounds, decision in (found.if_out, IN), (found.if_in, OUT):
        if bounds is not None:
            decided = is_open & (bounds >= cutoff)
            state[decided] = decision
            least = bounds.min(where=decided, initial=least)
    start = nodes.start if found.start is None else found.start
    return Nodes(state, np.fmax(nodes.bound, found.bound), start), least


def split(nodes: Nodes, found: Bounds, size: int) -> Nodes:
    """The children of nodes that have more open units than room.

    With its open units in order of score, a node's i-th child holds those before the
    i-th and lacks that one. The last child is the one subset of highest scores.
    """
    room = nodes.room(size)
    scores = np.where(nodes.state == OPEN, np.fmax(found.scores, 0), -1)
    order = largest_first(scores, room.max())
    state, children = nodes.state.copy(), []
    for i, units in enumerate(order.T):
        at = np.flatnonzero(room > i)
        child = Nodes(state, nodes.bound, nodes.start)[at]
        child.state[np.arange(at.size), units[at]] = OUT
        if found.if_out is not None:
            np.fmax(child.bound, found.if_out[at, units[at]], out=child.bound)
        children.append(child)
        state[at, units[at]] = IN
    return Nodes.joined([*children, Nodes(state, nodes.bound, nodes.start)])
