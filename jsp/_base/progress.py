"""A one-line progress bar on standard error, and the notice that comes before it."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator

_WIDTH = 30
_NOTICE = contextvars.ContextVar("notice", default="")


@contextlib.contextmanager
def announcing(wanted: object, end: str = "\n") -> Iterator[None]:
    """If `wanted`, say so the first time that a program inside has to be compiled."""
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


def draw_bar(done: int, total: int, unit: str, *, last: bool) -> None:
    """Redraw the bar in place. It keeps no state, so compiled code can call it."""
    filled = _WIDTH * min(done, total) // max(total, 1)
    bar = "#" * filled + "." * (_WIDTH - filled)
    end = "\n" if last else ""
    print(f"\rjsp [{bar}] {done}/{total} {unit}", end=end, file=sys.stderr, flush=True)
