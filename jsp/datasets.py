"""The paper's synthetic problems, drawn from a PRNG key.

They work under `jit` and `vmap`. Only n and d fix shapes; the rest may be traced.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jsp import losses
from jsp._tracing import program
from jsp._utils import checks
from jsp._utils.numerics import matmul

__all__ = ["Dataset", "linear", "logistic"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dataset:
    """A problem whose true parameter is known, as a pytree.

    Attributes:
        X: The design, of shape (n, d).
        y: The responses.
        theta_star: The parameter θ* that they were drawn from.
        f_star: The loss at θ*, which is the paper's target f̂.
        family: The function that makes a loss of X and y, such as `losses.squared`.

    Examples:
        >>> import jax, jsp
        >>> data = jsp.datasets.linear(jax.random.key(0), n=20, d=50, s_star=3)
        >>> print(abs(data.loss()(data.theta_star) - data.f_star) < 1e-5)
        True
    """

    X: Array
    y: Array
    theta_star: Array
    f_star: Array
    family: Callable[..., Any] = dataclasses.field(metadata={"static": True})

    def loss(self, **options: Any) -> Any:
        """The loss on this data, for `solve`.

        Args:
            **options: Passed to `family`, such as `ridge`. `f_star` is for none.

        Returns:
            `family(X, y, **options)`.
        """
        return self.family(self.X, self.y, **options)


def linear(
    key: Array,
    n: int,
    d: int,
    s_star: ArrayLike,
    *,
    correlation: ArrayLike = 0.5,
    noise: ArrayLike = 1.0,
) -> Dataset:
    """Sparse linear regression: y = Xθ* + noise · N(0, 1).

    Each row of X is a stationary AR(1) series across the features, x_j = ω x_(j−1) +
    N(0, 1), so its covariance is ω^|i − j| / (1 − ω²). θ* is N(0, 1) on a random
    support.

    Args:
        key: A JAX PRNG key.
        n: The number of samples.
        d: The number of features.
        s_star: The number of non-zeros in θ*. A traced one is clipped to 0..d.
        correlation: ω, in (−1, 1).
        noise: The standard deviation of the noise.

    Returns:
        A `Dataset` whose loss is `losses.squared`.

    Raises:
        ValueError: If a concrete argument is out of range.

    Examples:
        >>> import jax, jsp
        >>> data = jsp.datasets.linear(jax.random.key(0), n=20, d=50, s_star=3)
        >>> print(data.X.shape, (data.theta_star != 0).sum())
        (20, 50) 3
    """
    noise = checks.nonnegative("noise", noise)
    return _linear(key, *_checked(n, d, s_star, correlation), noise)


def logistic(
    key: Array, n: int, d: int, s_star: ArrayLike, *, correlation: ArrayLike = 0.5
) -> Dataset:
    """Sparse logistic regression: y is 1 with probability sigmoid(Xθ*), else 0.

    X and θ* are those of `linear`. The paper's experiment has n = 12776, d = 5000 and
    s_star = 300.

    Args:
        key: A JAX PRNG key.
        n: The number of samples.
        d: The number of features.
        s_star: The number of non-zeros in θ*. A traced one is clipped to 0..d.
        correlation: ω, in (−1, 1), as in `linear`.

    Returns:
        A `Dataset` whose loss is `losses.logistic`.

    Raises:
        ValueError: If a concrete argument is out of range.

    Examples:
        >>> import jax, jsp
        >>> data = jsp.datasets.logistic(jax.random.key(0), n=20, d=50, s_star=3)
        >>> set(data.y.tolist())
        {0.0, 1.0}
    """
    return _logistic(key, *_checked(n, d, s_star, correlation))


def _checked(n: int, d: int, s_star: Any, correlation: Any) -> tuple[Any, ...]:
    n, d = checks.static_count("n", n), checks.static_count("d", d)
    if min(n, d) == 0:
        raise ValueError(f"n and d must be positive, got n = {n} and d = {d}")
    s_star = checks.count("s_star", s_star)
    if not checks.is_traced(s_star) and s_star > d:
        raise ValueError(f"s_star = {s_star} exceeds d = {d}")
    omega = checks.setting(
        "correlation", correlation, lambda omega: abs(omega) < 1, "in (-1, 1)"
    )
    return n, d, s_star, omega


@program(static_argnames=("n", "d"))
def _linear(
    key: Array, n: int, d: int, s_star: Array, omega: Array, noise: Array
) -> Dataset:
    X, theta_star, eta, key = _draw(key, n, d, s_star, omega)
    y = eta + jnp.asarray(noise, eta.dtype) * jax.random.normal(key, (n,))
    return Dataset(X, y, theta_star, jnp.mean((y - eta) ** 2) / 2, losses.squared)


@program(static_argnames=("n", "d"))
def _logistic(key: Array, n: int, d: int, s_star: Array, omega: Array) -> Dataset:
    X, theta_star, eta, key = _draw(key, n, d, s_star, omega)
    y = jax.random.bernoulli(key, jax.nn.sigmoid(eta)).astype(eta.dtype)
    f_star = jnp.mean(jax.nn.softplus((1 - 2 * y) * eta))
    return Dataset(X, y, theta_star, f_star, losses.logistic)


def _draw(
    key: Array, n: int, d: int, s_star: Array, omega: Array
) -> tuple[Array, Array, Array, Array]:
    """X, θ*, Xθ*, and a key for the responses."""
    design_key, support_key, value_key, response_key = jax.random.split(key, 4)
    support = jax.random.permutation(support_key, d) < s_star
    theta_star = jnp.where(support, jax.random.normal(value_key, (d,)), 0)
    omega = jnp.asarray(omega, theta_star.dtype)

    # Drawing feature by feature keeps the generator's scratch space far below X's size.
    def next_feature(previous: Array, j: Array) -> tuple[Array, Array]:
        shock = jax.random.normal(jax.random.fold_in(design_key, j), (n,))
        feature = jnp.where(
            j == 0, shock / jnp.sqrt(1 - omega**2), omega * previous + shock
        )
        return feature, feature

    _, features = lax.scan(next_feature, jnp.zeros(n), jnp.arange(d, dtype=jnp.uint32))
    return features.T, theta_star, matmul(theta_star, features), response_key
