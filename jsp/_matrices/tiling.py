"""How a matrix is cut into blocks, one for each device of a mesh."""

import dataclasses
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

Axes = tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Tiling:
    """The mesh axes that split X, and which samples each block of rows holds."""

    mesh: Mesh
    rows: Axes
    features: Axes
    starts: tuple[int, ...]
    counts: tuple[int, ...]
    d: int
    by_feature: bool = True  # Whether the blocks are those of Xᵀ.

    @property
    def height(self) -> int:
        return max(self.counts)

    @property
    def width(self) -> int:
        return -(-self.d // parts(self.mesh, self.features))

    @property
    def by_sample(self) -> P:
        return P(None, self.rows or None)

    @property
    def by_block(self) -> P:
        axes = self.rows or None, self.features or None
        return P(*reversed(axes)) if self.by_feature else P(*axes)

    @property
    def grid(self) -> tuple[int, int]:
        """The number of blocks of rows, and of features."""
        return len(self.counts), parts(self.mesh, self.features)


def parts(mesh: Mesh, axes: Axes) -> int:
    return int(np.prod([mesh.shape[axis] for axis in axes]))


def as_axes(names: Any) -> Axes:
    if names is None:
        return ()
    return tuple(names) if isinstance(names, tuple | list) else (names,)
