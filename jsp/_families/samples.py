"""Checks on what a family is given: values for each row, labels and its own option."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from jsp._families.arrays import Values, namespace
from jsp._utils import checks

RAREST = 1e-10  # This stands in for a mean of zero, whose logarithm is not finite.


def finite(name: str, value: Any) -> Values:
    return checks.require(name, value, lambda v: abs(v) < np.inf, "finite")


def checked_weights(weights: Any, shape: tuple[int, ...]) -> Values:
    """A weight for each sample, in float64 if the weights are in NumPy."""
    if weights is None:
        return np.ones(shape[0])
    weights = checks.require(
        "weights", weights, lambda w: (w >= 0) & (w < np.inf), "finite and non-negative"
    )
    weights = column("weights", weights, shape)
    largest = weights.max()
    if not checks.is_traced(largest) and largest == 0:
        raise ValueError("weights must not all be zero")
    if namespace(weights) is np:
        return weights.astype(float)
    return weights.astype(jnp.promote_types(weights.dtype, np.float32))


def shares_of(weights: Values) -> Values:
    return weights / weights.sum()


def column(name: str, array: Values, shape: tuple[int, ...]) -> Values:
    """`array` as a vector with one entry for each sample."""
    return per_sample(name, array, shape, columns=1)[:, 0]


def per_sample(
    name: str, array: Values, shape: tuple[int, ...], columns: int | None = None
) -> Values:
    """`array` as (samples, columns); one column fits any number of outputs."""
    table = array[:, None] if array.ndim == 1 else array
    if (
        table.ndim != 2
        or table.shape[0] != shape[0]
        or table.shape[1] not in (1, columns or max(table.shape[1], 1))
    ):
        whole = f"X of shape {shape}" if len(shape) == 2 else f"{shape[0]} samples"
        raise ValueError(
            f"{name} has shape {array.shape}, which does not fit {whole}: it needs one "
            "row per sample"
        )
    return table


def number(name: str, value: Any, above: float, below: float, hint: str = "") -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and above < value < below):
        raise ValueError(
            f"{name} must lie strictly between {above} and {below}{hint}, got {value!r}"
        )
    return float(value)


def one_class(codes: np.ndarray, classes: Any) -> str | None:
    """A complaint that names the only class, or None if there are several."""
    if codes.min() < codes.max():
        return None
    only = int(codes[0])
    return f"holds only the class {only if classes is None else classes[only]!r}"
