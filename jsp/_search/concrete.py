"""A built-in loss with concrete data as a problem of the eager engine, and back."""

import dataclasses
from typing import Any, NoReturn

import jax
import numpy as np

from jsp import _matrices
from jsp._families import scales
from jsp._families.datafit import Rowwise
from jsp._families.location import Location
from jsp._fitting.designs import Dense, Design, Sparse
from jsp._fitting.problem import Fit, Problem
from jsp._fitting.stacked import Flattened, Stacked
from jsp._fitting.units import Units
from jsp._matrices.sparse import Sparse as StoredSparse
from jsp._utils import checks
from jsp._utils.trees import Affine, PyTree
from jsp.losses._callable import Loss
from jsp.losses._predictor import Model
from jsp.losses._user_formula import UserFormula
from jsp.structures._binding import bind
from jsp.structures._budgets import Shared
from jsp.structures._structure import Structure
from jsp.structures._units import Blocks, Labelled

# Mean squares of columns whose products float32 holds with room to spare.
_SAFE_SQUARES = 1e-24, 1e24
# A table of this many entries is copied in float64, at no cost to speak of.
_SMALL = 2**17


def refuse(what: str) -> NoReturn:
    raise TypeError(
        f"best_subset does not take {what}: use "
        "jsp.solve(loss, theta0, s, refit=True), which does"
    )


class Concrete:
    """The engine's view of a loss and a structure.

    The engine's coefficients are the user's over `_unit`, and its loss is the user's
    over `_weight`, less a constant.
    """

    def __init__(self, loss: Any, structure: Structure | None) -> None:
        model = _checked(loss, structure)
        self._placement = placement = model.placement
        self._datafit, self._offset = _in_numpy((model.datafit, model.offset))
        self._means, self._ridge = (
            _in_numpy(model.means),
            float(np.asarray(model.ridge)),
        )
        labels, free, bounds = _layout(structure, placement.features, placement.outputs)
        self._by_row = (labels == labels[:, :1]).all() and (free == free[:, :1]).all()

        datafit, shares = self._datafit, self._datafit.row_shares
        self._shift, self._unit = np.zeros(placement.outputs), 1.0
        if isinstance(datafit, Rowwise):
            # Shares that were stored in float32 do not quite sum to 1.
            self._datafit = dataclasses.replace(datafit, shares=shares[None])
            datafit = self._standardised(self._datafit)
            start = datafit.formula.start(datafit.y, self._offset, shares)
        else:
            start = np.zeros(1)
        self._design, squares = _design(model.design, shares)
        self._weight = self._unit**2 * (1 if self._by_row else placement.outputs)

        bounds = None if bounds is None else bounds / self._unit
        if self._by_row:
            self.problem = Problem(
                self._design,
                datafit,
                Units.of(labels[:, 0], ~free[:, 0] & (squares > 0), free[:, 0]),
                shares,
                start,
                placement.intercept,
                self._ridge,
                self._offset,
                None if bounds is None else bounds.swapaxes(1, 2),
                squares,
            )
            return
        k, offset = placement.outputs, self._offset
        if offset is not None:
            offset = np.broadcast_to(offset, (k, shares.size)).reshape(1, -1)
        squares, free = np.repeat(squares, k) / k, free.ravel()
        self.problem = Problem(
            Stacked(self._design, k),
            Flattened(datafit, k, start[: placement.intercepts]),
            Units.of(labels.ravel(), ~free & (squares > 0), free),
            np.tile(shares, k) / k,
            np.zeros(1),
            False,
            self._ridge / k,
            offset,
            None if bounds is None else bounds.reshape(2, 1, -1),
            squares,
        )

    def published(self, fit: Fit) -> tuple[PyTree, float, np.ndarray]:
        """θ as the loss takes it, the loss there, and the columns of X that it uses."""
        point, placement = fit.point, self._placement
        coef = np.zeros((placement.features, placement.outputs))
        if self._by_row:
            coef[point.support], intercept, free = (
                point.coef.T,
                point.intercept,
                point.free,
            )
        else:
            coef.ravel()[point.support], free = point.coef[0], point.free[:0]
            intercept = point.free if placement.intercept else np.zeros(1)
        coef, intercept = coef * self._unit, intercept * self._unit + self._shift
        support = np.flatnonzero(coef.any(axis=1))
        used = coef[support].T

        eta = used @ self._design.columns(support) + intercept[:, None]
        eta = eta if self._offset is None else eta + self._offset
        value = self._datafit.value(eta, free) + np.sum(self._ridge * used * used) / 2

        moved = np.zeros(1) if self._means is None else used @ self._means[support]
        intercept, free = intercept - moved, self._datafit.shifted(free, moved[0])
        if placement.outputs == 1:
            coef, intercept = coef[:, 0], intercept.reshape(())
        if placement.intercept or free.size:
            theta = Affine(coef, intercept if placement.intercept else free)
            return theta, float(value), support
        return coef, float(value), support

    def difference(self, loss: float) -> float:
        """A difference of the engine's losses, in the user's units."""
        return loss * self._weight

    def _standardised(self, datafit: Rowwise) -> Rowwise:
        """With y near 0 and, for least squares, of size 1, as the engine assumes."""
        formula, y, shares = datafit.formula, datafit.y, datafit.shares[0]
        if isinstance(formula, Location) and self._placement.intercept:
            self._shift = formula.centre(y, shares)
            y = y - self._shift[:, None]
        if not formula.quadratic:
            return dataclasses.replace(datafit, y=y)
        # A power of two changes no digit, so a coefficient at a bound comes back on it.
        self._unit = 2.0 ** np.frexp(scales.root_mean_square(y, shares).max())[1]
        return dataclasses.replace(datafit, y=y / self._unit)


def _checked(loss: Any, structure: Structure | None) -> Model:
    if not isinstance(loss, Loss):
        if not callable(loss):
            raise TypeError(
                f"loss must come from jsp.losses, got {type(loss).__name__}"
            )
        refuse("a plain function, but only a loss of jsp.losses")
    model = loss.model
    if any(map(checks.is_traced, jax.tree.leaves((loss, structure)))):
        refuse("traced values, as under jit, vmap or grad")
    if isinstance(model.datafit, UserFormula):
        refuse("a formula of your own")
    if not isinstance(model.design, _matrices.Dense | StoredSparse):
        refuse("a sharded X")
    if model.ridge.ndim:
        refuse("a batch of losses")
    return model


def _in_numpy(tree: Any) -> Any:
    def convert(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(float) if array.dtype.kind == "f" else array

    converted = jax.tree.map(convert, tree)
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(converted)):
        raise ValueError("the loss's data holds NaN")
    return converted


def _layout(
    structure: Structure | None, features: int, outputs: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Each coefficient's unit, whether it is free, and its bounds on a first axis."""
    table = features, outputs
    layout = bind(structure, np.broadcast_to(0.0, table if outputs > 1 else features))
    if not isinstance(layout.budgets, Shared):
        refuse("several budgets, as per_group and n_of_m have")
    if isinstance(layout.units, Labelled):
        labels = np.asarray(layout.units.unit_of)
    elif isinstance(layout.units, Blocks):
        labels = np.arange(layout.head) // layout.units.width
    else:
        refuse("a bound on the rank")

    def spread(values: Any) -> np.ndarray:
        return np.broadcast_to(values, layout.head).reshape(table)

    free = spread(False if layout.free is None else layout.free)
    box = None if layout.box is None else np.array([spread(b) for b in layout.box])
    return labels.reshape(table), free, box


def _design(stored: Any, shares: np.ndarray) -> tuple[Design, np.ndarray]:
    """X where it lies, if its precision will do, and its columns' mean squares."""
    small = stored.stored <= _SMALL
    design = _viewed(stored, np.dtype(float) if small else stored.dtype)
    with np.errstate(all="ignore"):
        squares = design.squares(shares).astype(float)
        safe = (squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1])
        if design.dtype != float and not _all_zero(design, np.flatnonzero(~safe)):
            design = _viewed(stored, np.dtype(float))
            squares = design.squares(shares)
    if not np.isfinite(squares).all():
        raise ValueError(
            f"X must be finite, but column {np.isfinite(squares).argmin()} holds NaN, "
            "an infinity or a number too large to square"
        )
    return design, squares


def _all_zero(design: Design, columns: np.ndarray) -> bool:
    part: Any = design.subset(columns)
    return not (part.features.data if isinstance(part, Sparse) else part.features).any()


def _viewed(stored: Any, dtype: np.dtype) -> Design:
    if isinstance(stored, StoredSparse):
        from scipy import sparse  # It would be a third of `import jsp`.

        starts = np.asarray(stored.starts)[: stored.shape[1] + 1]
        data, sample = (
            np.asarray(a)[: starts[-1]] for a in (stored.data, stored.sample)
        )
        entries = data.astype(dtype), sample.copy(), starts.copy()
        return Sparse(sparse.csr_array(entries, stored.shape[::-1]))
    array = np.asarray(stored.array)
    features = array if stored.by_feature else array.T
    if stored.shift is not None:
        features = features - np.asarray(stored.shift)[:, None]
    return Dense(features.astype(dtype, copy=False))
