"""The diagonal of a Hessian that is known only through its products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsp._objectives.dependence import Form
from jsp._utils import draws
from jsp._utils.numerics import divide, norm

_HessianProduct = Callable[[Array], Array]

_PROBES = 8  # A mean of the squares of this many probes is off by about a half.
_SWEEPS = 8  # Each sweep halves the error in the scales' logarithms.
# The scales' logarithms keep this variance, which is Var(log(χ²₈ / 8)) / 3.
_NOISE = 0.1
_LARGEST_NOISE = 3 * _NOISE**0.5
_MOST_OUTPUTS = 32  # The exact diagonal holds one probe for each output at once.


def diagonal(product: _HessianProduct, like: Array, form: Form) -> Array:
    """The Hessian's diagonal: exact where `form` allows, else Hutchinson's estimate.

    The estimate is unbiased, but fit only to be summed over many entries.
    """
    if form.by_entry:
        return product(jnp.ones_like(like))
    if form.by_column and len(like) <= _MOST_OUTPUTS:
        rows = jnp.eye(len(like), dtype=like.dtype)[:, :, None]
        probes = jnp.broadcast_to(rows, (len(like), *like.shape))
        return jnp.sum(probes * jax.vmap(product)(probes), axis=0)
    probes = _signs(0, like)
    return jnp.maximum(jnp.mean(probes * jax.vmap(product)(probes), axis=0), 0)


def scales(product: _HessianProduct, like: Array) -> Array:
    """An estimate of the diagonal that gets the size of every entry right.

    The estimate is the D for which D^(−1/2) H D^(−1/2) has rows of equal norm and a
    mean diagonal of 1 (Bradley and Murray's matrix-free equilibration). Hutchinson's
    estimate of a small entry would be lost among the large entries.
    """

    def sweep(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse_root = divide(jnp.sqrt(carry[0]), carry[0])[None]
        probes = _signs(turn, like)
        images = inverse_root * jax.vmap(product)(inverse_root * probes)
        norms = norm(images.T) / _PROBES**0.5
        typical = jnp.exp(_mean(_log(norms), norms > 0))
        trace = _mean(jnp.mean(probes * images, axis=0), norms > 0)
        return carry[0] * norms, jnp.abs(trace) / typical

    start = jnp.ones_like(like), jnp.ones((), like.dtype)
    estimate, level = lax.fori_loop(0, _SWEEPS, sweep, start)
    # Differences no larger than the noise would rank equal columns at random.
    logs = _log(estimate)
    live = estimate > 0
    centre = _mean(logs, live)
    shrinkage = jnp.minimum(_NOISE / _mean((logs - centre) ** 2, live), 1)
    noise = jnp.clip(shrinkage * (logs - centre), -_LARGEST_NOISE, _LARGEST_NOISE)
    # An entry far beyond the noise really differs, and shrinking would only bias it.
    noise = jnp.where(jnp.abs(logs - centre) < 3 * _LARGEST_NOISE, noise, 0)
    return jnp.where(live, level * jnp.exp(logs - noise), 0)


def _log(values: Array) -> Array:
    return jnp.log(jnp.where(values > 0, values, 1))


def _mean(values: Array, among: Array) -> Array:
    count = jnp.maximum(among.sum(dtype=values.dtype), 1)
    return jnp.sum(jnp.where(among, values, 0)) / count


def _signs(stream: Array | int, like: Array) -> Array:
    """Random arrays of ±1 shaped like `like`."""
    heads = draws.uniform(0, stream, _PROBES * like.size) > 0.5
    one = jnp.ones((), like.dtype)
    return jnp.where(heads, one, -one).reshape(_PROBES, *like.shape)
