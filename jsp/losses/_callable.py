"""The callable pytree that every function of `jsp.losses` returns."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jsp._families.datafit import Rowwise
from jsp._utils import snapshots
from jsp._utils.trees import Affine, Packing, PyTree, as_floats
from jsp.losses._predictor import Model
from jsp.losses._user_formula import UserFormula


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Loss:
    """A loss on a linear predictor, θ ↦ g(Xθ) + ridge ‖θ‖² / 2.

    The functions of `jsp.losses` make one. It is a pytree that holds its own copy of
    the data, and it can be differentiated, passed through `jit` and `vmap`, and called
    inside a loss of your own.

    Attributes:
        model: The data as the solver reads it. Its layout is private.

    Examples:
        >>> from jsp.losses import squared
        >>> loss = squared([[1.0], [3.0]], [3.0, 7.0], intercept=True)
        >>> theta = loss.zeros()._replace(coef=[2.0], intercept=1.0)
        >>> print(loss(theta))
        0.0
    """

    __module__ = "jsp.losses"

    model: Model

    def __repr__(self) -> str:
        datafit = self.model.datafit
        family = type(datafit.formula if isinstance(datafit, Rowwise) else datafit)
        return f"Loss({family.__name__}, X of shape {self.model.design.shape})"

    def __call__(self, theta: PyTree) -> Array:
        """Evaluate the loss.

        Args:
            theta: Parameters shaped like `zeros()`.

        Returns:
            The loss, a scalar.

        Raises:
            ValueError: If `theta` has other shapes.
        """
        theta = as_floats("theta", theta)
        packing = Packing.of(theta)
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
        model, outputs = self.model, self.model.placement.outputs
        zeros = _zeros(model, () if outputs == 1 else (outputs,))
        return jax.tree.map(lambda leaf: snapshots.snapshot(leaf, model.dtype), zeros)


def prepared(loss: Loss, packing: Packing) -> Loss:
    """With any formula of the user's traced afresh, so that `jit` can take it."""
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
    """Where the number of outputs was a guess, a table of coefficients overrules it."""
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
