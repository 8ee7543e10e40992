"""What a change of support gains, on the loss's quadratic model.

A candidate is scored after projecting out the support: by the slope and curvature that
are left once the other values have adapted. There are K members with P parameters in
all, N candidates with Q, and m outputs that share one Hessian. Members and candidates
are each in order of width.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jsp._fitting.linalg import (
    Blocks,
    block_forms,
    block_roots,
    block_sums,
    block_times,
    floors,
)

_ROUNDING = 1e-15


class Members(NamedTuple):
    """The support's units.

    Attributes:
        values: (P, m).
        inverse: The members' diagonal blocks of the support's inverse Hessian.
        response: (P, Q). That inverse, times the Hessian of members with candidates.
    """

    widths: np.ndarray
    values: np.ndarray
    inverse: Blocks
    response: np.ndarray


class Candidates(NamedTuple):
    """The units that may enter.

    Attributes:
        slope: (Q, m).
        left: The candidates' curvature after projecting out the support.
        floor: (Q,). Any less curvature is rounding.
        bounds: The least and greatest values, as (2, Q, m), or None.
    """

    widths: np.ndarray
    slope: np.ndarray
    left: Blocks
    floor: np.ndarray
    bounds: np.ndarray | None


class Gains(NamedTuple):
    """Swapping member k for candidate c gains `entering[k, c] − leaving[k]`.

    Attributes:
        entering: (K + 1, N). The last row is for adding with no member leaving.
        leaving: (K + 1,). What dropping each member costs, and then 0.
        exactly: If `entering` holds upper bounds, the function of k and c that gives
            the exact value.
    """

    entering: np.ndarray
    leaving: np.ndarray
    exactly: Callable[[int, int], float] | None = None


def additions(candidates: Candidates) -> np.ndarray:
    """What each candidate gains if it is added."""
    if _are_single(candidates):
        return _entering(candidates, candidates.slope.T, _curvature(candidates))
    return block_forms(candidates.left, candidates.floor, _usable_slope(candidates)) / 2


def of(members: Members, candidates: Candidates, swaps: bool = True) -> Gains:
    """The gains of every move. Without `swaps`, only of additions and removals."""
    # A block is singular to rounding if its unit separates the classes.
    diagonal = [np.einsum("uaa->ua", run).ravel() for run in members.inverse]
    floor = floors(np.concatenate(diagonal), _ROUNDING)
    leaving = np.zeros(members.widths.size + 1)
    roots = block_roots(members.inverse, floor)
    values = block_times(roots, members.values)
    leaving[:-1] = block_sums(np.sum(values**2, axis=1), members.widths) / 2
    entering = np.zeros((leaving.size, candidates.widths.size), members.response.dtype)
    if not entering.size:
        return Gains(entering, leaving)
    entering[-1] = additions(candidates)
    if not (swaps and entering[:-1].size):
        return Gains(entering, leaving)
    response = block_times(roots, members.response)
    if _are_single(members) and _are_single(candidates):
        entering[:-1] = _single_swaps(values, response, candidates)
        return Gains(entering, leaving)
    blocks = _BlockSwaps(members.widths, values, response, candidates)
    freed = entering[-1] + leaving[:, None]
    entering[:-1] = freed[:-1] - blocks.least_costs()
    return Gains(entering, leaving, lambda k, c: freed[k, c] - blocks.cost(k, c))


def _are_single(units: Members | Candidates) -> bool:
    return not units.widths.size or units.widths[-1] == 1


def _curvature(candidates: Candidates) -> np.ndarray:
    return np.maximum(candidates.left[0][:, 0, 0], 0) + candidates.floor


def _entering(candidates: Candidates, slopes: Any, curvature: np.ndarray) -> Any:
    """The gain Σ slope² / 2 curvature over the outputs, or less within bounds."""
    terms = []
    for output, slope in enumerate(slopes):
        step = slope / curvature
        if candidates.bounds is not None:
            step = -np.clip(-step, *candidates.bounds[..., output])
            slope = 2 * slope - curvature * step
        terms.append(np.multiply(step, slope, out=step))
    return functools.reduce(np.add, terms) * 0.5


def _single_swaps(
    values: np.ndarray, response: np.ndarray, candidates: Candidates
) -> np.ndarray:
    """The entering gains (g − r b)² / 2(h + r²), where all units are one column.

    g and h are the candidate's slope and curvature, and b and r the dropped member's
    whitened value and response.
    """
    slope, values = (
        a.astype(response.dtype, copy=False) for a in (candidates.slope, values)
    )
    # The floor is lost in float32 unless it is at least that type's least number.
    left = _curvature(candidates) + np.finfo(response.dtype).tiny
    curvature = response * response
    curvature += left.astype(response.dtype, copy=False)
    if candidates.bounds is not None or values.shape[1] == 1:
        pairs = zip(slope.T, values.T, strict=True)
        slopes = (own - response * value[:, None] for own, value in pairs)
        return _entering(candidates, slopes, curvature)
    squares = np.sum(slope**2, axis=1) - 2 * response * (values @ slope.T)
    squares += response**2 * np.sum(values**2, axis=1, keepdims=True)
    return squares / (2 * curvature)


def _usable_slope(candidates: Candidates) -> np.ndarray:
    """The slope from which a gain within the bounds is bounded above.

    The gain is bounded with or without the entries that push against a bound of zero,
    so each unit takes the lower. Without those entries, a factor with every level would
    seem to gain without limit along the direction that repeats the intercept.
    """
    _, slope, left, floor, bounds = candidates
    if bounds is None:
        return slope
    inward = slope * (np.where(slope > 0, *bounds) != 0)
    is_lower = block_forms(left, floor, inward) < block_forms(left, floor, slope)
    return np.where(is_lower.repeat(candidates.widths)[:, None], inward, slope)


class _BlockSwaps:
    """What it costs to drop a member once a candidate has been added.

    In whitened terms, let b be the member's values, a the candidate's slope, and M the
    response of one to the other. The member's values become v = b + M a, and dropping
    them costs vᵀ(I + M Mᵀ)⁻¹v / 2.
    """

    def __init__(
        self,
        widths: np.ndarray,
        values: np.ndarray,
        response: np.ndarray,
        candidates: Candidates,
    ) -> None:
        roots = block_roots(candidates.left, candidates.floor)
        self._slope = block_times(roots, _usable_slope(candidates))
        self._response = block_times(roots, response.T).T
        self._values, self._widths = values, (widths, candidates.widths)

    def least_costs(self) -> np.ndarray:
        """The lower bounds ‖v‖⁴ / 2(‖v‖² + ‖Mᵀv‖²), exact if v is one number."""
        (own, other), response = self._widths, self._response
        squares: Any = 0
        images: Any = 0
        for values, slope in zip(self._values.T, self._slope.T, strict=True):
            moved = values[:, None] + block_sums(response * slope, other, axis=1)
            image = block_sums(response * moved.repeat(other, axis=1), own)
            squares = squares + block_sums(moved**2, own)
            images = images + block_sums(image**2, other, axis=1)
        return squares * (squares / (squares + images + np.finfo(float).tiny)) / 2

    def cost(self, member: int, candidate: int) -> float:
        rows, columns = (
            slice(widths[:at].sum(), widths[: at + 1].sum())
            for widths, at in zip(self._widths, (member, candidate), strict=True)
        )
        response = self._response[rows, columns]
        moved = self._values[rows] + response @ self._slope[columns]
        spread = np.eye(len(response)) + response @ response.T
        return float(np.sum(moved * np.linalg.solve(spread, moved)) / 2)
