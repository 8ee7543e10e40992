"""A progress bar on standard error, and the notice that comes before it."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator
from typing import Any

_FORMAT = "jsp {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}] {n}/{total} {unit}"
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
