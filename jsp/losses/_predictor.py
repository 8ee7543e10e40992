"""A loss on a linear predictor, as a function of the flat parameter vector."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._families.arrays import Values
from jsp._families.datafit import Datafit, cast_floats
from jsp._matrices import Joined, Matrix, Streamed, chunks


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Placement:
    """Where the table of coefficients lies in the flat vector.

    The rest of the vector is the intercepts, if any, and then the free parameters.
    """

    features: int
    outputs: int
    intercept: bool = False
    start: int = 0
    by_feature: bool = True  # The table is (features, outputs), or else its transpose.

    @property
    def size(self) -> int:
        return self.features * self.outputs

    @property
    def intercepts(self) -> int:
        return self.outputs * self.intercept

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """The coefficients (outputs, features), intercepts and free parameters."""
        before, table, after = jnp.split(x, [self.start, self.start + self.size])
        if self.by_feature:
            table = table.reshape(self.features, self.outputs).T
        rest, count = jnp.concatenate([before, after]), self.intercepts
        return table.reshape(self.outputs, -1), rest[:count], rest[count:]

    def join(self, coef: Array, intercepts: Array, free: Array) -> Array:
        """The inverse of `split`, with any leading axes."""
        table = jnp.swapaxes(coef, -1, -2) if self.by_feature else coef
        table = table.reshape(*coef.shape[:-2], self.size)
        rest = jnp.concatenate([intercepts, free], axis=-1)
        parts = rest[..., : self.start], table, rest[..., self.start :]
        return jnp.concatenate([part for part in parts if part.shape[-1]], axis=-1)

    def locate(self, indices: Array) -> tuple[Array, Array, Array]:
        """Each index's feature, output and place in the rest; out of range if none."""
        local = indices - self.start
        inside = (local >= 0) & (local < self.size)
        if self.by_feature:
            feature, output = jnp.divmod(local, self.outputs)
        else:
            output, feature = jnp.divmod(local, self.features)
        place = jnp.where(local < 0, indices, indices - self.size)
        return (
            jnp.where(inside, feature, self.features),
            jnp.where(inside, output, jnp.minimum(place, self.outputs - 1)),
            jnp.where(inside, np.iinfo(np.int32).max, place),
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """g(X coef + intercept + offset, free) + ridge ‖coef‖² / 2.

    This is the description of a problem that both engines read. Where `means` is given,
    `design` is X − means. The solver's intercept, or whichever
    free parameters stand for one, then differs from the user's: see `recentred`.
    """

    design: Matrix
    datafit: Datafit
    placement: Placement
    ridge: Values
    offset: Values = None
    means: Values = None

    @property
    def dtype(self) -> np.dtype:
        return self.ridge.dtype

    def promoted(self, dtype: np.dtype) -> "Model":
        """The same model in at least the precision of `dtype`."""
        dtype = np.promote_types(dtype, self.dtype)
        rest: Any = cast_floats(dataclasses.replace(self, datafit=None), dtype)  # type: ignore[arg-type]
        return dataclasses.replace(rest, datafit=self.datafit.promoted(dtype))

    def recentred(self, x: Array, sign: int) -> Array:
        """x moved from the user's coordinates to the solver's; back if `sign` is −1."""
        if self.means is None:
            return x
        coef, intercepts, free = self.placement.split(x.astype(self.dtype))
        shift = sign * jnp.sum(coef * self.means[None], axis=1)
        if self.placement.intercept:
            intercepts = intercepts + shift
        else:
            free = self.datafit.shifted(free, -shift)
        return self.placement.join(coef, intercepts, free).astype(x.dtype)

    def predictors(self, product: Values, intercepts: Values) -> Values:
        eta = product + intercepts[:, None] if intercepts.size else product
        return eta if self.offset is None else eta + self.offset

    def value(self, eta: Values, coef: Values, free: Values) -> Values:
        # This grouping keeps a ridge of 0 at 0, however large the coefficients are.
        return self.datafit.value(eta, free) + ((self.ridge * coef) * coef).sum() / 2

    def in_numpy(self) -> "Model":
        """The model for the NumPy engine: X as it lies, and all else in float64."""

        def widened(leaf: Any) -> np.ndarray:
            array = np.asarray(leaf)
            return array.astype(float) if array.dtype.kind == "f" else array

        rest = jax.tree.map(
            widened, (self.datafit, self.ridge, self.offset, self.means)
        )
        design = self.design
        if not isinstance(design, Joined | Streamed):  # Those are never on a device.
            design = jax.tree.map(np.asarray, design)
        return Model(design, rest[0], self.placement, *rest[1:])

    @np.errstate(all="ignore")
    def exact_value(
        self, coef: np.ndarray, intercepts: np.ndarray, free: np.ndarray
    ) -> float:
        """The loss of a model in NumPy at the user's parameters, in float64."""
        used, rows = np.flatnonzero(coef.any(axis=0)), self.design.shape[0]
        eta = np.zeros((len(coef), rows))
        for at in chunks(used.size, rows):
            eta += coef[:, used[at]] @ self.design.columns(used[at])
        if self.means is not None:
            eta += (coef @ self.means)[:, None]
        literal = dataclasses.replace(self, datafit=self.datafit.literal())
        return float(literal.value(self.predictors(eta, intercepts), coef, free))

    def flatten(self, per_feature: Array, per_sample: Array, free: Array) -> Array:
        """Lay out a result like the flat vector. An intercept's feature is all ones."""
        sums = per_sample.sum(axis=-1)[..., : self.placement.intercepts]
        return self.placement.join(per_feature, sums, free)
