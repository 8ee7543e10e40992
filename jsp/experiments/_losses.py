"""The loss of each data set in a sweep, known by what it computes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jsp._polyak.calls import functions
from jsp._polyak.calls.parameters import Parameters
from jsp._tracing import Traced, trace
from jsp._utils.trees import Affine, PyTree
from jsp.datasets import Dataset
from jsp.losses import Loss


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LossMaker:
    """`traced` maps data and θ to a built-in loss, or else to the loss's value."""

    start: Traced
    traced: Traced

    @classmethod
    def of(cls, make: Callable[[Dataset], Any], outline: Dataset) -> "LossMaker":
        def start(data: Dataset) -> PyTree:
            zeros = jax.tree.map(jnp.zeros_like, data.theta_star)
            loss = make(data)
            if isinstance(loss, Loss) and isinstance(loss.zeros(), Affine):
                return loss.zeros()
            return zeros

        def loss_or_value(data: Dataset, theta: PyTree) -> Any:
            parameters = Parameters.of(theta)
            loss, _ = functions.traced_loss(make(data), parameters, (), False)
            return loss if isinstance(loss, Loss) else loss(parameters.leaves)

        traced_start = trace(start, outline)
        theta = _result_of.eval_shape(traced_start, outline)
        return cls(traced_start, trace(loss_or_value, outline, theta))

    def outline(self, data: Dataset) -> PyTree:
        """The shapes of θ, for the shapes of a data set."""
        return _result_of.eval_shape(self.start, data)

    def __call__(self, data: Dataset) -> tuple[Loss | Traced, PyTree]:
        """The loss, and the θ to start from."""
        theta = self.start(data)
        if Loss in self.traced.result.kinds:
            return self.traced(data, theta), theta
        return trace(lambda theta: self.traced(data, theta), theta), theta


@jax.jit
def _result_of(function: Traced, data: Dataset) -> PyTree:
    return function(data)
