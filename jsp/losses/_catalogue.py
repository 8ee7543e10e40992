"""The built-in losses that are a mean over the rows, each with its check on y."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsp import _families
from jsp._families.samples import finite
from jsp._matrices import checked_matrix
from jsp._utils import checks
from jsp.losses._callable import Loss
from jsp.losses._inputs import rowwise_loss


def squared(
    X: Any,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Least squares, ℓ = (y − η)² / 2, summed over the outputs if y has several.

    Args:
        X: (n, d): dense, sparse, or sharded.
        y: (n,), or (n, k) for k outputs.
        weights: (n,), non-negative.
        ridge: The strength of the penalty ridge ‖θ‖² / 2.
        intercept: If True, θ is `Affine(coef, intercept)`.

    Returns:
        The weighted mean of ℓ, plus the penalty.

    Raises:
        ValueError: If `y` is not finite, or shapes disagree.

    Examples:
        >>> from jsp.losses import squared
        >>> loss = squared([[1.0, 0.0], [0.0, 2.0]], [1.0, 2.0])
        >>> print(loss(loss.zeros()), loss([1.0, 1.0]))
        1.25 0.0
    """
    X = checked_matrix(X, y=y)
    return rowwise_loss(
        _families.Squared(), X, finite("y", y), weights, ridge, intercept
    )


def logistic(
    X: Any,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Logistic regression, ℓ = log(1 + exp η) − y η.

    Args:
        X: (n, d): dense, sparse, or sharded.
        y: (n,), or (n, k) for k outputs: labels 0 and 1, or probabilities.
        weights: (n,), non-negative.
        ridge: The strength of the penalty ridge ‖θ‖² / 2.
        intercept: If True, θ is `Affine(coef, intercept)`.

    Returns:
        The weighted mean of ℓ, plus the penalty.

    Raises:
        ValueError: If `y` is not between 0 and 1, or shapes disagree.

    Examples:
        >>> from jsp.losses import logistic
        >>> print(f"{logistic([[1.0], [2.0]], [0, 1])([0.0]):.4f}")  # log 2
        0.6931
    """
    X = checked_matrix(X, y=y)
    expected = "labels 0 and 1 (or probabilities between them)"
    family = _families.Logistic()
    y = checks.require("y", _labels(y, expected), family.admits, expected)
    return rowwise_loss(family, X, y, weights, ridge, intercept)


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

    Args:
        X: (n, d): dense, sparse, or sharded.
        y: Labels 0, 1, 2, …, or one row of class probabilities per sample.
        n_classes: Needed if the labels are traced, or if some class has no sample.
        weights: (n,), non-negative.
        ridge: The strength of the penalty ridge ‖θ‖² / 2.
        intercept: If True, θ is `Affine(coef, intercept)`.

    Returns:
        The weighted mean of ℓ, plus the penalty.

    Raises:
        ValueError: If `y` is neither labels nor probabilities, or shapes disagree.

    Examples:
        >>> import numpy as np
        >>> from jsp.losses import multinomial
        >>> multinomial(np.eye(3, 2), [0, 2, 1]).zeros().shape
        (2, 3)
    """
    X = checked_matrix(X, y=y)
    y = _labels(y, "labels 0, 1, 2, …")
    if y.ndim == 2 and y.shape[1] > 1:
        y = checks.require("y", y, _are_probabilities, "rows of probabilities")
        if n_classes not in (None, y.shape[1]):
            raise ValueError(f"n_classes is {n_classes}, but y has shape {y.shape}")
    else:
        y = _one_hot(y[:, 0] if y.ndim == 2 and y.shape[1] else y, n_classes)
    return rowwise_loss(_families.Multinomial(), X, y, weights, ridge, intercept)


def poisson(
    X: Any,
    y: ArrayLike,
    *,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Poisson regression, ℓ = exp η − y η.

    Args:
        X: (n, d): dense, sparse, or sharded.
        y: (n,), or (n, k) for k outputs: non-negative counts.
        offset: The log of each row's exposure, which is added to η.
        weights: (n,), non-negative.
        ridge: The strength of the penalty ridge ‖θ‖² / 2.
        intercept: If True, θ is `Affine(coef, intercept)`.

    Returns:
        The weighted mean of ℓ, plus the penalty.

    Raises:
        ValueError: If a count is negative, or shapes disagree.

    Examples:
        >>> from jsp.losses import poisson
        >>> print(poisson([[1.0], [2.0]], [0, 3])([0.0]))
        1.0
    """
    X = checked_matrix(X, y=y)
    family = _families.Poisson()
    y = checks.require("y", y, family.admits, "non-negative counts")
    return rowwise_loss(family, X, y, weights, ridge, intercept, offset)


def negative_binomial(
    X: Any,
    y: ArrayLike,
    dispersion: ArrayLike,
    *,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Regression for counts of mean μ = exp η and variance μ + a μ².

        ℓ = log(1 + a μ) / a + y log(1 + 1 / (a μ))

    Args:
        X: (n, d): dense, sparse, or sharded.
        y: (n,), or (n, k) for k outputs: non-negative counts.
        dispersion: a, which is positive. `SparsePolyakRegressor` can estimate it.
        offset: The log of each row's exposure, which is added to η.
        weights: (n,), non-negative.
        ridge: The strength of the penalty ridge ‖θ‖² / 2.
        intercept: If True, θ is `Affine(coef, intercept)`.

    Returns:
        The weighted mean of ℓ, plus the penalty.

    Raises:
        ValueError: If a count is negative, `dispersion` is not positive, or shapes
            disagree.

    Examples:
        >>> from jsp.losses import negative_binomial
        >>> print(f"{negative_binomial([[1.0]], [3], 1.0)([0.0]):.4f}")  # 4 log 2
        2.7726
    """
    X = checked_matrix(X, y=y)
    family = _families.NegativeBinomial(checks.positive("dispersion", dispersion))
    y = checks.require("y", y, family.admits, "non-negative counts")
    return rowwise_loss(family, X, y, weights, ridge, intercept, offset)


def tweedie(
    X: Any,
    y: ArrayLike,
    power: ArrayLike = 1.5,
    *,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Regression for amounts that are often 0, of mean μ = exp η and variance ∝ μᵖ.

        ℓ = μ^(2 − p) / (2 − p) + y μ^(1 − p) / (p − 1)

    Args:
        X: (n, d): dense, sparse, or sharded.
        y: (n,), or (n, k) for k outputs: non-negative.
        power: p, strictly between 1 (`poisson`) and 2 (`gamma`).
        offset: The log of each row's exposure, which is added to η.
        weights: (n,), non-negative.
        ridge: The strength of the penalty ridge ‖θ‖² / 2.
        intercept: If True, θ is `Affine(coef, intercept)`.

    Returns:
        The weighted mean of ℓ, plus the penalty.

    Raises:
        ValueError: If `y` is negative, `power` is out of range, or shapes disagree.

    Examples:
        >>> from jsp.losses import tweedie
        >>> print(tweedie([[1.0], [2.0]], [0.0, 3.0])([0.0]))
        5.0
    """
    X = checked_matrix(X, y=y)
    expected = "above 1 (poisson) and below 2 (gamma)"
    power = checks.setting("power", power, lambda p: (p > 1) & (p < 2), expected)
    family = _families.Tweedie(power)
    y = checks.require("y", y, family.admits, "non-negative")
    return rowwise_loss(family, X, y, weights, ridge, intercept, offset)


def gamma(
    X: Any,
    y: ArrayLike,
    *,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Gamma regression with a log link, ℓ = y exp(−η) + η.

    Args:
        X: (n, d): dense, sparse, or sharded.
        y: (n,), or (n, k) for k outputs: positive.
        offset: A known term of each row, which is added to η.
        weights: (n,), non-negative.
        ridge: The strength of the penalty ridge ‖θ‖² / 2.
        intercept: If True, θ is `Affine(coef, intercept)`.

    Returns:
        The weighted mean of ℓ, plus the penalty.

    Raises:
        ValueError: If `y` is not positive, or shapes disagree.

    Examples:
        >>> from jsp.losses import gamma
        >>> print(gamma([[1.0], [2.0]], [1.0, 1.0])([0.0]))
        1.0
    """
    X = checked_matrix(X, y=y)
    family = _families.Gamma()
    y = checks.require("y", y, family.admits, "positive")
    return rowwise_loss(family, X, y, weights, ridge, intercept, offset)


def huber(
    X: Any,
    y: ArrayLike,
    *,
    delta: ArrayLike = 1.0,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Robust regression: with r = |y − η|, ℓ = r² / 2 up to δ, then δ (r − δ / 2).

    Args:
        X: (n, d): dense, sparse, or sharded.
        y: (n,), or (n, k) for k outputs.
        delta: δ, in the units of y.
        weights: (n,), non-negative.
        ridge: The strength of the penalty ridge ‖θ‖² / 2.
        intercept: If True, θ is `Affine(coef, intercept)`.

    Returns:
        The weighted mean of ℓ, plus the penalty.

    Raises:
        ValueError: If `y` is not finite, `delta` is not positive, or shapes disagree.

    Examples:
        >>> from jsp.losses import huber
        >>> print(huber([[1.0]], [10.0])([0.0]))
        9.5
    """
    X = checked_matrix(X, y=y)
    formula = _families.Huber(checks.positive("delta", delta))
    return rowwise_loss(formula, X, finite("y", y), weights, ridge, intercept)


def quantile(
    X: Any,
    y: ArrayLike,
    q: ArrayLike = 0.5,
    *,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
) -> Loss:
    """Quantile regression: with r = y − η, the pinball loss ℓ = max(q r, (q − 1) r).

    Args:
        X: (n, d): dense, sparse, or sharded.
        y: (n,), or (n, k) for k outputs.
        q: The quantile, strictly between 0 and 1. At 0.5, ℓ is |r| / 2.
        weights: (n,), non-negative.
        ridge: The strength of the penalty ridge ‖θ‖² / 2.
        intercept: If True, θ is `Affine(coef, intercept)`.

    Returns:
        The weighted mean of ℓ, plus the penalty.

    Raises:
        ValueError: If `y` is not finite, `q` is out of range, or shapes disagree.

    Examples:
        >>> from jsp.losses import quantile
        >>> print(quantile([[1.0]], [4.0], q=0.75)([0.0]))
        3.0
    """
    X = checked_matrix(X, y=y)
    q = checks.setting("q", q, lambda q: (q > 0) & (q < 1), "above 0 and below 1")
    formula = _families.Quantile(q)
    return rowwise_loss(formula, X, finite("y", y), weights, ridge, intercept)


def _labels(y: Any, expected: str) -> Any:
    labels = checks.auto_sharded("y", checks.as_array(y, "y"))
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
