"""A built-in loss as a problem of the NumPy engine, and its fits as the user's θ."""

import dataclasses
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from jsp._families import scales
from jsp._families.datafit import Datafit, Rowwise
from jsp._families.location import Location
from jsp._fitting import copies, moments, read_ahead
from jsp._fitting.problem import Fit, Problem
from jsp._fitting.stacked import Flattened, Stacked
from jsp._fitting.units import Units
from jsp._matrices import BLOCK, Matrix, Standardised, in_memory_if_small
from jsp._utils import checks
from jsp._utils.trees import Affine, PyTree
from jsp.losses._callable import Loss, as_given, beyond_numpy
from jsp.losses._predictor import Model
from jsp.structures._binding import bind
from jsp.structures._budgets import Shared
from jsp.structures._structure import Structure
from jsp.structures._units import Blocks, Labelled

# Mean squares of columns whose products float32 holds with room to spare.
_SAFE_SQUARES = 1e-24, 1e24


class Published(NamedTuple):
    """A fit in the user's terms.

    Attributes:
        value: The loss of `theta` on the data as given.
        least: The fit's loss before θ was written down, which rounds its intercept.
        support: The columns of X that have a non-zero coefficient.
    """

    theta: PyTree
    value: float
    least: float
    support: np.ndarray


def refuse(what: str) -> NoReturn:
    raise TypeError(
        f"best_subset does not take {what}: use "
        "jsp.solve(loss, theta0, s, refit=True), which does"
    )


class LossProblem:
    """The `problem` that a loss and a structure pose, on the user's own numbers.

    Columns far from zero are centred, and y is centred and scaled, in ways that round
    nothing. The problem's loss is the user's over `weight`, less a constant.
    """

    def __init__(self, loss: Any, structure: Structure | None) -> None:
        given = _checked(loss, structure)
        calls, X = given.design.calls(), in_memory_if_small(given.design)
        self._given = given = dataclasses.replace(given, design=X)
        placement, shares = given.placement, given.datafit.row_shares
        labels, free, bounds = _layout(structure, placement.features, placement.outputs)
        self._by_row = (labels == labels[:, :1]).all() and (free == free[:, :1]).all()

        datafit, self._y_shift, self._unit = _scaled_response(given, shares)
        centred = placement.intercept or datafit.absorbs_shifts
        design, self._means, squares = _centred(given.design, shares, centred)
        if calls.any():
            variances = squares - design.correlate(shares[None])[0] ** 2
            squares[calls & moments.are_monomorphic(variances, shares)] = 0
        self._model = dataclasses.replace(
            given, design=design, datafit=datafit, means=None
        )
        self.weight = self._unit**2 * (1 if self._by_row else placement.outputs)

        start = np.zeros(1)
        if isinstance(datafit, Rowwise):
            start = datafit.formula.start(datafit.y, given.offset, shares)
        if given.means is not None:
            self._means = self._means + given.means
        scale = np.sqrt(squares)
        rounding = moments.rounding(given.design, self._means, scale)
        is_plain = datafit.quadratic and design.work > moments.SMALL
        bulk = np.ones(scale.size) if is_plain else moments.bulk(given.design, scale)
        whole = Problem(
            design,
            datafit,
            Units.of(labels[:, 0], ~free[:, 0] & (squares > 0), free[:, 0]),
            shares,
            start,
            placement.intercept,
            float(given.ridge),
            given.offset,
            None if bounds is None else bounds.swapaxes(1, 2) / self._unit,
            squares,
            rounding,
            *_collinear(design, shares, centred, scale, rounding, bulk),
            None if datafit.quadratic else bulk,
        )
        self.problem = read_ahead.attached(
            whole if self._by_row else _by_entry(whole, labels, free)
        )

    def published(self, fit: Fit) -> Published:
        point, placement = fit.point, self._given.placement
        coef = np.zeros((placement.features, placement.outputs))
        if self._by_row:
            coef[point.support] = point.coef.T
            intercept, free = point.intercept[: placement.intercepts], point.free
        else:
            coef.ravel()[point.support] = point.coef[0]
            intercept, free = point.free, point.free[:0]
        least = self._unit**2 * self._model.exact_value(coef.T, intercept, free)

        coef *= self._unit
        support = np.flatnonzero(coef.any(axis=1))
        moved = self._means[support] @ coef[support]
        if placement.intercept:
            intercept = intercept * self._unit + self._y_shift - moved
        free = self._given.datafit.shifted(free, moved[0])
        value = self._given.exact_value(coef.T, intercept, free)

        single = placement.outputs == 1
        theta: PyTree = coef[:, 0] if single else coef
        if placement.intercept:
            theta = Affine(theta, intercept.reshape(()) if single else intercept)
        return Published(
            Affine(theta, free) if free.size else theta, value, least, support
        )


def _checked(loss: Any, structure: Structure | None) -> Model:
    if not isinstance(loss, Loss):
        if not callable(loss):
            raise TypeError(
                f"loss must come from jsp.losses, got {type(loss).__name__}"
            )
        refuse("a plain function, but only a loss of jsp.losses")
    if any(map(checks.is_traced, jax.tree.leaves(structure))):
        refuse("traced values, as under jit, vmap or grad")
    if obstacle := beyond_numpy(loss):
        refuse(obstacle)
    model = as_given(loss).in_numpy()
    rest = model.datafit, model.ridge, model.offset, model.means
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(rest)):
        raise ValueError("the loss's data holds NaN")
    return model


def _scaled_response(model: Model, shares: np.ndarray) -> tuple[Datafit, Any, float]:
    """The datafit of (y − shift) / unit, which is of size 1, and the shift and unit."""
    datafit, shift, unit = model.datafit, np.zeros(1), 1.0
    if not isinstance(datafit, Rowwise):
        return datafit, shift, unit
    y = datafit.y
    if isinstance(datafit.formula, Location) and model.placement.intercept:
        # An extreme value would drag a mean away, and so round off the others.
        shift = scales.quantiles(y, shares, 0.5)
        y = y - shift[:, None]
    if datafit.quadratic:
        # A power of two changes no digit, so a coefficient at a bound comes back on it.
        unit = 2.0 ** np.frexp(scales.root_mean_square(y, shares).max())[1]
    return Rowwise(datafit.formula, y / unit, shares[None]), shift, unit


def _centred(
    X: Matrix, shares: np.ndarray, centred: bool
) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """X less a shift, that shift, and the mean squares of the columns.

    X stays where it lies and in its own precision, unless float64 is needed.
    """
    every, X = np.arange(X.shape[1]), X.foreseeing(shares[None], shares[None])
    with np.errstate(all="ignore"):
        shift = (X.origin() if centred else 0.0 * every).astype(X.dtype)
        design = X.subset(every, float) if X.stored <= BLOCK else X
        design = design.less(shift) if shift.any() else design
        squares = design.squares(shares).astype(float)
        unsafe = ~((squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1]))
        is_used = (abs(block).sum() for _, block in design.column_blocks(every[unsafe]))
        is_shifted = X.dtype == float and shift.any() and not X.is_streamed
        if is_shifted or (design.dtype != float and any(is_used)):
            design = design.subset(every, float)
            squares = design.squares(shares)
    if not np.isfinite(squares).all():
        raise ValueError(
            f"X must be finite, but column {np.isfinite(squares).argmin()} holds NaN, "
            "an infinity or a number too large to square"
        )
    return design, shift.astype(float), squares


def _collinear(
    design: Matrix,
    shares: np.ndarray,
    centred: bool,
    scale: np.ndarray,
    rounding: np.ndarray,
    bulk: np.ndarray,
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """`Problem.collinear` and `twins`, unless X is too large to look for them."""
    if design.work > moments.SMALL:
        return None, None
    mean = design.correlate(shares[None])[0] * centred
    spread = np.sqrt(np.maximum(scale**2 - mean**2, 0))
    varied = spread > moments.EXTREME * scale
    scaled = Standardised(design, 0 * scale, varied / scales.or_one(spread))
    close = copies.resemblance(scaled, varied, shares, centred, rounding, bulk)
    return close.collinear, close.twins


def _by_entry(whole: Problem, labels: np.ndarray, free: np.ndarray) -> Problem:
    """The same problem with a column for each coefficient, and a single output."""
    assert whole.squares is not None
    k, offset, bounds = whole.outputs, whole.offset, whole.bounds
    if offset is not None:
        offset = np.broadcast_to(offset, (k, whole.shares.size)).reshape(1, -1)
    squares, free = whole.squares.repeat(k) / k, free.ravel()
    return Problem(
        Stacked(whole.design, k),
        Flattened(whole.datafit, k, whole.start[: k * whole.intercept]),
        Units.of(labels.ravel(), ~free & (squares > 0), free),
        np.tile(whole.shares, k) / k,
        np.zeros(1),
        False,
        whole.ridge / k,
        offset,
        None if bounds is None else bounds.swapaxes(1, 2).reshape(2, 1, -1),
        squares,
        whole.rounding.repeat(k),
        bulk=None if whole.bulk is None else whole.bulk.repeat(k),
    )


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
