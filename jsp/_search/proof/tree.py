"""Branch and bound: choosing a bound at the root, and working off the open nodes."""

import contextlib
import functools
import itertools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jsp._families.datafit import Rowwise
from jsp._fitting.problem import Fit, Problem
from jsp._fitting.stacked import Flattened
from jsp._search.numpy.gram import Gram
from jsp._search.proof import bounders
from jsp._search.proof.leaders import Certified, Leaders, add_swaps
from jsp._search.proof.nodes import (
    IN,
    OPEN,
    OUT,
    Bounder,
    Bounds,
    Nodes,
    fixed,
    largest_first,
    objects,
    split,
)
from jsp._search.proof.queue import Queue
from jsp._search.proof.space import FORCED, Space

_SECONDS_BETWEEN_REPORTS = 1.0
_QUICK_STEPS = 12  # This many steps take about as long as the restarts of a search.
_UNRESOLVED = (
    "rounding leaves some subsets without a tight bound, since the data hold extreme "
    "values, or columns that are nearly dependent or that separate y. Look for such "
    "values, or add a ridge"
)


class Limits(NamedTuple):
    """When a proof stops, and how much memory it may take.

    Attributes:
        gap: The share of its loss by which a subset may miss the best one.
        deadline: The value of `time.monotonic` at which to stop.
        memory: The bytes that the queue may take.
    """

    gap: float = 1e-4
    deadline: float = math.inf
    memory: int = 2**28


class Proof(NamedTuple):
    """The result of branch and bound.

    Attributes:
        best: The best subsets found, the best first.
        nodes: The number of nodes that were bounded or fitted.
        obstacle: Why more time would not close the gap, as a message for the user.
    """

    best: list[Certified]
    nodes: int
    obstacle: str | None = None


class _TimeUpError(Exception):
    pass


def prove(
    problem: Problem,
    size: int,
    first: Fit,
    limits: Limits,
    count: int = 1,
    report: Callable[[str], None] | None = None,
    harder: Callable[[], Fit] | None = None,
) -> Proof:
    """The `count` best subsets of `size` units, from any fit of at most that many.

    At the deadline or on Ctrl-C, it returns what it has found and proved so far.
    `harder` is a longer search, which is run only if the proof does not end quickly.
    """
    tree = _Tree(problem, min(size, problem.units.count), first, limits, count, report)
    search = functools.cache(harder or (lambda: first))
    with contextlib.suppress(KeyboardInterrupt):
        with contextlib.suppress(_TimeUpError):
            tree.run(search)
        if any(each.gap > limits.gap for each in tree.proof().best):
            tree.leaders.admit(search())
    tree.report()
    return tree.proof()


class _Tree:
    """One run of branch and bound.

    `_lower` is replaced only between steps, so it is true whenever the run stops.
    """

    def __init__(
        self,
        problem: Problem,
        size: int,
        first: Fit,
        limits: Limits,
        count: int,
        report: Callable[[str], None] | None,
    ) -> None:
        self._size, self._limits, self._report = size, limits, report
        self.leaders = Leaders(problem, first, count, limits.gap)
        space = Space.of(problem, size)
        self._bounders = bounders.Bounders(space, first.point, self._tick)
        # Half a deviance is never negative.
        deviance = isinstance(problem.datafit, Rowwise | Flattened)
        self._floor = self._lower = 0.0 if deviance else -np.inf
        self._closed = np.inf  # The least bound of the subsets that were passed over.
        self._nodes, self._began = 0, time.monotonic()
        self._reported = self._began
        self._obstacle: str | None = None

    @property
    def _space(self) -> Space:
        return self._bounders.space

    def proof(self) -> Proof:
        best = self.leaders.certified(self._lower, self._floor)
        return Proof(best, self._nodes, self._obstacle)

    def report(self) -> None:
        if self._report:
            self._reported = time.monotonic()
            gap = max(each.gap for each in self.proof().best)
            seconds = self._reported - self._began
            self._report(
                f"proving: gap {gap:.3%} after {self._nodes} nodes, {seconds:.1f} s"
            )

    def run(self, search: Callable[[], Fit]) -> None:
        leaders, problem = self.leaders, self._space.problem
        if not leaders.full and leaders.fits[0].units.size == self._size:
            add_swaps(problem, leaders, leaders.fits[0], self._tick, Gram(problem))
        if self._floor >= leaders.cutoff:
            return
        self._obstacle = bounders.obstacle(self._space)
        if self._obstacle:
            return
        root, bounder = self._root()
        queue = Queue(self._limits.memory)
        queue.push(root, 1)
        self._lower = min(self._closed, queue.lower)
        for step in itertools.count():
            if step == _QUICK_STEPS:
                leaders.admit(search())
            if not queue or queue.lower >= leaders.cutoff:
                if any(each.gap > self._limits.gap for each in self.proof().best):
                    self._obstacle = _UNRESOLVED
                return
            self._tick()
            nodes = self._undecided(queue.pop(bounder.batch))
            if len(nodes):
                children = self._expanded(nodes, bounder)
                queue.push(self._undecided(children), -(-bounder.batch // 4))
            self._lower = min(self._closed, queue.lower)

    def _root(self) -> tuple[Nodes, Bounder]:
        """Try each bound on all subsets, drop what it rules out, and choose one."""
        state = np.where(self._space.units == FORCED, IN, OPEN).astype(np.int8)
        root = Nodes(state[None], np.array([self._floor]), objects([None]))
        reached = {}
        for kind in bounders.KINDS:
            root = self._undecided(root)
            if not len(root) or self._bounders.is_trivial(root):
                break
            self._tick()
            if (bounder := self._bounders.of_kind(kind)) is None:
                continue
            root, found = self._tightened(root, bounder)
            reached[kind] = float(found.bound[0])
            self._lower = min(self._closed, float(root.bound[0]))
            if root.bound[0] < self.leaders.cutoff and (root.state == OUT).any():
                kept = root.state[0] != OUT
                root = Nodes(root.state[:, kept], root.bound, root.start)
                self._bounders = self._bounders.on(kept)
        root = self._undecided(root)
        return root, self._bounders.best(root, reached, self.leaders.fits[-1].loss)

    def _tightened(self, nodes: Nodes, bounder: Bounder) -> tuple[Nodes, Bounds]:
        self._nodes += len(nodes)
        found = bounder(nodes, self.leaders.cutoff)
        self._round(nodes, found)
        nodes, least = fixed(nodes, found, self.leaders.cutoff)
        self._closed = min(self._closed, least)
        return nodes, found

    def _round(self, nodes: Nodes, found: Bounds) -> None:
        """Try the units of highest score in the most promising node."""
        i = found.bound.argmin()
        if -np.inf < found.bound[i] < self.leaders.cutoff:
            held, room = nodes.state[i] == IN, nodes[[i]].room(self._space.size)[0]
            scores = np.where(nodes.state[i] == OPEN, np.fmax(found.scores[i], 0), -1)
            held[largest_first(scores[None], room)] = True
            self.leaders.guess(self._space.chosen(held))

    def _expanded(self, nodes: Nodes, bounder: Bounder) -> Nodes:
        nodes, found = self._tightened(nodes, bounder)
        room, choices = nodes.room(self._space.size), (nodes.state == OPEN).sum(axis=1)
        going = (nodes.bound < self.leaders.cutoff) & (room > 0) & (choices > room)
        if not going.any():
            return nodes
        some = Bounds._make(None if part is None else part[going] for part in found)
        return Nodes.joined(
            [nodes[~going], split(nodes[going], some, self._space.size)]
        )

    def _undecided(self, nodes: Nodes) -> Nodes:
        """Close or solve the nodes that need no branching, and return the others."""
        space = self._space
        quadratic = space.problem.quadratic and space.widest_batch > 0
        nodes = nodes[self._survive(nodes.bound)]
        room, choices = nodes.room(space.size), (nodes.state == OPEN).sum(axis=1)
        possible = (room >= 0) & (choices >= room)
        single = possible & ((room == 0) | (choices == room))
        last = possible & ~single & (room == 1) & (quadratic and space.narrow)
        if single.any():
            held = (nodes.state == IN) | ((nodes.state == OPEN) & (room > 0)[:, None])
            held, bounds = held[single], nodes.bound[single]
            if quadratic and len(held) > 2:
                bounds = np.fmax(bounds, self._bounders.squares.completed(held)[0])
            self._nodes += len(held)
            self._examine(bounds, held.__getitem__)
        if last.any():
            self._nodes += int(last.sum())
            self._complete(nodes[last])
        return nodes[possible & ~single & ~last]

    def _complete(self, nodes: Nodes) -> None:
        """For least squares, try every choice of a last column at once."""
        held = nodes.state == IN
        completions = self._bounders.squares.completed(held)[1]
        bounds = np.fmax(completions, nodes.bound[:, None])
        bounds[nodes.state != OPEN] = np.inf

        def subset(position: int) -> np.ndarray:
            node, unit = divmod(position, held.shape[1])
            return held[node] | (np.arange(held.shape[1]) == unit)

        self._examine(bounds.ravel(), subset)

    def _examine(self, bounds: np.ndarray, subset: Callable[[int], np.ndarray]) -> None:
        """Fit single subsets, for as long as their bounds leave them a chance."""
        hopeful = np.flatnonzero(self._survive(bounds))
        for i in hopeful[np.argsort(bounds[hopeful], kind="stable")].tolist():
            self._tick()
            if bounds[i] >= self.leaders.cutoff:
                self._closed = min(self._closed, bounds[i])
                return
            if not self.leaders.examine(self._space.chosen(subset(i))):
                self._closed = min(self._closed, bounds[i])

    def _survive(self, bounds: np.ndarray) -> np.ndarray:
        alive = bounds < self.leaders.cutoff
        self._closed = float(bounds.min(where=~alive, initial=self._closed))
        return alive

    def _tick(self) -> None:
        now = time.monotonic()
        if now >= self._limits.deadline:
            raise _TimeUpError
        if now > self._reported + _SECONDS_BETWEEN_REPORTS:
            self.report()
