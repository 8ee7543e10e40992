"""The singular values of a matrix as units, so that s bounds its rank.

A step reads only the s + 1 largest. For a large matrix those come from a few products
with a block of vectors (Musco and Musco, 2015), in place of a full decomposition. The
block starts from the iterate's own row space, so a fixed point stays one.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jsp._utils import draws, lanes, numerics
from jsp._utils.numerics import matmul
from jsp._utils.trees import as_complex, as_pairs
from jsp.structures._units import Shrink

_NARROWEST = 16  # The fewest vectors in a block, which has twice as many as the rank.
_BLOCKS = 3  # Each further block multiplies the last by A Aᴴ.
_SMALLER = 4  # The blocks pay if a side of the matrix is this many times as long.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Spectrum:
    """`width` is the number of vectors in a block, or None for full decompositions."""

    shape: tuple[int, ...]
    is_complex: bool = False
    width: int | None = None

    @property
    def count(self) -> int:
        return min(self.shape)

    def up_to(self, rank: int) -> "Spectrum":
        """The spectrum for such ranks. Similar ones share a width, and so a program."""
        width = max(_NARROWEST, 2 ** (2 * rank - 1).bit_length())
        pays = _SMALLER * _BLOCKS * width <= self.count
        return dataclasses.replace(self, width=width if pays else None)

    def magnitudes(self, x: Array) -> Array:
        values = jnp.linalg.svd(self._matrix(x), compute_uv=False)
        # Rounding leaves a matrix of low rank with tiny values in place of zeros.
        rounding = max(self.shape) * jnp.finfo(x.dtype).eps * values[0]
        return jnp.where(values <= rounding, 0, values)

    def threshold(self, shrink: Shrink, x: Array) -> Array:
        return as_pairs(matmul(*self._shrunk(shrink, self._matrix(x))))

    def leading(self, x: Array, s: Array) -> Array:
        """`magnitudes`, of which only the s largest need be near the truth."""

        def by_blocks(width: int) -> Array:
            matrix = self._matrix(x)
            basis = _range(matrix, _random(matrix.shape[1], width, 0, matrix))
            tall = matmul(basis.T.conj(), matrix).T
            return self._padded(jnp.linalg.svd(tall, compute_uv=False))

        return self._cheapest(s, by_blocks, lambda: self.magnitudes(x))

    def threshold_near(self, shrink: Shrink, x: Array, s: Array, near: Array) -> Array:
        """`threshold`, for a result close to `near`, whose rank is at most s."""

        def by_blocks(width: int) -> Array:
            matrix, (m, n) = self._matrix(x), self.shape
            rows = matmul(
                self._matrix(near).T.conj(), _random(m, width // 2, 1, matrix)
            )
            start = jnp.hstack([rows, _random(n, width // 2, 2, matrix)])
            basis = _range(matrix, start)
            # LAPACK decomposes a tall matrix in two thirds of a wide one's time.
            right, left = self._shrunk(shrink, matmul(basis.T.conj(), matrix).T)
            return as_pairs(matmul(matmul(basis, left.T), right.T))

        return self._cheapest(s, by_blocks, lambda: self.threshold(shrink, x))

    def _cheapest(
        self, s: Array, by_blocks: Callable[[int], Array], fully: Callable[[], Array]
    ) -> Array:
        if self.width is None:
            return fully()
        return lanes.when(2 * s > self.width, fully, by_blocks(self.width))

    def _shrunk(self, shrink: Shrink, matrix: Array) -> tuple[Array, Array]:
        """Two factors of the matrix with its singular values shrunk."""
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        values = shrink(self._padded(values))[: values.size]
        return left * values[None].astype(left.dtype), right

    def _padded(self, values: Array) -> Array:
        return jnp.pad(values, (0, self.count - values.size))

    def _matrix(self, x: Array) -> Array:
        return (as_complex(x) if self.is_complex else x).reshape(self.shape)


def _range(matrix: Array, start: Array) -> Array:
    """An orthonormal basis of the Krylov space of A Aᴴ on A `start`."""

    def orthonormal(block: Array) -> Array:
        return jnp.linalg.qr(block)[0]

    # At this scale, no product of two entries overflows or vanishes.
    largest = jnp.max(jnp.abs(matrix))
    scale = numerics.divide(jnp.ones_like(largest), largest).astype(matrix.dtype)
    blocks = [orthonormal(matmul(matrix, orthonormal(start)))]
    for _ in range(_BLOCKS - 1):
        back = scale * matmul(blocks[-1].T.conj(), matrix).T.conj()
        blocks.append(orthonormal(matmul(matrix, back)))
    return orthonormal(jnp.hstack(blocks))


def _random(length: int, count: int, seed: int, like: Array) -> Array:
    """The same vectors in every step, so that the iteration has fixed points."""
    uniform = draws.uniform(seed, 0, length * count).reshape(length, count)
    return (2 * uniform - 1).astype(like.dtype)
