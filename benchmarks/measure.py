"""Timing, peak memory and Markdown, shared by the benchmarks. Imports no JAX."""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple


class Timing(NamedTuple):
    cold: float  # The first call, in seconds.
    warm: float  # The median of the later calls.
    result: Any


class Target(NamedTuple):
    bound: float
    at_most: bool = True

    def __str__(self) -> str:
        return f"{'≤' if self.at_most else '≥'} {self.bound:g}"

    def verdict(self, ratio: float) -> str:
        met = ratio <= self.bound if self.at_most else ratio >= self.bound
        return "met" if met else "**MISSED**"


class Failure(Exception):
    """A measurement in another process gave no result. The message says why."""


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def interleaved(calls: Sequence[Callable[[], Any]], repeats: int = 7) -> list[Timing]:
    """Time blocking calls in turns, so that a noisy spell falls on all of them."""
    first = [timed(call) for call in calls]
    rounds = [[timed(call)[0] for call in calls] for _ in range(repeats)]
    return [
        Timing(cold, statistics.median(later), result)
        for (cold, result), later in zip(first, zip(*rounds, strict=True), strict=True)
    ]


def peak_bytes() -> int:
    """The most memory this process has held."""
    status = Path("/proc/self/status")
    # On Linux, getrusage would count the parent's memory from before the exec.
    if status.exists() and "VmHWM:" in (text := status.read_text()):
        return 1024 * int(text.split("VmHWM:")[1].split()[0])
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def isolated(function: Callable[..., Any], *args: Any, limit: float = 600) -> Any:
    """Call a module-level function in a new process, for at most `limit` seconds."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(sender, function, args))
    process.start()
    sender.close()
    try:
        if not receiver.poll(limit):
            raise Failure(f"timed out after {limit:g} s")
        result = receiver.recv()
    except EOFError:
        process.join()
        raise Failure(f"crashed with exit code {process.exitcode}") from None
    finally:
        process.kill()
        process.join()
        receiver.close()
    if isinstance(result, Failure):
        raise result
    return result


def _answer(sender: Connection, function: Callable[..., Any], args: tuple) -> None:
    try:
        sender.send(function(*args))
    except ModuleNotFoundError as error:
        sender.send(Failure(f"{error.name} is not installed"))
    except Exception as error:
        reason = " ".join(str(error).split())[:200]
        sender.send(Failure(f"{type(error).__name__}: {reason}"))


def duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table. Short rows are padded with empty cells."""
    lines = [header, ["---"] * len(header), *rows]
    padded = ([*line, *[""] * (len(header) - len(line))] for line in lines)
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in padded)
