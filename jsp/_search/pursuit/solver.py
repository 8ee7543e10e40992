"""Subspace pursuit with a step that adapts how many units it exchanges.

A step admits the first k units that a thresholded gradient step would bring in, fits,
thresholds back to s, and fits again. It is kept if the loss fell. The next k is a
multiple of the number of newcomers that stayed, or half this k if none did. After k = 1
has failed, the support is fitted to full precision, and the run ends if that gains
nothing.

Entries are compared in units of the root of the Hessian's diagonal, so the scales of
the parameters do not matter.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsp._objectives.differentiated import Differentiated
from jsp._objectives.protocol import Objective
from jsp._polyak import loop, selection, start
from jsp._polyak.loop import Record
from jsp._polyak.method import Method
from jsp._polyak.solution import History
from jsp._polyak.start import Evaluated
from jsp._polyak.thresholds import hard_threshold
from jsp._search.compiled.phases import DONE, EXACT, QUICK
from jsp._search.compiled.state import SearchState
from jsp._search.pursuit.fit import ConjugateGradients, FitTolerance
from jsp._utils import lanes, numerics
from jsp._utils.trees import select
from jsp.structures._layout import Layout
from jsp.structures._units import Blocks, Labelled

# After a gain, this many units are admitted for each newcomer that stayed. On
# correlated columns, wide exchanges find what narrow ones miss.
_WIDENING = 8
# While the support moves, a fit stops at an iteration that adds less than this share to
# the step's gain.
_ROUGH_FIT = 0.01
# The final fit stops at a gain of this share of the loss's rounding error.
_FINE_FIT = 1e-3


@dataclasses.dataclass(frozen=True)
class Pursuit:
    """Subspace pursuit on a `SearchState`, so that either solver can resume a refit.

    Its `restart` holds k, or 0 before the first step. Its phase is QUICK while units
    are exchanged, EXACT for the final fit, and then DONE.
    """

    objective: Objective
    method: Method
    f_hat: Array | None

    def init(self, x: Array, s: Array) -> SearchState:
        admit = functools.partial(self.method.admit, s=s)
        x, loss, gradient = start.first_point(
            self.objective, self.method.layout, admit, x, self.f_hat
        )
        state = SearchState.at(x, loss, gradient, self._diagonal(x), jnp.bool(False))
        return self.grow(state, s)

    def grow(self, state: SearchState, s: Array) -> SearchState:
        zero = jnp.int32(0)
        state = state._replace(phase=jnp.int32(QUICK), restart=zero, steps=zero)
        return self._with_status(state)

    def resume(self, state: SearchState, s: Array) -> SearchState:
        """A finished run goes on if s leaves it room."""
        layout = self.method.layout
        has_room = _count(_used(layout, state.x)) < layout.limits(s).sum()
        reopened = state._replace(phase=jnp.int32(QUICK), restart=jnp.int32(0))
        reopens = (state.phase == DONE) & has_room
        return self._with_status(select(reopens, reopened, state))

    def cursor(self, state: SearchState) -> None:
        return None

    def block(
        self, state: SearchState, cursor: Any, s: Array, most: Array, record: Record
    ) -> tuple[SearchState, Any, History | None]:
        after = self._step(state, s)
        return loop.single((state, cursor), (after, cursor), most, record)

    def _step(self, state: SearchState, s: Array) -> SearchState:
        layout, final = self.method.layout, state.phase == EXACT
        most = layout.limits(s).sum(dtype=jnp.int32)
        k = jnp.where(state.restart > 0, jnp.minimum(state.restart, most), most)
        diagonal = self._scales(state)
        used = _used(layout, state.x)
        order = _entry_order(layout, state, jnp.sqrt(diagonal), s)
        newcomers = selection.largest(order, jnp.where(final, 0, k))
        tolerance = self._tolerance(state, diagonal, final)

        def fit(
            stage: Array, carry: tuple[Evaluated, Array]
        ) -> tuple[Evaluated, Array]:
            """Fit these units, and then name the s of them that are to stay."""
            point, units = carry
            active = entries_of(layout, units, point.x.size)
            cg = ConjugateGradients(self.objective, layout, active, diagonal, tolerance)
            is_new = (stage == 0) | (_used(layout, point.x) & ~units).any()
            x = jnp.where(active, point.x, 0)
            point = lanes.when(is_new, lambda: cg.run(x), point)
            return point, units & _strongest(layout, point, active, diagonal, s)

        old = Evaluated(state.x, state.loss, state.gradient)
        new, _ = lax.fori_loop(0, 2, fit, (old, used | newcomers))

        improved = new.loss < state.loss - tolerance.noise
        stayed = jnp.where(improved, _count(_used(layout, new.x) & newcomers), 0)
        fails_at_one = (stayed == 0) & ((k <= 1) | ~newcomers.any())
        k = jnp.where(stayed > 0, _WIDENING * stayed, jnp.maximum(k // 2, 1))
        phase = jnp.where(
            final,
            jnp.where(improved, QUICK, DONE),
            jnp.where(fails_at_one, EXACT, QUICK),
        )
        # The final fit is led by gradients, which are more precise than the loss.
        keeps = improved | (final & (new.loss <= state.loss + tolerance.noise))
        x, loss, gradient = select(keeps, new, old)
        state = state._replace(
            x=x,
            loss=jnp.minimum(loss, state.loss),
            gradient=gradient,
            phase=phase.astype(jnp.int32),
            restart=k,
            steps=state.steps + 1,
        )
        return self._with_status(state)

    def _diagonal(self, x: Array) -> Array:
        diagonal = self.objective.hessian_diagonal(x)
        return jnp.ones_like(x) if diagonal is None else diagonal

    def _scales(self, state: SearchState) -> Array:
        """The Hessian's diagonal, with a typical value wherever it shows no scale."""
        objective, diagonal = self.objective, state.diagonal
        if objective.cheap_diagonal and not objective.quadratic:
            diagonal = self._diagonal(state.x)
        diagonal = jnp.abs(diagonal)
        known = (diagonal >= jnp.finfo(diagonal.dtype).tiny) & (diagonal < jnp.inf)
        logs = jnp.log(jnp.where(known, diagonal, 1))
        typical = jnp.exp(logs.sum() / jnp.maximum(known.sum(dtype=logs.dtype), 1))
        if isinstance(objective, Differentiated):
            # A parameter that an operator cannot see has a curvature of pure rounding.
            # Taken for its scale, that would send it to a huge value.
            known &= diagonal > jnp.finfo(diagonal.dtype).eps * typical
        return jnp.where(known, diagonal, typical)

    def _tolerance(
        self, state: SearchState, diagonal: Array, final: Array
    ) -> FitTolerance:
        """When this step's fits may stop.

        The loss's rounding error includes that of the terms that cancel in it. The fall
        so far is counted too, which ends the decay of a loss with no minimum.
        """
        loss, eps = jnp.abs(state.loss), jnp.finfo(state.loss.dtype).eps
        terms = jnp.sum(diagonal * state.x * state.x) / 2
        least = eps * eps * (terms + (state.first_loss - state.loss))
        noise = eps * (2 * loss + jnp.sqrt(loss) * jnp.sqrt(terms) / 4) + least
        floor = jnp.where(final, _FINE_FIT, _ROUGH_FIT) * noise + least
        share = jnp.where(final, 0, _ROUGH_FIT).astype(loss.dtype)
        return FitTolerance(state.loss, share, floor, noise)

    def _with_status(self, state: SearchState) -> SearchState:
        largest = numerics.largest_magnitudes(state.gradient, state.x)
        finite = jnp.isfinite(jnp.stack([state.loss, *largest])).all()
        status = loop.status_of(finite, state.loss, self.f_hat, state.phase == DONE)
        return state._replace(status=status)


def entries_of(layout: Layout, units: Array, size: int) -> Array:
    """A mask over the flat vector: the entries of these units, and the free ones."""
    assert isinstance(layout.units, Blocks | Labelled)
    head = layout.units.to_entries(units)
    if layout.free is not None:
        head |= layout.free
    return jnp.pad(head, (0, size - layout.head), constant_values=True)


def _used(layout: Layout, x: Array) -> Array:
    return layout.magnitudes(x) != 0


def _count(mask: Array) -> Array:
    return mask.sum(dtype=jnp.int32)


def _entry_order(layout: Layout, state: SearchState, scale: Array, s: Array) -> Array:
    """A score for each unit outside the support. The highest enters first.

    A unit enters when its step outgrows the weakest member of its budget.
    """
    sizes = layout.magnitudes(scale * state.x)
    slopes = layout.magnitudes(layout.movable(state.gradient, state.x) / scale)
    slopes = jnp.where(sizes == 0, slopes, 0)
    if (budget_of := layout.budget_of) is None:
        return slopes
    limits = layout.limits(s)
    is_member = (sizes != 0).astype(jnp.int32)
    members = jax.ops.segment_sum(is_member, budget_of, limits.size)
    sizes = jnp.where(sizes == 0, jnp.inf, sizes)
    weakest = jax.ops.segment_min(sizes, budget_of, limits.size)
    # A budget with room admits at once. Its steepest unit goes first.
    nothing = jnp.finfo(slopes.dtype).eps * slopes.max()
    to_outgrow = jnp.where(members < limits, nothing, weakest)
    return numerics.divide(slopes, to_outgrow[budget_of])


def _strongest(
    layout: Layout, point: Evaluated, active: Array, diagonal: Array, s: Array
) -> Array:
    """The units that a thresholded step on the active entries keeps."""
    scale = jnp.sqrt(diagonal)
    stepped = jnp.where(active, scale * point.x - point.gradient / scale, 0)
    if (bounds := layout.bounds(point.x)) is not None:
        lower, upper = ((scale * bound)[: layout.head] for bound in bounds)
        layout = dataclasses.replace(layout, box=(lower, upper))
    return _used(layout, layout.threshold(hard_threshold, stepped, s))
