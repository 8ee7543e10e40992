"""The callable pytree that every function of `jsp.losses` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jsp._families.datafit import Rowwise
from jsp._matrices import Coded, Dense, Joined, Sparse, Streamed
from jsp._utils import checks, snapshots
from jsp._utils.trees import Affine, Packing, PyTree, as_floats
from jsp.losses._device import on_device
from jsp.losses._predictor import Model
from jsp.losses._user_formula import UserFormula


class Loss:
    """A loss on a linear predictor, θ ↦ g(Xθ) + ridge ‖θ‖² / 2.

    The functions of `jsp.losses` make one. It is a pytree that holds its own copy of
    the data, and it can be differentiated, passed through `jit` and `vmap`, and called
    inside a loss of your own.

    The copy keeps the precision in which the data were given, and `best_subset` works
    on that. It goes to a device when JAX first needs it, and is then rounded to float32
    unless JAX's x64 mode is on. A loss that comes out of `jit` or `vmap` has only those
    rounded numbers.

    Attributes:
        model: The data as JAX reads it. Its layout is private.

    Examples:
        >>> from jsp.losses import squared
        >>> loss = squared([[1.0], [3.0]], [3.0, 7.0], intercept=True)
        >>> theta = loss.zeros()._replace(coef=[2.0], intercept=1.0)
        >>> print(loss(theta))
        0.0
    """

    __module__ = "jsp.losses"

    def __init__(self, model: Model, dtype: Any = None) -> None:
        """With a `dtype`, the model holds the user's numbers, to be rounded to that."""
        self._given, self._dtype = model, dtype
        self._model = model if dtype is None else None
        leaves = () if dtype is None else jax.tree.leaves(model)
        if (
            any(isinstance(leaf, Array) for leaf in leaves)
            and not model.design.is_streamed
        ):
            # Centring later might be repeated in each turn of a traced loop.
            self._model = on_device(model, dtype)

    @property
    def model(self) -> Model:
        if self._model is not None:
            return self._model
        model = on_device(self._given, self._dtype)
        if not any(map(checks.is_traced, jax.tree.leaves(model))):
            self._model = model
        return model

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self._given, "dtype": self._dtype}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Loss.__init__(self, **state)

    def __repr__(self) -> str:
        datafit = self._given.datafit
        family = type(datafit.formula if isinstance(datafit, Rowwise) else datafit)
        return f"Loss({family.__name__}, X of shape {self._given.design.shape})"

    def __call__(self, theta: PyTree) -> Array:
        """Evaluate the loss.

        Args:
            theta: Parameters shaped like `zeros()`. For float64 NumPy arrays, as
                from `best_subset`, the sums are made in float64 on the data as given.

        Returns:
            The loss, a scalar.

        Raises:
            ValueError: If `theta` has other shapes.
        """
        leaves, theta = jax.tree.leaves(theta), as_floats("theta", theta)
        packing = Packing.of(theta)
        if self._would_round(leaves):
            return self._exact_value(leaves, packing)
        model = _fitting(self.model, packing, "theta").promoted(packing.dtype)
        x = model.recentred(packing.pack(theta).astype(model.dtype), 1)
        coef, intercepts, free = model.placement.split(x)
        eta = model.predictors(model.design.times(coef), intercepts)
        model = dataclasses.replace(model, datafit=model.datafit.literal())
        return model.value(eta, coef, free)

    def zeros(self) -> PyTree:
        """The usual `theta0`: coefficients and intercepts that are all zero.

        Returns:
            An array of shape (features,) or (features, outputs). With an intercept or
            free parameters, an `Affine` that holds these too. Free parameters, such as
            an ordinal model's cut points, have their starting values.
        """
        model, outputs = self._given, self._given.placement.outputs
        zeros = _zeros(model, () if outputs == 1 else (outputs,))
        dtype = model.dtype if self._dtype is None else self._dtype
        return jax.tree.map(lambda leaf: snapshots.snapshot(leaf, dtype), zeros)

    def _would_round(self, leaves: list[Any]) -> bool:
        """Whether JAX would lose digits of θ or of the data that NumPy can keep."""
        is_double = (
            isinstance(leaf, np.ndarray | np.generic) and leaf.dtype == np.float64
            for leaf in leaves
        )
        rounds = jax.dtypes.canonicalize_dtype(self._dtype or float) != np.float64
        return rounds and all(is_double) and not beyond_numpy(self)

    def _exact_value(self, leaves: list[np.ndarray], packing: Packing) -> Array:
        model = _fitting(self._given, packing, "theta").in_numpy()
        placement, rest = model.placement, np.concatenate([[], *leaves[1:]], axis=None)
        coef = leaves[0].reshape(placement.features, -1).T
        value = model.exact_value(coef, *np.split(rest, [placement.intercepts]))
        with np.errstate(over="ignore"):
            return snapshots.snapshot(value, packing.dtype)


jax.tree_util.register_pytree_with_keys(
    Loss,
    lambda loss: ([(jax.tree_util.GetAttrKey("model"), loss.model)], None),
    lambda _, children: Loss(*children),
)


def as_given(loss: Loss) -> Model:
    """The model in the precision in which the loss got it."""
    return loss._given


def beyond_numpy(loss: Loss) -> str | None:
    """What the loss has that only JAX can evaluate, in words, if anything."""
    model = loss._given
    if any(map(checks.is_traced, jax.tree.leaves(model))):
        return "traced values, as under jit, vmap or grad"
    if isinstance(model.datafit, UserFormula):
        return "a formula of your own"
    if isinstance(model.design, Coded):
        return "a loss on packed calls that has been through jit"
    if not isinstance(model.design, Dense | Sparse | Joined | Streamed):
        return "a sharded X"
    return "a batch of losses" if model.ridge.ndim else None


def prepared(loss: Loss, packing: Packing) -> Loss:
    """The loss with any user's formula traced afresh, so that `jit` can take it."""
    model = _fitting(loss.model, packing, "theta0")
    if isinstance(model.datafit, UserFormula):
        dtype = np.promote_types(packing.dtype, model.dtype)
        shape = model.placement.outputs, model.design.shape[0]
        datafit = model.datafit.traced(jax.ShapeDtypeStruct(shape, dtype))
        model = dataclasses.replace(model, datafit=datafit)
    return Loss(model)


def _fitting(model: Model, packing: Packing, name: str) -> Model:
    """The model, once it is known to fit these parameters."""
    if packing.is_complex:
        raise TypeError(f"{name} must hold real numbers for a loss of jsp.losses")
    model = _with_outputs_of(model, packing.shapes[0])
    (n, d), k = model.design.shape, model.placement.outputs
    allowed = [_zeros(model, tail) for tail in ([(), (1,)] if k == 1 else [(k,)])]
    if not any(_has_shapes(tree, packing) for tree in allowed):
        raise ValueError(
            f"{name} has shape {packing.treedef.unflatten(packing.shapes)}, but X "
            f"of shape {(n, d)} with {k} output(s) and intercept="
            f"{model.placement.intercept} needs "
            f"{jax.tree.map(np.shape, allowed[0])}: see loss.zeros()"
        )
    return model


def _zeros(model: Model, tail: tuple[int, ...]) -> PyTree:
    placement, free = model.placement, model.datafit.template()
    coef = np.broadcast_to(0.0, (placement.features, *tail))
    if not placement.intercept:
        return coef if free is None else Affine(coef, free)
    return Affine(coef, np.zeros(tail) if free is None else (np.zeros(tail), free))


def _has_shapes(tree: PyTree, packing: Packing) -> bool:
    leaves, treedef = jax.tree.flatten(tree)
    return (treedef, tuple(map(np.shape, leaves))) == (packing.treedef, packing.shapes)


def _with_outputs_of(model: Model, shape: tuple[int, ...]) -> Model:
    """The model with the outputs of θ's `shape`, if their number was only a guess."""
    datafit = model.datafit
    if not (isinstance(datafit, UserFormula) and datafit.guessed and len(shape) == 2):
        return model
    if shape[1] == model.placement.outputs:
        return model
    return dataclasses.replace(
        model,
        datafit=dataclasses.replace(datafit, as_table=True),
        placement=dataclasses.replace(model.placement, outputs=shape[1]),
    )
