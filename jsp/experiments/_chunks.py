"""Dividing seeds × runs among devices, and into chunks that fit in their memory."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jsp._utils.progress import Bar
from jsp.datasets import Dataset
from jsp.experiments._runs import Sweep, run_block

_COPIES = 2  # The data is held as drawn, and as the loss lays it out.


class Plan(NamedTuple):
    """A compiled `run_block`, and the numbers of seeds and runs that it takes."""

    program: Any
    seeds: int
    runs: int
    mesh: Mesh
    counts_runs: bool  # Whether to show a bar between chunks.


def mesh_for(devices: Sequence[Any], seeds: int, runs: int) -> Mesh:
    """The mesh that leaves each device the fewest lanes, then the fewest seeds."""
    count = len(devices)
    rows = min(
        (rows for rows in range(count, 0, -1) if count % rows == 0),
        key=lambda rows: math.ceil(seeds / rows) * math.ceil(runs / (count // rows)),
    )
    return Mesh(np.array(devices).reshape(rows, -1), ("seeds", "runs"))


def plan(
    grid: Sweep, outline: Dataset, seeds: int, mesh: Mesh, memory: float, progress: bool
) -> Plan:
    """Large chunks that need at most `memory` bytes on each device.

    Seeds are split before runs, since the runs of one seed share their passes over X.
    """
    rows, columns = mesh.devices.shape
    whole = math.ceil(seeds / rows), math.ceil(len(grid.levels) / columns)
    per_seed = _COPIES * sum(
        leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(outline)
    )
    if per_seed > memory:
        raise _too_little(memory, per_seed)
    # Each miss costs a compilation, so leave room for the lanes and for XLA's copies.
    seeds, runs = max(1, int(0.6 * memory / per_seed)), whole[1]
    # Counting steps takes a callback, which keeps a program out of JAX's own cache.
    is_cached = getattr(jax.config, "jax_compilation_cache_dir", None)
    may_count_steps = progress and mesh.size == 1 and not is_cached
    while True:
        seeds, runs = _evened(whole[0], seeds), _evened(whole[1], runs)
        counts_steps = may_count_steps and (seeds, runs) == whole
        shape = seeds * rows, runs * columns
        program = _compile(grid, outline, *shape, mesh, counts_steps)
        needed = max(_bytes_needed(program), seeds * per_seed)
        if needed <= memory:
            return Plan(program, *shape, mesh, progress and not counts_steps)
        if seeds > 1:
            seeds = max(1, int(seeds * memory / needed))
        elif runs > 1:
            runs = max(1, int(runs * (memory - per_seed) / (needed - per_seed)))
        else:
            raise _too_little(memory, needed)


def run(
    plan: Plan, make_data: Callable[[Array], Dataset], seeds: list[int], grid: Sweep
) -> dict[str, np.ndarray]:
    """Columns of shape (seeds, runs, iterations), gathered on the host."""
    by_seed, by_run = (NamedSharding(plan.mesh, P(axis)) for axis in ("seeds", "runs"))
    done = np.zeros((len(seeds), len(grid.levels)), bool)
    columns: dict[str, np.ndarray] = {}
    bar = Bar(done.size, "runs", shown=plan.counts_runs)
    bar.show(0)
    for rows in _split(len(seeds), plan.seeds):
        data = _draw(make_data, np.array(seeds, np.int32)[rows], by_seed)
        for runs in _split(len(grid.levels), plan.runs):
            block = plan.program(grid, data, jax.device_put(runs, by_run))
            for name, part in jax.device_get(block).items():
                if name not in columns:
                    columns[name] = np.empty((*done.shape, part.shape[-1]), part.dtype)
                columns[name][np.ix_(rows, runs)] = part
            done[np.ix_(rows, runs)] = True
            bar.show(done.sum())
        del data  # Otherwise two chunks are held while the next is drawn.
    bar.close()
    return columns


def _draw(
    make_data: Callable[[Array], Dataset], seeds: np.ndarray, by_seed: NamedSharding
) -> Dataset:
    """A data set for each seed. Each device holds some keys, and draws their data."""
    keys = jax.device_put(jax.vmap(jax.random.key)(seeds), by_seed)
    if "threefry" in str(jax.random.key_impl(keys)):
        return jax.device_put(jax.vmap(make_data)(keys), by_seed)
    # Under `vmap`, the `rbg` generators draw every lane from the first lane's key.
    one_by_one = jax.shard_map(
        lambda keys: jax.lax.map(make_data, keys),
        mesh=by_seed.mesh,
        in_specs=by_seed.spec,
        out_specs=by_seed.spec,
        check_vma=False,
    )
    return jax.jit(one_by_one)(keys)


def _split(total: int, size: int) -> list[np.ndarray]:
    """0..total − 1 in equal chunks, padded with the last, so one program serves."""
    padded = np.arange(math.ceil(total / size) * size, dtype=np.int32)
    return list(np.minimum(padded, total - 1).reshape(-1, size))


def _evened(total: int, most: int) -> int:
    """The smallest chunk size that takes no more chunks than `most` does."""
    return math.ceil(total / math.ceil(total / most))


def _compile(
    grid: Sweep, outline: Dataset, seeds: int, runs: int, mesh: Mesh, progress: bool
) -> Any:
    def along(axis: str, length: int, shape: tuple[int, ...], dtype: Any) -> Any:
        sharding = NamedSharding(mesh, P(axis))
        return jax.ShapeDtypeStruct((length, *shape), dtype, sharding=sharding)

    data = jax.tree.map(lambda a: along("seeds", seeds, a.shape, a.dtype), outline)
    indices = along("runs", runs, (), np.int32)
    return run_block.lower(grid, data, indices, mesh, progress).compile()


def _bytes_needed(program: Any) -> int:
    """The bytes that the compiler counts for one device, or 0 if it gives no count."""
    usage = program.memory_analysis()
    parts = "argument_size_in_bytes", "output_size_in_bytes", "temp_size_in_bytes"
    return sum(getattr(usage, part, 0) for part in parts)


def _too_little(memory: float, needed: int) -> ValueError:
    return ValueError(
        f"memory is {memory:,.0f} bytes, but a single run needs at least {needed:,}"
    )
