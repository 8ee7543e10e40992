"""Putting the model's swaps to the true loss, until one is confirmed."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsp._objectives.protocol import Restriction
from jsp._solvers.subset import fit
from jsp._solvers.subset.exchange import Pool

_SHORTER = 4  # A refused chain is tried again, this many times shorter.


class Trial(NamedTuple):
    fitted: fit.Fitted
    moves: Array
    confirmed: Array


@dataclasses.dataclass(frozen=True)
class Trials:
    """Fits of chains from one pool. One is confirmed if it ends below `to_beat`.

    Attributes:
        smooth: Whether a fit's curvature can be trusted to say where it will end.
    """

    loss: Restriction
    pool: Pool
    noise: Array
    to_beat: Array
    smooth: Array

    def run(
        self, s: Array, most: Array, banned: Array, optimism: Array, refusals: int
    ) -> Trial:
        """A refused chain is shortened, and a refused single swap is banned.

        If nothing is confirmed, the last trial is a fit of the unchanged support.
        """
        swaps = jnp.arange(banned.size, dtype=jnp.int32).reshape(banned.shape)

        def attempt(carry: tuple) -> tuple:
            last, most, banned, refused = carry
            chain = self.pool.chain(s, most, banned, self.noise, optimism)
            fitted = self._fit(*self.pool.fitted(chain))
            fitted = fitted._replace(kinked=fitted.kinked | last.fitted.kinked)
            singular = self.pool.is_singular(chain)
            trial = Trial(
                fitted, chain.moves, (fitted.value < self.to_beat) & ~singular
            )
            single = chain.moves == 1
            refused += single.astype(jnp.int32)
            most = jnp.where(
                refused < refusals, jnp.maximum(chain.moves // _SHORTER, 1), 0
            )
            return trial, most, banned | (single & (swaps == chain.first)), refused

        no = jnp.bool(False)
        blank = Trial(fit.Fitted(self.pool.z.T, self.to_beat, no, no), jnp.int32(1), no)
        return lax.while_loop(
            lambda carry: ~carry[0].confirmed & (carry[0].moves > 0),
            attempt,
            (blank, most, banned, jnp.int32(0)),
        )[0]

    def _fit(self, old: Array, new: Array, inverse: Array) -> fit.Fitted:
        """The fit wants a row for each output, where the pool has a column."""
        pool = self.pool
        quadratic = pool.curvature.objective.quadratic

        def value_and_grad(rows: Array) -> tuple[Array, Array]:
            value, gradient = self.loss.value_and_grad(rows.T.ravel())
            return value, pool.curvature.table(gradient).T

        return fit.minimise(
            value_and_grad,
            (new if quadratic else old).T,
            inverse,
            pool.bounds and (pool.bounds[0].T, pool.bounds[1].T),
            noise=self.noise,
            guess=None if quadratic else new.T,
            to_beat=None
            if quadratic
            else jnp.where(self.smooth, self.to_beat, jnp.nan),
            quadratic=quadratic,
        )
