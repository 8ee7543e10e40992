"""Putting the model's swaps to the true loss, until one is confirmed."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsp._objectives.protocol import Restriction
from jsp._search.compiled import tuning
from jsp._search.compiled.exchange import ExchangePool, Rules
from jsp._search.compiled.fit import Fitted, QuasiNewton


class ChainTrial(NamedTuple):
    """The result of the last chain tried, and the totals over all chains tried.

    Attributes:
        cheapest: The model's least rise in the loss from emptying a slot.
        singular: Whether a chain was refused for making the support singular.
    """

    fitted: Fitted
    moves: Array
    confirmed: Array
    cheapest: Array
    singular: Array
    all_moves: Array
    all_evaluations: Array


_Carry = tuple[ChainTrial, Rules, Array]  # The array counts the refused single swaps.


@dataclasses.dataclass(frozen=True)
class ChainTrials:
    """Fits of chains from one pool.

    Attributes:
        noise_at: The loss's rounding error at some values of the pool's parameters.
        to_beat: A chain is confirmed if its fit ends below this by more than rounding.
        smooth: Whether a fit's curvature can be trusted to say where it will end.
    """

    loss: Restriction
    pool: ExchangePool
    noise_at: Callable[[Array], Array]
    to_beat: Array
    smooth: Array

    def run(self, rules: Rules, most_refusals: int) -> ChainTrial:
        """Try chains until the true loss confirms one.

        A refused chain is shortened, and a refused single swap is banned. If nothing is
        confirmed, the last trial is a fit of the unchanged support.
        """
        banned = rules.banned
        swaps = jnp.arange(banned.size, dtype=jnp.int32).reshape(banned.shape)

        def attempt(carry: _Carry) -> _Carry:
            last, rules, refusals = carry
            chain = self.pool.chain(rules)
            old, new, root = self.pool.fit_inputs(chain)
            fitted, noise = self._fit(old, new, root, rules.noise)
            singular = self.pool.is_singular(root)
            single = chain.moves == 1
            trial = ChainTrial(
                fitted._replace(kinked=fitted.kinked | last.fitted.kinked),
                chain.moves,
                (fitted.value < self.to_beat - noise) & ~singular,
                chain.cheapest,
                last.singular | (singular & single),
                last.all_moves + chain.moves + 1,
                last.all_evaluations + fitted.evaluations,
            )
            refusals += single.astype(jnp.int32)
            shorter = jnp.maximum(chain.moves // tuning.BACKTRACKING, 1)
            rules = rules._replace(
                most=jnp.where(refusals < most_refusals, shorter, 0),
                banned=rules.banned | (single & (swaps == chain.first)),
            )
            return trial, rules, refusals

        no, zero = jnp.bool(False), jnp.int32(0)
        nothing = Fitted(self.pool.point.z.T, self.to_beat, no, no, zero)
        blank = ChainTrial(nothing, zero + 1, no, rules.noise, no, zero, zero)
        return lax.while_loop(
            lambda carry: ~carry[0].confirmed & (carry[0].moves > 0),
            attempt,
            (blank, rules, zero),
        )[0]

    def _fit(
        self, old: Array, new: Array, root: Array, noise: Array
    ) -> tuple[Fitted, Array]:
        """The fit, whose z is (outputs, parameters), and its loss's rounding error."""
        curvature, bounds = self.pool.curvature, self.pool.point.bounds
        rows = bounds and (bounds[0].T, bounds[1].T)

        def value_and_grad(z: Array) -> tuple[Array, Array]:
            value, gradient = self.loss.value_and_grad(z.T.ravel())
            return value, curvature.table(gradient).T

        if not curvature.objective.quadratic:
            to_beat = jnp.where(self.smooth, self.to_beat - noise, jnp.nan)
            fit = QuasiNewton(value_and_grad, noise, rows, to_beat=to_beat)
            return fit.minimise(old.T, root, guess=new.T), noise
        # Larger values round more coarsely, which must not pass for a gain.
        new = new if bounds is None else jnp.clip(new, *bounds)
        noise = jnp.maximum(noise, self.noise_at(new))
        fit = QuasiNewton(value_and_grad, noise, rows, quadratic=True)
        return fit.minimise(new.T, root), noise
