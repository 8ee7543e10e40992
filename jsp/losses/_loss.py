"""The callable pytree that every built-in loss is, and the checks on its data."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._base import checks
from jsp._base.trees import Affine, Packing, PyTree, as_floats
from jsp._matrices import Sharded, as_design, checked_matrix, dtype_for
from jsp._objectives.protocol import Objective
from jsp.losses._families import Family
from jsp.losses._linear import LinearObjective
from jsp.losses._model import Model

_SAMPLED_ROWS = 32
_FAR = 30  # Times their range, or about 120 standard deviations.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Loss:
    """θ ↦ Σᵢ wᵢ ℓ(xᵢᵀθ, yᵢ) / Σᵢ wᵢ + ridge ‖θ‖² / 2. Made by `squared` and its kin."""

    model: Model

    def __repr__(self) -> str:
        family = type(self.model.family).__name__
        return f"Loss({family}, X of shape {self.model.design.shape})"

    def __call__(self, theta: PyTree) -> Array:
        theta = as_floats("theta", theta)
        packing = Packing.of(theta)
        model = self._model_for(packing)
        return model.value(*model.predict(packing.pack(theta), sparse=False))

    def zeros(self) -> PyTree:
        """Parameters of the right shapes, all zero: the usual `theta0`."""
        model = self.model
        tail = () if model.outputs == 1 else (model.outputs,)
        coef = jnp.zeros((model.design.shape[1], *tail), model.y.dtype)
        return Affine(coef, jnp.zeros(tail, coef.dtype)) if model.intercept else coef

    def objective(self, packing: Packing) -> Objective:
        """The fast operations that `solve` uses. Not part of the public interface."""
        return LinearObjective(self._model_for(packing), packing)

    def _model_for(self, packing: Packing) -> Model:
        model = self.model
        (n, d), k = model.design.shape, model.outputs
        allowed = [
            Affine((d, *tail), tail) if model.intercept else (d, *tail)
            for tail in ([(), (1,)] if k == 1 else [(k,)])
        ]
        shapes = packing.treedef.unflatten(packing.shapes)
        if shapes not in allowed or isinstance(shapes, Affine) != model.intercept:
            raise ValueError(
                f"theta has shape {shapes}, but X of shape {(n, d)} with {k} output(s) "
                f"and intercept={model.intercept} needs {allowed[0]}: see loss.zeros()"
            )
        return model.promoted(packing.dtype)


def build(
    family: Family,
    X: Any,
    y: Any,
    weights: Any,
    ridge: Any,
    intercept: bool,
    offset: Any = None,
) -> Loss:
    """Check the shapes and lay the data out. `y` has passed its family's own check."""
    X = checked_matrix(X)
    dtype = dtype_for(X)
    y = _per_sample("y", y, X.shape)
    if weights is not None:
        weights = _per_sample("weights", _checked_weights(weights), X.shape, columns=1)
    if offset is not None:
        offset = _per_sample("offset", finite("offset", offset), X.shape, y.shape[1])
    ridge = checks.nonnegative("ridge", ridge)
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False, got {intercept!r}")
    if intercept and dtype == np.float32 and isinstance(X, np.ndarray):
        _warn_if_far_from_zero(X)
    design = as_design(X, dtype)
    arrays = _lay_out(y, weights, offset, ridge, np.zeros((), dtype))
    if isinstance(design, Sharded):
        arrays = _spread(design, *arrays)
    y, weights, offset, ridge = arrays
    return Loss(Model(design, family, y, weights, offset, ridge, bool(intercept)))


def finite(name: str, value: Any) -> Any:
    return checks.require(name, value, lambda v: abs(v) < np.inf, "finite")


@jax.jit
def _lay_out(
    y: Array, weights: Array | None, offset: Array | None, ridge: Array, like: Array
) -> tuple[Array, Array, Array | None, Array]:
    y = y.T.astype(like.dtype)
    weights = jnp.ones_like(y[:1]) if weights is None else weights.T.astype(like.dtype)
    offset = None if offset is None else offset.T.astype(like.dtype)
    return y, weights / weights.sum(), offset, jnp.asarray(ridge, like.dtype)


@jax.jit
def _spread(
    design: Sharded, y: Array, weights: Array, offset: Array | None, ridge: Array
) -> tuple[Array, Array, Array | None, Array]:
    """Put each sample's data beside its row of X. Padding gets no weight."""
    weights, real = design.spread(weights)
    offset = None if offset is None else design.spread(offset)[0]
    return design.spread(y)[0], jnp.where(real, weights, 0), offset, ridge


def _warn_if_far_from_zero(X: np.ndarray) -> None:
    """Judged from a few rows: a scan of X would cost as much as several iterations."""
    rows = X[:: -(-len(X) // _SAMPLED_ROWS)]
    if len(rows) < _SAMPLED_ROWS // 2:
        return
    with np.errstate(all="ignore"):
        spread = rows.max(axis=0).astype(float) - rows.min(axis=0)
        far = np.flatnonzero((spread > 0) & (abs(rows[0]) > _FAR * spread))
    if far.size:
        warnings.warn(
            f"columns {far[:5].tolist()} of X vary so little about their means that "
            "float32 may not tell them from the intercept: centre them",
            stacklevel=4,
        )


def _checked_weights(weights: Any) -> Any:
    weights = checks.require(
        "weights", weights, lambda w: (w >= 0) & (w < np.inf), "finite and non-negative"
    )
    total = weights.sum()
    if not checks.is_traced(total) and total == 0:
        raise ValueError("weights must not all be zero")
    return weights


def _per_sample(
    name: str, array: Any, shape: tuple[int, int], columns: int | None = None
) -> Any:
    """`array` as (samples, columns); one column fits any number of outputs."""
    table = array[:, None] if array.ndim == 1 else array
    if (
        table.ndim != 2
        or table.shape[0] != shape[0]
        or table.shape[1] not in (1, columns or max(table.shape[1], 1))
    ):
        raise ValueError(
            f"{name} has shape {array.shape}, which does not fit X of shape {shape}: "
            "it needs one row per sample"
        )
    return table
