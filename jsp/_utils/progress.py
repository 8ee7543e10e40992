"""A progress bar on standard error, and the notice that comes before it."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any

_FORMAT = "jsp {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}] {n}/{total} {unit}"
_PATIENCE = 1.5  # Seconds after which a loop shows a bar without being asked.
_NOTICE = contextvars.ContextVar("notice", default="")


@contextlib.contextmanager
def announcing(wanted: object, end: str = "\n") -> Iterator[None]:
    """If `wanted`, print a notice when the first program inside is compiled."""
    token = _NOTICE.set(f"jsp: compiling ...{end}") if wanted else None
    try:
        yield
    finally:
        if token:
            _NOTICE.reset(token)


def announce_compiling() -> None:
    if notice := _NOTICE.get():
        print(notice, end="", file=sys.stderr, flush=True)
        _NOTICE.set("")


def if_slow(steps: Sequence[Any], what: str) -> Iterator[Any]:
    """The steps, with a bar that appears once they have taken a while."""
    start = time.monotonic()
    for done, step in enumerate(steps):
        if time.monotonic() > start + _PATIENCE:
            from tqdm import tqdm

            shape = "jsp: {desc} {percentage:3.0f}%|{bar}| [{remaining} left]"
            options = {"initial": done, "leave": False, "bar_format": shape}
            yield from tqdm(steps[done:], what, len(steps), **options)
            return
        yield step


class Bar:
    """A tqdm bar that opens at the first `show`, so it can follow the notice above.

    After `finish` it opens anew, so one bar serves every call of a compiled program.
    """

    def __init__(self, total: int, unit: str, *, shown: bool = True) -> None:
        self.total, self._unit, self._shown = total, unit, shown
        self._open: Any = None

    def show(self, done: Any) -> None:
        if not self._shown:
            return
        if (bar := self._open) is not None:
            bar.update(int(done) - bar.n)
            return
        from tqdm import tqdm  # Most programs never need it.

        options = {"bar_format": _FORMAT, "mininterval": 0, "miniters": 1}
        self._open = tqdm(
            total=self.total, initial=int(done), unit=self._unit, **options
        )

    def finish(self, done: Any) -> None:
        self.show(done)
        self.close()

    def close(self) -> None:
        bar, self._open = self._open, None
        if bar is not None:
            bar.close()
