"""The open nodes: the lowest bound first, until they fill their memory."""

import heapq
import itertools

import numpy as np

from jsp._search.proof.nodes import IN, Nodes

_OVERHEAD = 600  # The bytes of a batch or a point, apart from its numbers.


class Queue:
    """A heap of nodes by bound. Once it is full, new nodes go on a stack, served first.

    The nodes that hold the most units go on top. The stack then has about one batch's
    children for each unit of a subset, however many units there are.
    """

    def __init__(self, memory: int) -> None:
        self._free, self._serial = memory, itertools.count()
        self._heap: list[tuple[float, int, int, Nodes]] = []
        self._stack: list[tuple[float, Nodes]] = []  # Each has the least bound so far.

    def __bool__(self) -> bool:
        return bool(self._heap or self._stack)

    @property
    def lower(self) -> float:
        tops = self._heap[:1] + self._stack[-1:]
        return min((top[0] for top in tops), default=np.inf)

    def push(self, nodes: Nodes, together: int) -> None:
        """Add the nodes, in batches of `together` similar ones."""
        if not len(nodes):
            return
        diving = bool(self._stack) or _bytes(nodes) > self._free
        keys = (nodes.state == IN).sum(axis=1) if diving else -nodes.bound
        order = np.argsort(keys, kind="stable")
        for first in range(0, order.size, together):
            part = nodes[order[first : first + together]]
            bound, size = float(part.bound.min()), _bytes(part)
            if diving:
                least = min(bound, self._stack[-1][0]) if self._stack else bound
                self._stack.append((least, part))
            else:
                # Among equal bounds the newest goes first, which keeps the heap small.
                heapq.heappush(self._heap, (bound, -next(self._serial), size, part))
                self._free -= size

    def pop(self, count: int) -> Nodes:
        """Remove and return about `count` nodes."""
        parts, source = [], self._stack or self._heap
        while source and count > 0:
            if source is self._stack:
                part = self._stack.pop()[1]
            else:
                _, _, size, part = heapq.heappop(self._heap)
                self._free += size
            parts.append(part)
            count -= len(part)
        return Nodes.joined(parts)


def _bytes(nodes: Nodes) -> int:
    size = _OVERHEAD + nodes.state.nbytes + nodes.bound.nbytes + nodes.start.nbytes
    if (point := nodes.start[0]) is None:
        return size
    return size + len(nodes) * (_OVERHEAD + sum(part.nbytes for part in point))
