"""A one-line progress bar on standard error."""

import sys

_WIDTH = 30


def draw_bar(done: int, total: int, unit: str, *, last: bool) -> None:
    """Redraw the bar in place. It keeps no state, so compiled code can call it."""
    filled = _WIDTH * min(done, total) // max(total, 1)
    bar = "#" * filled + "." * (_WIDTH - filled)
    end = "\n" if last else ""
    print(f"\rjsp [{bar}] {done}/{total} {unit}", end=end, file=sys.stderr, flush=True)
