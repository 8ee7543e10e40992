"""Projecting the support out of other parameters, from the Hessian or from its root.

The Hessian is quick to work with, but it squares the condition number. Where it leaves
too few digits, the columns behind it are orthogonalised instead, if the loss has them.
The support is scaled so that its Hessian has a unit diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsp._objectives.protocol import Roots
from jsp._search.compiled import factor, rounding
from jsp._utils.numerics import einsum, matmul


class Projection(NamedTuple):
    """K parameters of the support, projected out of N blocks of w parameters each.

    Attributes:
        root: D with D Dᵀ the support's inverse Hessian, (K, K). A parameter that is not
            in the fit has a row and a column of zeros.
        response: Each column's regression on the support, H_SS⁻¹ H_Sj, (K, N, w).
        left: The curvature that remains within each block, (N, w, w).
        least: The curvature below which a parameter may only repeat others, (N, w).
        mixing: None, or (N, w, w). Its rows combine each block's parameters, and the
            three arrays above then describe those combinations.
    """

    root: Array
    response: Array
    left: Array
    least: Array
    mixing: Array | None = None

    def unmixed(self) -> "Projection":
        """This projection, with identity matrices as its `mixing`."""
        identity = jnp.eye(self.left.shape[-1], dtype=self.left.dtype)
        return self._replace(mixing=jnp.broadcast_to(identity, self.left.shape))


class ScaledColumns(NamedTuple):
    """Some parameters, and the factors by which their columns are scaled.

    Attributes:
        added: The curvature that the model adds to each parameter's own.
    """

    parameters: Array
    scale: Array
    added: Array


def from_hessian(
    inverse_root: Array, scale: Array, rows: Array, blocks: Array
) -> Projection:
    """Project by the Hessian's `rows` at the support, (K, N, w), and its `blocks`.

    The rows are still to be multiplied by `scale`. The `least` curvatures hold for
    columns that the support matches with coefficients of at most 1.
    """
    # Going through the root keeps digits that an explicit inverse would lose.
    white = matmul(inverse_root * scale[None], rows.reshape(len(rows), -1))
    response = matmul(inverse_root.T, white).reshape(rows.shape)
    left = blocks - gram(white.reshape(rows.shape))
    least = rounding.resolution(left.dtype) * jnp.abs(diagonals(blocks))
    return Projection(inverse_root.T, response, left, least)


def from_columns(
    roots: Roots,
    support: ScaledColumns,
    others: ScaledColumns,
    sizes: Array,
    free: int,
    least: Array | float,
) -> "Residuals":
    """Project by the Hessian's root. `others` and their curvatures `sizes` are (N, w).

    A parameter of the `support` is left out if its scale is zero, or if the rest leave
    under a share `least` of its curvature. The first `free` are the last to go.
    """
    count, shape = support.scale.size, others.scale.shape
    parameters, scale, added = (
        jnp.concatenate([first, second.ravel()])
        for first, second in zip(support, others, strict=True)
    )
    vectors, ridge = roots.at(parameters)
    ridge = (ridge + added) * scale**2
    identity = jnp.eye(len(scale), count, dtype=scale.dtype)
    weights = jnp.pad(ridge[:count], (vectors.shape[1], 0), constant_values=1)
    table = jnp.hstack([vectors * scale[:, None], identity])
    priority = (jnp.arange(count) < free).astype(scale.dtype)
    table = factor.orthogonalise(table, weights, priority, least)
    rows = table[count:].reshape(*shape, -1)
    return Residuals(
        table[:count, -count:].T, rows, weights, ridge[count:].reshape(shape), sizes
    )


class Residuals(NamedTuple):
    """The residuals of N blocks of w columns, after regression on the support.

    Attributes:
        root: As in a `Projection`.
        rows: Each column's own part, and then its K coefficients on the support.
        weights: The weight of each entry of a row in an inner product. The coefficients
            are weighted by the support's ridges.
        ridge: Each column's ridge, (N, w).
        sizes: Each column's whole curvature, (N, w).
    """

    root: Array
    rows: Array
    weights: Array
    ridge: Array
    sizes: Array

    def projection(self, mixing: Array | None = None) -> Projection:
        """The projection of the columns, or of their combinations by `mixing`."""
        rows, size = self.rows, self.sizes
        ridge = self.ridge[..., None] * jnp.eye(size.shape[1], dtype=size.dtype)[None]
        if mixing is not None:
            rows = matmul(mixing, rows)
            size = jnp.max(mixing**2 * size[:, None], axis=2)
            ridge = matmul(matmul(mixing, ridge), mixing.mT)
        left = einsum("ual,ubl->uab", rows * self.weights[None, None], rows) + ridge
        response = -jnp.moveaxis(rows[..., -len(self.root) :], -1, 0)
        share, weight = rounding.resolution(left.dtype), largest_squares(response)
        least = share * jnp.maximum(diagonals(left), share * jnp.maximum(weight, size))
        return Projection(self.root, response, left, least, mixing)

    def mixing(self) -> Array:
        """For each block, combinations of its columns that are nearly orthogonal.

        Neighbouring bands of a spectrum nearly repeat each other, so that their `left`
        would lose its digits. Any rough factorisation mends that, as in shifted
        Cholesky QR. Each matrix is lower triangular, with ones on its diagonal.
        """
        _, _, left, least, _ = self.projection()
        identity = jnp.eye(least.shape[1], dtype=left.dtype)[None]
        parts = jnp.broadcast_arrays(left + least[..., None] * identity, identity)
        table = jnp.concatenate(parts, axis=2).transpose(1, 2, 0)
        inverse = factor.whiten(table, 0.0)[:, least.shape[1] :].transpose(2, 0, 1)
        pivots = diagonals(inverse)[..., None]
        return jnp.where(pivots > 0, inverse / pivots, identity)


def is_coarse(projected: Projection, present: Array) -> Array:
    """Which columns a projection from the Hessian gives too few digits, (N, w).

    `present` marks the parameters that the support should hold. No column needs larger
    coefficients than the inverse Hessian allows, so that bounds ‖c‖² for them all.
    """
    inverse = jnp.sum(projected.root**2, axis=1)
    weight = jnp.max(jnp.where(present & (inverse == 0), jnp.inf, inverse), initial=1)
    coarse = rounding.is_coarse(diagonals(projected.left), weight * projected.least)
    return coarse & (projected.least > 0)


def largest_squares(response: Array) -> Array:
    """About ‖c‖², for the coefficients of each column on the support."""
    return jnp.max(response**2, axis=0)


def diagonals(blocks: Array) -> Array:
    return jnp.diagonal(blocks, axis1=1, axis2=2)


def gram(vectors: Array) -> Array:
    """The (w, w) inner products within each block, of vectors (length, blocks, w)."""
    if vectors.shape[-1] == 1:
        # XLA would fuse a sum into its readers, and repeat it for every slot.
        ones = jnp.ones(len(vectors), vectors.dtype)
        return matmul(ones, vectors[..., 0] ** 2)[:, None, None]
    return einsum("pua,pub->uab", vectors, vectors)
