"""The built-in losses, each with the check on its responses."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsp._base import checks
from jsp.losses import _families
from jsp.losses._loss import Loss, build, finite


def squared(
    X: Any,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Least squares, ℓ = (y − η)² / 2, summed over the outputs if y has several.

    >>> loss = squared([[1.0, 0.0], [0.0, 2.0]], [1.0, 2.0])
    >>> print(loss(loss.zeros()), loss([1.0, 1.0]))
    1.25 0.0
    """
    return build(_families.Squared(), X, finite("y", y), weights, ridge, intercept)


def logistic(
    X: Any,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Logistic regression, ℓ = log(1 + exp η) − y η, for labels 0 and 1."""
    expected = "labels 0 and 1 (or probabilities between them)"
    y = checks.require(
        "y", _labels(y, expected), lambda y: (y >= 0) & (y <= 1), expected
    )
    return build(_families.Logistic(), X, y, weights, ridge, intercept)


def multinomial(
    X: Any,
    y: ArrayLike,
    *,
    n_classes: int | None = None,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Softmax regression, ℓ = log Σₖ exp ηₖ − η_y, with θ of shape (d, classes).

    `y` holds labels 0, 1, 2, …, or one row of class probabilities per sample.
    `n_classes` is needed if the labels are traced, or if some class has no sample.
    """
    y = _labels(y, "labels 0, 1, 2, …")
    if y.ndim == 2 and y.shape[1] > 1:
        y = checks.require("y", y, _are_probabilities, "rows of probabilities")
        if n_classes not in (None, y.shape[1]):
            raise ValueError(f"n_classes is {n_classes}, but y has shape {y.shape}")
    else:
        y = _one_hot(y[:, 0] if y.ndim == 2 and y.shape[1] else y, n_classes)
    return build(_families.Multinomial(), X, y, weights, ridge, intercept)


def poisson(
    X: Any,
    y: ArrayLike,
    *,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Poisson regression, ℓ = exp η − y η. `offset`, a log exposure, is added to η."""
    y = checks.require("y", y, lambda y: (y >= 0) & (y < np.inf), "non-negative counts")
    return build(_families.Poisson(), X, y, weights, ridge, intercept, offset)


def gamma(
    X: Any,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Gamma regression with a log link, ℓ = y exp(−η) + η, for y > 0."""
    y = checks.require("y", y, lambda y: (y > 0) & (y < np.inf), "positive")
    return build(_families.Gamma(), X, y, weights, ridge, intercept)


def huber(
    X: Any,
    y: ArrayLike,
    *,
    delta: ArrayLike = 1.0,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Robust regression: ℓ = r² / 2 for r = |y − η| up to `delta`, linear beyond."""
    family = _families.Huber(jnp.asarray(checks.positive("delta", delta)))
    return build(family, X, finite("y", y), weights, ridge, intercept)


def glm(
    X: Any,
    y: ArrayLike,
    psi: Callable[[Array], Array],
    *,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Any canonical GLM, ℓ = ψ(η) − y η, from its cumulant function of one scalar.

    The loss is finite wherever `psi` is.

    >>> loss = glm([[1.0]], [0.0], jnp.exp)
    >>> print(loss([0.0]))
    1.0
    """
    scalar = jax.ShapeDtypeStruct((), np.float32)
    if not callable(psi) or getattr(jax.eval_shape(psi, scalar), "shape", None) != ():
        raise TypeError(f"psi must map a scalar to a scalar, got {psi!r}")
    family = _families.Cumulant(psi)
    return build(family, X, finite("y", y), weights, ridge, intercept, offset)


def _labels(y: Any, expected: str) -> Any:
    labels = checks.auto_sharded("y", checks.as_array(y))
    if not checks.is_real(labels.dtype):
        raise TypeError(f"y must be {expected}, got dtype {labels.dtype}")
    return labels


def _are_probabilities(y: Any) -> Any:
    return (y >= 0) & (abs(y.sum(axis=1, keepdims=True) - 1) < 1e-4)


def _one_hot(labels: Any, n_classes: int | None) -> Array:
    if n_classes is not None:
        classes = checks.static_count("n_classes", n_classes)
    elif checks.is_traced(labels):
        raise ValueError("n_classes must be given when y is traced")
    else:
        classes = len(
            np.unique(labels) if isinstance(labels, np.ndarray) else jnp.unique(labels)
        )
    if classes < 2:
        raise ValueError(f"y must have at least 2 classes, got {classes}")
    labels = checks.require(
        "y",
        labels,
        lambda y: (y >= 0) & (y < classes) & (y == y.round()),
        f"labels 0 to {classes - 1} (pass n_classes if a class has no sample)",
    )
    # A bad traced label is NaN by now, which this arithmetic carries into the loss.
    distance = abs(labels[..., None] - np.arange(classes, dtype=labels.dtype)[None])
    return (1 - distance).clip(0, 1)
