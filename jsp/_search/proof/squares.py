"""Bounds for least squares, which come from the Gram matrix in closed form.

Each matrix is moved by a multiple of the identity that covers its own rounding and that
of its factorisation, so that the losses come out too low, never too high.
"""

import functools
from typing import NamedTuple

import numpy as np

from jsp._search.proof.nodes import OPEN, OUT, Bounds, Nodes
from jsp._search.proof.space import Space

_EPS = float(np.finfo(float).eps)
_WHOLE_GRAM = 256  # With more columns, only the rows that are asked for are made.
_WORST_CONDITION = 1e9  # In a worse Gram matrix, the rounding margin hides every gain.
_BATCH_ENTRIES = 2**20


class Squares:
    """The loss as `total` − θᵀ`targets` + θᵀHθ / 2, at the best intercept for θ.

    θ is for columns of mean square 1.
    """

    def __init__(self, space: Space) -> None:
        self.space, problem = space, space.problem
        self.norms = np.sqrt(np.where(space.squares > 0, space.squares, 1))
        self.ridges = problem.ridge / self.norms**2
        eta, free = problem.predictors(problem.origin), problem.origin.free
        if problem.intercept:
            eta = eta - problem.datafit.gradient(eta, free)[0].sum(1, keepdims=True)
        slopes = problem.datafit.gradient(eta, free)[0]
        self.total = float(problem.datafit.losses(eta, free).sum())
        products = space.correlate(np.vstack([problem.shares, -slopes])) / self.norms
        self._means, self.targets = products[0] * problem.intercept, products[1:]

    @functools.cached_property
    def gram(self) -> np.ndarray:
        """H without the ridge."""
        block = self._centred(np.arange(self.norms.size))
        block *= np.sqrt(self.space.problem.shares)
        return block @ block.T

    @functools.cached_property
    def least_eigenvalue(self) -> float:
        """A lower bound on the least eigenvalue of `gram`."""
        error = 2 * self.norms.size * self.space.rounding
        return max(float(np.linalg.eigvalsh(self.gram)[0]) - error, 0.0)

    def completed(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the fit of each mask of units, and on that fit with each column."""
        held = self.space.spread(units)
        used = np.flatnonzero(held.any(axis=0))
        error = 2 * (held.sum(axis=1).max() + 2) * self.space.rounding
        extra = self.ridges * (1 - error) - error
        rows = self._rows(used)
        rows[np.arange(used.size), used] += extra[used]
        diagonal = self._diagonal + extra
        left = eliminate(rows, used, diagonal, self.targets, held[:, used])
        own = np.where(left.definite, self.total * (1 - error) - left.gain, -np.inf)
        return own, own[:, None] - left.gains(np.inf)

    def _centred(self, positions: np.ndarray) -> np.ndarray:
        block = self.space.block(positions) / self.norms[positions, None]
        return block - self._means[positions, None]

    def _rows(self, positions: np.ndarray) -> np.ndarray:
        if self.norms.size <= _WHOLE_GRAM:
            return self.gram[positions]
        weighted = self._centred(positions) * self.space.problem.shares
        return self.space.correlate(weighted) / self.norms

    @functools.cached_property
    def _diagonal(self) -> np.ndarray:
        return self.space.exact_squares() / self.norms**2 - self._means**2


class Eliminated(NamedTuple):
    """What is left of a matrix A and a vector v, for each node.

    Attributes:
        gain: vᵀA⁻¹v / 2 over the pivots.
        diagonal: The diagonal of the Schur complement.
        values: What is left of v, as (nodes, outputs, columns).
        definite: Whether every pivot was positive.
    """

    gain: np.ndarray
    diagonal: np.ndarray
    values: np.ndarray
    definite: np.ndarray

    def gains(self, otherwise: float) -> np.ndarray:
        """What each column would add to `gain`, if its pivot is positive."""
        squares = np.einsum("nkj,nkj->nj", self.values, self.values)
        out = np.full(squares.shape, otherwise)
        return np.divide(squares, 2 * self.diagonal, out=out, where=self.diagonal > 0)


def eliminate(
    rows: np.ndarray,
    columns: np.ndarray,
    diagonal: np.ndarray,
    values: np.ndarray,
    pivots: np.ndarray,
) -> Eliminated:
    """Cholesky's method on each node's own pivots, for all nodes at once.

    `rows` is A[`columns`], and `pivots` has a mask over those columns for each node.
    """
    counts, nodes = pivots.sum(axis=1), np.arange(len(pivots))
    order = np.argsort(~pivots, axis=1, kind="stable")[:, : counts.max()]
    factor = np.hstack([rows, values.T[columns]])[order]
    definite = np.ones(nodes.size, bool)
    for step, at in enumerate(columns[order].T):
        row, above = factor[:, step], factor[:, :step]
        if step:
            row -= (above[nodes, :, at][:, None] @ above)[:, 0]
        pivot, wanted = row[nodes, at], step < counts
        definite &= (pivot > 0) | ~wanted
        row *= (np.where(wanted & definite, pivot, np.inf) ** -0.5)[:, None]
    factor, white = factor[..., : diagonal.size], factor[..., diagonal.size :]
    return Eliminated(
        np.einsum("nik,nik->n", white, white) / 2,
        diagonal - np.einsum("nij,nij->nj", factor, factor),
        values - white.swapaxes(1, 2) @ factor,
        definite,
    )


class Dropping:
    """The fit on all that a node allows, and the least cost of what it must yet drop.

    Dropping the columns D from the whole fit θ costs θ_Dᵀ(K_DD)⁻¹θ_D / 2, where K is
    the inverse Hessian. This is the bound of Furnival and Wilson's leaps and bounds.
    """

    def __init__(
        self,
        squares: Squares,
        targets: np.ndarray,
        values: np.ndarray,
        basis: np.ndarray,
    ) -> None:
        self._space, order = squares.space, values.size
        self.batch = int(np.clip(_BATCH_ENTRIES // order**2, 1, 1024))
        inverse = (basis / values) @ basis.T
        self._coef = targets @ inverse
        blur = 8 * order * _EPS * values[-1] / values[0]
        self._inverse = inverse + 8 * order**2 * _EPS / values[0] * np.eye(order)
        self._least = values[0] / (1 + 8 * order**2 * _EPS)
        total = squares.total * (1 - blur - 2 * order * squares.space.rounding)
        self._whole = total - np.sum(self._coef * targets) / 2

    @classmethod
    def of(cls, squares: Squares) -> "Dropping | None":
        """The bounder, or None if the columns are too nearly dependent."""
        error = 2 * squares.norms.size * squares.space.rounding
        hessian = squares.gram + np.diag(squares.ridges - error)
        # Under a ridge, a tiny column has a huge diagonal entry.
        scales = (1 + squares.ridges) ** -0.5
        values, basis = np.linalg.eigh(hessian * scales * scales[:, None])
        if not values[0] * _WORST_CONDITION > values[-1]:
            return None
        return cls(squares, squares.targets * scales, values, basis)

    def __call__(self, nodes: Nodes, cutoff: float) -> Bounds:
        space, inverse, is_open = self._space, self._inverse, nodes.state == OPEN
        every, out = np.arange(len(inverse)), space.spread(nodes.state == OUT)
        left = eliminate(inverse, every, inverse.diagonal(), self._coef, out)
        whole, costs = self._whole + left.gain, left.gains(0.0)
        if not space.narrow:
            costs = np.maximum.reduceat(costs, space.starts, 1)
        # All open units but `room` must go. That costs as much as the dearest of them
        # does alone, and as much as the least eigenvalue says of them all.
        going = (is_open.sum(axis=1) - nodes.room(space.size))[:, None]
        sizes = space.sums(np.einsum("nkj,nkj->nj", left.values, left.values))
        alone, sizes = (np.sort(np.where(is_open, a, np.inf)) for a in (costs, sizes))
        dearest = np.take_along_axis(alone, going - 1, 1)[:, 0]
        together = np.take_along_axis(sizes.cumsum(axis=1), going - 1, 1)[:, 0]
        bound = whole + np.maximum(dearest, self._least * together / 2)
        return Bounds(bound, costs, whole[:, None] + costs)
