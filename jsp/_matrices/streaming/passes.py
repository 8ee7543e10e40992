"""Passes over a store, which several fits can share.

`together` runs fits as coroutines. Each runs until it asks for a pass, and once all are
waiting, one pass serves them all. The coroutines are threads, so that the search need
not know of them. Only one runs at a time, so no result depends on their timing.
"""

import contextvars
import dataclasses
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

T = TypeVar("T")

_MOST_TOGETHER = 6  # Each fit holds its own screens. More would save little time.


class Tiled(Protocol):
    """Columns that a pass reads. Sources with the same `identity` have equal tiles."""

    @property
    def identity(self) -> Any: ...

    @property
    def is_shared(self) -> bool: ...

    @property
    def shape(self) -> tuple[int, int]: ...

    def tiles(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Positions of columns, and those columns as rows, which may be written to."""


@dataclasses.dataclass
class _Request:
    source: Tiled
    vectors: tuple[np.ndarray, np.ndarray]
    results: tuple[np.ndarray, ...] = ()


def products(source: Tiled, plain: np.ndarray, squared: np.ndarray) -> Any:
    """`plain` times the source's entries, and `squared` times their squares."""
    request, thread = _Request(source, (plain, squared)), threading.current_thread()
    if isinstance(thread, _Coroutine) and source.is_shared:
        thread.wait_for(request)
    else:
        _serve([request])
    return request.results


def together(tasks: Sequence[Callable[[], T]], shared: bool) -> Iterator[T]:
    """Each task's result in turn. If `shared`, a few tasks at a time share passes."""
    if not shared:
        yield from (task() for task in tasks)
        return
    for first in range(0, len(tasks), _MOST_TOGETHER):
        yield from _in_step([_Coroutine(t) for t in tasks[first:][:_MOST_TOGETHER]])


@np.errstate(
    over="ignore", invalid="ignore"
)  # The callers look for what is not finite.
def _serve(requests: list[_Request]) -> None:
    source = requests[0].source
    kinds = list(zip(*(request.vectors for request in requests), strict=True))
    plain, squared = (kind[0] if len(kind) == 1 else np.vstack(kind) for kind in kinds)
    sums = [np.empty((len(v), source.shape[1]), v.dtype) for v in (plain, squared)]
    for at, tile in source.tiles():
        if len(plain):
            sums[0][:, at] = (tile @ plain.T).T
        if len(squared):
            sums[1][:, at] = (np.square(tile, out=tile) @ squared.T).T
    parts = (
        np.split(own, np.cumsum([len(vectors) for vectors in kind[:-1]], dtype=int))
        for own, kind in zip(sums, kinds, strict=True)
    )
    for request, results in zip(requests, zip(*parts, strict=True), strict=True):
        request.results = results


class _Cancelled(BaseException):
    """Unwinds a coroutine, once another has failed or the user has interrupted."""


class _Coroutine(threading.Thread):
    def __init__(self, task: Callable[[], Any]) -> None:
        super().__init__(daemon=True)
        self._task, self._caller = task, contextvars.copy_context()
        self._may_run, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        self._cancelled = False
        self.request: _Request | None = None
        self.error: BaseException | None = None
        self.result: Any = None

    def run(self) -> None:
        try:
            self._await_turn()
            self.result = self._caller.run(self._task)
        except BaseException as error:
            self.error = error
        self._paused.release()

    def wait_for(self, request: _Request) -> None:
        self.request = request
        self._paused.release()
        self._await_turn()

    def advance(self) -> None:
        """Let the task run until it asks for a pass, or ends."""
        self.request = None
        self._may_run.release()
        self._paused.acquire()
        if self.error is not None:
            raise self.error

    def cancel(self) -> None:
        self._cancelled = True
        self._may_run.release()

    def _await_turn(self) -> None:
        self._may_run.acquire()
        if self._cancelled:
            raise _Cancelled


def _in_step(coroutines: list[_Coroutine]) -> list[Any]:
    running = coroutines
    try:
        for each in coroutines:
            each.start()
        while running:
            by_source: dict[Any, list[_Request]] = {}
            for each in running:
                each.advance()
                if (request := each.request) is not None:
                    by_source.setdefault(request.source.identity, []).append(request)
            running = [each for each in running if each.request is not None]
            while by_source:
                _serve(by_source.popitem()[1])
    finally:
        for each in coroutines:
            each.cancel()
    return [each.result for each in coroutines]
