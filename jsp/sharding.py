"""Placing X on a mesh of devices, whether or not its sizes divide.

A placed X goes to any loss of `jsp.losses`, and supports `X @ theta` in your own. Its
padding stays inside it: y, weights, structures and θ all keep their true sizes.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jsp._matrices import (
    LazyMatrix,
    Sharded,
    Tiling,
    as_axes,
    assemble,
    dtype_for,
    is_sparse,
    parts,
)
from jsp._utils import checks

__all__ = ["place", "place_local"]

AxisNames = str | Sequence[str] | None


def place(
    X: Any, mesh: Mesh, *, rows: AxisNames = None, features: AxisNames = None
) -> Sharded:
    """Split a dense X over a mesh by rows, by features or both.

    Args:
        X: The whole matrix. It is read a block at a time, and each process reads only
            its own devices' blocks, so a memory map may be larger than memory.
            From `jsp.matrices`, a PLINK file's calls stay at two bits each, and small
            integers keep their dtype.
        mesh: The devices, with axes of any type.
        rows: The mesh axis, or axes, over which to split the rows.
        features: The same for the features. X is repeated along any other axis.

    Returns:
        The placed X, a copy. It offers `shape`, `dtype` and `X @ theta`.

    Raises:
        TypeError: If X is sparse, traced or not real, or `mesh` is not a mesh.
        ValueError: If X is not a matrix, has masked entries or already spans several
            processes, or if `rows` and `features` do not name distinct mesh axes.

    Examples:
        >>> import jax, jsp, numpy as np
        >>> mesh = jax.make_mesh((jax.device_count(),), ("devices",))
        >>> whole = np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])
        >>> X = jsp.sharding.place(whole, mesh, rows="devices")
        >>> print(X.shape, X @ np.ones(2))
        (3, 2) [ 3.  7. 11.]
    """
    X = _readable(X)
    mesh, rows, features = _checked_axes(mesh, rows, features)
    spans = _split(0, X.shape[0], parts(mesh, rows))
    starts, counts = zip(*spans, strict=True)
    return assemble(X, 0, Tiling(mesh, rows, features, starts, counts, X.shape[1]))


def place_local(
    data: Sequence[Any], mesh: Mesh, *, rows: AxisNames, features: AxisNames = None
) -> tuple[Any, ...]:
    """`place`, for processes that each hold only their own rows. All must call it.

    Args:
        data: This process's rows of X, then of any other arrays, as in `(X, y)`.
            Processes may hold different numbers of rows.
        mesh: The devices of all processes. Those that share a block of rows must belong
            to one process.
        rows: As in `place`.
        features: As in `place`.

    Returns:
        The placed X, whose rows are in the order of the processes, then each other
        array joined in that order. Those are whole, in NumPy, on every process.

    Raises:
        TypeError: If `data` is not a tuple, and as in `place`.
        ValueError: If an array lacks one row for each row of X, the processes disagree
            on the columns, or a block of rows spans processes, and as in `place`.

    Examples:
        >>> import jax, jsp, numpy as np
        >>> mesh = jax.make_mesh((jax.device_count(),), ("devices",))
        >>> own_rows = np.eye(2), [1.0, 2.0]
        >>> X, y = jsp.sharding.place_local(own_rows, mesh, rows="devices")
        >>> print(X.shape, y)
        (2, 2) [1. 2.]
    """
    if not isinstance(data, tuple | list) or not data:
        raise TypeError(
            f"data must be a tuple such as (X, y), got {type(data).__name__}"
        )
    X = _readable(data[0])
    others = [_per_row(array, X.shape[0]) for array in data[1:]]
    mesh, rows, features = _checked_axes(mesh, rows, features)
    owners = _owners(mesh, rows)
    sizes = _row_counts(X, others)
    firsts = np.cumsum([0, *sizes]).tolist()
    spans = [
        iter(_split(firsts[process], size, owners.count(process)))
        for process, size in enumerate(sizes)
    ]
    starts, counts = zip(*(next(spans[owner]) for owner in owners), strict=True)
    tiling = Tiling(mesh, rows, features, starts, counts, X.shape[1])
    placed = assemble(X, firsts[jax.process_index()], tiling)
    return placed, *(_joined(array, sizes) for array in others)


def _readable(X: Any) -> Any:
    """X as something that can be sliced, without reading one that is on disk."""
    if isinstance(X, LazyMatrix):
        return checks.design_matrix(X._matrix())
    if is_sparse(X):
        raise TypeError("only a dense X can be placed on a mesh, got a sparse one")
    if checks.is_traced(X):
        raise TypeError("X must be placed outside jit and vmap, and then passed in")
    if isinstance(X, jax.Array) and not X.is_fully_addressable:
        raise ValueError("X already spans several processes: pass it to the loss as is")
    if isinstance(X, Sharded) or not isinstance(getattr(X, "dtype", None), np.dtype):
        X = checks.as_stored(X, "X")
    return checks.design_matrix(X)


def _checked_axes(
    mesh: Mesh, rows: AxisNames, features: AxisNames
) -> tuple[Mesh, tuple[str, ...], tuple[str, ...]]:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
    names = as_axes(rows) + as_axes(features)
    if not names or len(set(names) & set(mesh.axis_names)) < len(names):
        raise ValueError(
            f"rows, features or both must name distinct axes out of {mesh.axis_names}, "
            f"got rows={rows!r} and features={features!r}"
        )
    return checks.auto_mesh(mesh), as_axes(rows), as_axes(features)


def _split(first: int, size: int, blocks: int) -> list[tuple[int, int]]:
    """The start and count of each block. The last ones are short, or even empty."""
    edges = np.minimum(np.arange(blocks + 1) * -(-size // blocks), size)
    return list(
        zip((first + edges[:-1]).tolist(), np.diff(edges).tolist(), strict=True)
    )


def _owners(mesh: Mesh, rows: tuple[str, ...]) -> list[int]:
    """The process that holds each block of rows."""
    axes = [mesh.axis_names.index(name) for name in rows]
    devices = np.moveaxis(mesh.devices, axes, range(len(axes)))
    owners = [
        {device.process_index for device in sharing}
        for sharing in devices.reshape(parts(mesh, rows), -1)
    ]
    everyone = set(range(jax.process_count()))
    if max(map(len, owners)) > 1 or set().union(*owners) != everyone:
        raise ValueError(
            "each block of rows must lie within one process, and each process must "
            f"have one, but rows={rows!r} gives the blocks to processes {owners}"
        )
    return [min(owner) for owner in owners]


def _per_row(array: Any, n: int) -> np.ndarray:
    array = np.asarray(checks.real_array("data", array))
    if array.ndim not in (1, 2) or len(array) != n:
        raise ValueError(
            f"data must have one row for each of this process's {n} rows of X, got "
            f"shape {array.shape}"
        )
    # One dtype for all, though one process may have read integers and another floats.
    return array.astype(jax.dtypes.canonicalize_dtype(float))


def _row_counts(X: Any, others: list[np.ndarray]) -> list[int]:
    """Each process's number of rows, after checking that all other sizes agree."""

    def agree(what: str, value: int) -> None:
        if len(set(values := _from_all(np.array(value)).tolist())) > 1:
            raise ValueError(f"the processes differ in {what}: {values}")

    agree("the number of features", X.shape[1])
    agree("the bytes per entry of X", dtype_for(X).itemsize)
    agree("the number of arrays", 1 + len(others))
    for array in others:
        agree("an array's number of columns", sum(array.shape[1:]))
    return _from_all(np.array(X.shape[0])).tolist()


def _joined(array: np.ndarray, sizes: list[int]) -> np.ndarray:
    padding = [(0, max(sizes) - len(array))] + [(0, 0)] * (array.ndim - 1)
    pieces = zip(_from_all(np.pad(array, padding)), sizes, strict=True)
    return np.concatenate([piece[:size] for piece, size in pieces])


def _from_all(array: np.ndarray) -> np.ndarray:
    return np.reshape(multihost_utils.process_allgather(array), (-1, *array.shape))
