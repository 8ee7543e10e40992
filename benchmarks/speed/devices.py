"""Two devices against one, and the traffic between them against the cost model."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import jax

import jsp
from benchmarks.measure import interleaved, isolated
from benchmarks.speed import tools
from benchmarks.speed.tools import Row

# Samples, features, s, and what to split.
_CASES = [
    (10_000, 5_000, 50, ("rows", "features")),
    (1_000_000, 100, 10, ("rows",)),
    (100, 1_000_000, 10, ("features",)),
]
_COLLECTIVE = re.compile(
    r" = (.+?) (all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute"
    r"|collective-broadcast)(?:-done)?\("
)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


class Collective(NamedTuple):
    kind: str
    size: int  # Of its result on one device, in bytes.
    repeated: bool  # Whether it lies in a loop or a branch.


def devices(quick: bool) -> Iterator[Row]:
    """X split over two devices against X on one, and bytes exchanged against the model.

    On a CPU the two are virtual devices, which share the cores that the one has.
    """
    for n, d, s, splits in _CASES[:1] if quick else _CASES:
        shrink = 5 if quick else 1
        yield from isolated(_compare, n // shrink, d // shrink, s, splits, not quick)


def array_bytes(text: str) -> list[int]:
    """The size of each array that a piece of a compiled program mentions."""
    return [
        int(bits or 8) // 8 * math.prod(map(int, filter(None, shape.split(","))))
        for bits, shape in _ARRAY.findall(text)
    ]


def collectives(program: str) -> list[Collective]:
    """Every exchange between devices in a compiled program's text."""
    return [
        Collective(kind, sum(array_bytes(result)), not computation.startswith("ENTRY"))
        for computation in program.split("\n\n")
        for result, kind in _COLLECTIVE.findall(computation)
    ]


def modelled_bytes(n: int, d: int, row_blocks: int, feature_blocks: int) -> int:
    """What one device exchanges in an iteration, by the model of docs/scaling.md."""
    height, width = -(-n // row_blocks), -(-d // feature_blocks)
    over_rows = width + 1 if row_blocks > 1 else 0
    over_features = height + width * feature_blocks if feature_blocks > 1 else 0
    return 4 * (over_rows + over_features)


def _compare(n: int, d: int, s: int, splits: tuple[str, ...], refit: bool) -> list[Row]:
    jax.config.update("jax_num_cpu_devices", 2)
    if jax.device_count() < 2:
        return [Row(f"{n:,} × {d:,}", "skipped: there is only one device")]
    mesh = jax.make_mesh((2,), ("devices",), devices=jax.devices()[:2])
    X, y = tools.gaussian(n, d, s)
    whole, rows = jsp.losses.squared(X, y), []
    for split in splits:
        label = f"{n:,} × {d:,} by {split}"
        loss = jsp.losses.squared(jsp.sharding.place(X, mesh, **{split: "devices"}), y)
        two, one = tools.per_iteration([tools.run(loss, s), tools.run(whole, s)])
        rows.append(tools.time_row(f"{label}: an iteration", two, one, 1.3))
        if refit:
            fits = [
                tools.blocking(jsp.solve, each, each.zeros(), s, refit=True)
                for each in (loss, whole)
            ]
            rows.append(tools.time_row(f"{label}: a refit", *interleaved(fits), 1.3))
        # The classic rule does not look ahead, so the loop holds just one plain step.
        plain = jax.jit(lambda loss: tools.run(loss, s, step=jsp.steps.classic())())
        program = plain.lower(loss).compile()
        sent = sum(c.size for c in collectives(program.as_text()) if c.repeated)
        model = modelled_bytes(n, d, *((2, 1) if split == "rows" else (1, 2)))
        sizes = f"{sent:,} B", f"{model:,} B"
        rows.append(Row(f"{label}: exchanged per plain step", *sizes, sent / model))
    return rows
