"""Losses from the user's own formula of the linear predictor."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsp._families import samples
from jsp._matrices import checked_matrix, dtype_for
from jsp._utils import checks, snapshots
from jsp._utils.trees import PyTree, as_floats, lists_to_arrays
from jsp.losses import _inputs
from jsp.losses._callable import Loss
from jsp.losses._device import stored
from jsp.losses._user_formula import UserFormula


def custom(
    X: Any,
    formula: Callable[..., Array],
    *data: Any,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
    free: PyTree = None,
    outputs: int | None = None,
) -> Loss:
    """Your own loss on the predictor η = Xθ, solved as fast as a built-in one.

    With ℓ = formula(η, *data), the loss is Σᵢ wᵢ ℓᵢ / Σᵢ wᵢ + ridge ‖θ‖² / 2. Where
    the formula returns one number, that number stands in place of the mean.

    Args:
        X: (n, d): dense, sparse, or sharded.
        formula: A JAX function of η and `data`. η has shape (n,), or (n, k) for k
            outputs. It returns each row's loss, each entry's (summed over a row), or
            one number if rows are coupled. Each solve traces it afresh.
        *data: Arrays, numbers or pytrees of them, of any shapes. They are copied.
        weights: (n,), non-negative. The formula must then return each row's loss.
        ridge: The penalty's strength, non-negative.
        intercept: If True, θ is `Affine(coef, intercept)`.
        free: The start of further parameters, such as a scale: a number, an array or
            a pytree. They are fitted, but never thresholded or penalised, and the
            formula gets them as its keyword `free`. θ is then `Affine(coef, free)`,
            or with an intercept `Affine(coef, (intercept, free))`.
        outputs: k, to give the formula a table η of shape (n, k). By default k is that
            of `theta0`. For `zeros()` it is 1 if the formula takes a vector, and else
            the number of columns, or of classes, in the first of `data`.

    Returns:
        The loss, to call or to pass to `solve`.

    Raises:
        TypeError: If `formula` is not a function, or `data` holds other than numbers.
        ValueError: If the formula's result has another shape, or the shapes of the
            other arguments disagree.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jsp.losses import custom
        >>> log_cosh = lambda eta, y: jnp.logaddexp(eta - y, y - eta) - jnp.log(2.0)
        >>> loss = custom([[1.0, 0.0], [0.0, 2.0]], log_cosh, [1.0, 2.0])
        >>> print(loss([1.0, 1.0]))
        0.0
    """
    if not callable(formula):
        raise TypeError(f"formula must be a function of eta, got {formula!r}")
    X = checked_matrix(X)
    dtype = dtype_for(X)
    shares = None
    if weights is not None:
        shares = samples.shares_of(_inputs.checked_weights(weights, X.shape))
    free = None if free is None else as_floats("free", free)
    shares, free = stored((shares, free), dtype)
    data = jax.tree.map(_stored_data, lists_to_arrays(data))
    datafit = UserFormula(data, shares, free, formula, False, outputs is None)
    tails = list(_likely_tails(data)) if outputs is None else [_tail(outputs)]
    datafit, outputs = _first_that_traces(datafit, tails, X.shape[0], dtype)
    return _inputs.linear_loss(X, datafit, outputs, ridge, intercept)


def _stored_data(leaf: Any) -> Any:
    if type(leaf) in (float, int):  # A Python number widens no dtype.
        return leaf
    array = checks.auto_sharded("data", checks.as_array(leaf, "data"))
    if not (checks.is_real(array.dtype) or array.dtype.kind == "c"):
        raise TypeError(f"data must hold numbers, got dtype {array.dtype}")
    if isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.min() < limits.min or array.max() > limits.max:
            raise ValueError(
                f"data holds integers beyond {limits.dtype}: pass floats or ranks"
            )
    return snapshots.snapshot(array, name="data")


def _tail(outputs: Any) -> tuple[int, ...]:
    if (count := checks.static_count("outputs", outputs)) < 1:
        raise ValueError(f"outputs must be at least 1, got {count}")
    return (count,)


def _likely_tails(data: tuple[Any, ...]) -> Iterator[tuple[int, ...]]:
    """The shapes that a row of η may have, the likeliest first."""
    first: Any = next(iter(jax.tree.leaves(data)), 0.0)
    if np.shape(first)[1:] == (1,):  # A column and a vector would broadcast to n × n.
        yield (1,)
    yield ()
    if np.ndim(first) == 2 and first.shape[1] > 1:
        yield first.shape[1:]
    elif np.ndim(first) == 1 and first.dtype.kind in "iu" and first.size:
        labels = checks.as_array(first, "data")
        if isinstance(labels, np.ndarray) and 0 < labels.max() < labels.size:
            yield (int(labels.max()) + 1,)


def _first_that_traces(
    datafit: UserFormula, tails: list[tuple[int, ...]], samples: int, dtype: np.dtype
) -> tuple[UserFormula, int]:
    errors = []
    for tail in tails:
        try:
            datafit.check(jax.ShapeDtypeStruct((samples, *tail), dtype))
        except (TypeError, ValueError, IndexError) as error:
            errors.append(error)
        else:
            return dataclasses.replace(datafit, as_table=bool(tail)), math.prod(tail)
    hint = "; for several outputs, give outputs=" * (datafit.guessed and not tails[0])
    errors[0].add_note(f"The formula got eta of shape {(samples, *tails[0])}{hint}")
    raise errors[0]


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
    """Any canonical GLM, ℓ = ψ(η) − y η, from its cumulant function.

    Args:
        X: (n, d): dense, sparse, or sharded.
        y: (n,), or (n, k) for k outputs.
        psi: ψ, a JAX function of one scalar. The loss is finite wherever ψ is.
        offset: Added to η, with one row for each sample.
        weights: (n,), non-negative.
        ridge: The strength of the penalty ridge ‖θ‖² / 2.
        intercept: If True, θ is `Affine(coef, intercept)`.

    Returns:
        The weighted mean of ℓ, plus the penalty.

    Raises:
        TypeError: If `psi` does not map a scalar to a scalar.
        ValueError: If `y` is not finite, or shapes disagree.

    Examples:
        >>> import jax
        >>> from jsp.losses import glm
        >>> loss = glm([[1.0]], [0.0], jax.lax.exp)
        >>> print(loss([0.0]))
        1.0
    """
    scalar = jax.ShapeDtypeStruct((), np.float32)
    if not callable(psi) or getattr(jax.eval_shape(psi, scalar), "shape", None) != ():
        raise TypeError(f"psi must map a scalar to a scalar, got {psi!r}")
    X = checked_matrix(X, y=y)
    y = samples.per_sample("y", _inputs.finite("y", y), X.shape)
    shares = samples.shares_of(_inputs.checked_weights(weights, X.shape))
    datafit = UserFormula((y,), shares, None, _Canonical(psi), True, False)
    datafit = stored(datafit, dtype_for(X))
    return _inputs.linear_loss(X, datafit, y.shape[1], ridge, intercept, offset)


@dataclasses.dataclass(frozen=True)
class _Canonical:
    psi: Callable[[Array], Array]

    def __call__(self, eta: Array, y: Array) -> Array:
        return jax.vmap(jax.vmap(self.psi))(eta).astype(eta.dtype) - y * eta
