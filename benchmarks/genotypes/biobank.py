"""Algorithm 1 on packed calls that are drawn on the device, with no file."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jsp
from jsp._matrices.coded import PER_WORD, Coded


def seconds(n: int, d: int, s: int, steps: int) -> tuple[float, float, float]:
    """The cold and warm times of that many steps, and the share of the causes found."""

    def column(key: jax.Array) -> jax.Array:
        return jax.random.bits(key, (-(-n // PER_WORD),), jnp.uint32)

    # Random bits are independent calls with a mean of 1, a quarter of them missing.
    draw = jax.jit(lambda keys: lax.map(column, keys, batch_size=100))
    codes, means = draw(jax.random.split(jax.random.key(0), d)), jnp.ones(d)
    X = Coded(
        codes, means, means, jnp.zeros((0, n)), jnp.zeros(0, jnp.int32), True, None
    )
    rng, truth = np.random.default_rng(0), np.zeros(d, np.float32)
    truth[rng.choice(d, s, replace=False)] = rng.choice([-1, 1], s) * np.sqrt(2 / s)
    noise = rng.normal(size=n)
    y = jax.jit(Coded.times_sparse)(X, truth[None])[0] + noise
    loss, times = jsp.losses.squared(X, y), []
    for _ in range(2):
        start = time.perf_counter()
        solution = jsp.solve(
            loss, loss.zeros(), s, noise.var() / 4, max_steps=steps, tol=0, max_s=s
        )
        found = np.count_nonzero(np.asarray(solution.theta) * truth)
        times.append(time.perf_counter() - start)
    return times[0], times[1], found / s
