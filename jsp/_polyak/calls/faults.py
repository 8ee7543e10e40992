"""Naming the cause when JAX cannot differentiate a loss as often as a refit needs."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jsp._polyak.calls.problem import TracedProblem
from jsp._utils.trees import PyTree


@contextlib.contextmanager
def explained(problem: TracedProblem) -> Iterator[None]:
    """After a failed refit, check whether the loss lacks second derivatives."""
    try:
        yield
    except (TypeError, ValueError, NotImplementedError) as error:
        if problem.slots is None or not _lacks_second_derivatives(problem):
            raise
        raise _NoSecondDerivatives(
            "refit=True needs second derivatives, but loss_fn can be differentiated "
            "only once, as when its gradient comes from pure_callback: write the "
            "gradient in JAX, give it a derivative rule too, or use refit=False"
        ) from error


class _NoSecondDerivatives(TypeError, ValueError):
    """Both a TypeError and a ValueError, since JAX's own error may be either."""


def _lacks_second_derivatives(problem: TracedProblem) -> bool:
    def gradient(loss: Any, theta: PyTree) -> PyTree:
        return jax.grad(loss)(theta)

    def product(loss: Any, theta: PyTree) -> PyTree:
        return jax.linearize(jax.grad(loss), theta)[1](theta)

    def lowers(function: Callable[..., PyTree]) -> bool:
        shapes = jax.eval_shape(lambda: (problem.loss, problem.theta0))
        try:
            jax.jit(function).lower(*shapes)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    return lowers(gradient) and not lowers(product)
