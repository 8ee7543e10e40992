"""Inner products with all the units' columns, from passes in X's own precision."""

import numpy as np

from jsp._fitting.gathered import ONES, stays_sparse
from jsp._fitting.linalg import Blocks, runs
from jsp._fitting.problem import Problem
from jsp._matrices import BLOCK
from jsp._search.numpy import control
from jsp._utils.caching import cached


class Gram:
    """XᵀWX for row weights that sum to 1, in the order of `units.columns`.

    A row is kept once it has been made.
    """

    def __init__(self, problem: Problem, weights: np.ndarray | None = None) -> None:
        self._problem, self._is_plain = problem, weights is None
        self._weights = problem.shares if weights is None else weights
        self._rows: dict[int, np.ndarray] = {}

    @cached
    def diagonal(self) -> np.ndarray:
        problem = self._problem
        known = problem.squares if self._is_plain else None
        squares = problem.design.squares(self._weights) if known is None else known
        return squares[problem.units.columns]

    @cached
    def blocks(self) -> Blocks:
        """The diagonal blocks, one for each unit."""
        units, design = self._problem.units, self._problem.design
        root, blocks = np.sqrt(self._weights).astype(design.dtype), []
        for at in runs(units.widths):
            count, width = at.shape
            if width == 1:
                blocks.append(self.diagonal[at][..., None])
                continue
            if stays_sparse(design, width):
                each = (design.subset(units.columns[own], float) for own in at)
                blocks.append(np.array([unit.gram(self._weights) for unit in each]))
                continue
            step, parts = max(BLOCK // (width * root.size), 1), []
            for first in range(0, count, step):
                columns = units.columns[at[first : first + step].ravel()]
                block = design.columns(columns, root.dtype)
                block *= root
                block = block.reshape(-1, width, root.size)
                parts.append(block @ block.swapaxes(1, 2))
            blocks.append(np.concatenate(parts, dtype=float))
        return blocks

    def among(self, columns: np.ndarray) -> np.ndarray:
        """XᵀWX on a few columns, in float64."""
        if self._is_plain and self._problem.quadratic:
            return self._problem.gathered.gram(columns)
        return self._problem.gathered.gram(columns, self._weights)

    def roughly_among(self, columns: np.ndarray) -> np.ndarray:
        """XᵀWX in X's precision, on columns that may never be fitted."""
        part = self._problem.design.decoded(columns)
        return part.gram(self._weights.astype(part.dtype))

    def knows(self, columns: np.ndarray) -> bool:
        return all(column in self._rows for column in columns.tolist())

    def rows(self, columns: np.ndarray) -> np.ndarray:
        self.read(columns)
        rows = [self._rows[column] for column in columns.tolist()]
        size = self._problem.units.columns.size
        return np.array(rows, self._problem.design.dtype).reshape(len(rows), size)

    def read(self, columns: np.ndarray, slopes: np.ndarray | None = None) -> np.ndarray:
        """Compute these columns' missing rows. Returns Xᵀ`slopes`, from that pass."""
        design, order = self._problem.design, self._problem.units.columns
        if (len(self._rows) + columns.size) * order.size > control.SCREEN_ENTRIES:
            self._rows = {c: self._rows[c] for c in columns.tolist() if c in self._rows}
        new = np.array([c for c in columns.tolist() if c not in self._rows], int)
        if design.is_sparse and (thin := new[new != ONES]).size:
            rows = design.gram(self._weights, thin).take(order, axis=1)
            self._rows.update(zip(thin.tolist(), rows, strict=True))
            new = new[new == ONES]
        block = design.columns(new, design.dtype)
        block[new == ONES] = 1
        block *= self._weights.astype(design.dtype)
        if slopes is not None:
            block = np.concatenate([block, slopes], dtype=design.dtype)
        if not len(block):
            return block
        products = design.correlate(block)
        if not self._is_in_order:
            products = products.take(order, axis=1)
        self._rows.update(zip(new.tolist(), products, strict=False))
        return products[new.size :]

    @cached
    def _is_in_order(self) -> bool:
        order = self._problem.units.columns
        return np.array_equal(order, np.arange(self._problem.design.shape[1]))
