"""Measure jsp against its speed, memory and quality targets, as ratios in one run."""

import argparse
import inspect
import os

import jax

from benchmarks.speed import core, devices, images, large, low_rank, search, signals
from benchmarks.speed.tools import table

# A section takes `quick` and yields rows. Its docstring is printed above its table.
SECTIONS = {
    "iteration": core.iteration,
    "vmap": core.sweep,
    "threshold": core.threshold,
    "memory": large.memory,
    "linearity": large.linearity,
    "scale": large.scale,
    "devices": devices.devices,
    "sparse": large.sparse,
    "path": search.path,
    "target": search.unknown_target,
    "subsets": search.subsets,
    "overlap": search.overlap,
    "batch": signals.batch,
    "layer": signals.layer,
    "operator": signals.operator,
    "image": images.image,
    "rank": low_rank.completion,
    "warmup": core.warmup,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, as a check")
    parser.add_argument(
        "sections", nargs="*", metavar="section", help=", ".join(SECTIONS)
    )
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]!r}: choose from {', '.join(SECTIONS)}")
    # Leave room on a GPU for the processes that measure memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ["JSP_CACHE"] = "0"  # A cold call compiles.
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}, with {os.cpu_count()} CPU cores.")
    print("Times are warm medians, with the two sides of a ratio taken in turns.")
    print("Cold is the whole first call, compilation included.")
    if options.quick:
        print("Quick mode: the targets are meant for the full sizes.")
    for name in options.sections or SECTIONS:
        section = SECTIONS[name]
        print(f"\n## {name}\n\n{inspect.getdoc(section)}\n", flush=True)
        print(table(section(options.quick)), flush=True)


if __name__ == "__main__":
    main()
