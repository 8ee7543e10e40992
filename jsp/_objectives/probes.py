"""The diagonal of a Hessian that is known only through its products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsp._objectives.dependence import Form
from jsp._utils import draws
from jsp._utils.numerics import divide, norm

Product = Callable[[Array], Array]

_PROBES = 8  # At a time. A mean of this many squares is off by about a half.
_SWEEPS = 8  # Each halves the error in the scales' logarithms.
# The variance that is left in those logarithms: a third of that of log χ²₈ / 8.
_NOISE = 0.1
_LARGEST_NOISE = 3 * _NOISE**0.5
_MOST_OUTPUTS = 32  # Whose exact probes are held at once.


def diagonal(product: Product, like: Array, form: Form) -> Array:
    """Exact where `form` allows, and else Hutchinson's estimate.

    That is unbiased, and fit only to be summed over many entries.
    """
    if form.by_entry:
        return product(jnp.ones_like(like))
    if form.by_column and len(like) <= _MOST_OUTPUTS:
        rows = jnp.eye(len(like), dtype=like.dtype)[:, :, None]
        probes = jnp.broadcast_to(rows, (len(like), *like.shape))
        return jnp.sum(probes * jax.vmap(product)(probes), axis=0)
    probes = _signs(0, like)
    return jnp.maximum(jnp.mean(probes * jax.vmap(product)(probes), axis=0), 0)


def scales(product: Product, like: Array) -> Array:
    """An estimate whose every entry is of the right size, however much they differ.

    It finds the D for which the rows of D^(−1/2) H D^(−1/2) have equal norms (Bradley
    and Murray's matrix-free equilibration), and gives that matrix a mean diagonal of 1.
    Hutchinson's estimate of a small entry would be lost among the large ones.
    """

    def sweep(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse_root, probes = (
            divide(jnp.sqrt(carry[0]), carry[0])[None],
            _signs(turn, like),
        )
        images = inverse_root * jax.vmap(product)(inverse_root * probes)
        norms = norm(images.T) / _PROBES**0.5
        typical = jnp.exp(_mean(_log(norms), norms > 0))
        trace = _mean(jnp.mean(probes * images, axis=0), norms > 0)
        return carry[0] * norms, jnp.abs(trace) / typical

    start = jnp.ones_like(like), jnp.ones((), like.dtype)
    estimate, level = lax.fori_loop(0, _SWEEPS, sweep, start)
    # Differences no larger than the noise would rank equal columns at random.
    logs, live = _log(estimate), estimate > 0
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
