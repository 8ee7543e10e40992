"""Algorithm 1 of Qiao and Maros. With g = ∇f(θ), each step is

    γ = max(f(θ) − f̂, 0) / (5 ‖HT_s(g)‖²),    θ ← RT_s(θ − γ g)

`step` is that formula, and `Descent` runs it as a scan over a block of steps. What the
paper leaves open, such as when to stop and what to do without f̂, is in `control`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jsp._objectives.protocol import Objective
from jsp._polyak import blocks, loop
from jsp._polyak.control import Control
from jsp._polyak.loop import Record
from jsp._polyak.method import Method, point
from jsp._polyak.solution import History
from jsp._polyak.state import DescentState
from jsp.steps import polyak_step


def step(
    method: Method,
    theta: Array,
    value: Array,
    grad: Array,
    s: Array,
    f_hat: ArrayLike,
    count: Array,
    slope: Array | None = None,
) -> tuple[Array, Array]:
    """The next θ and its γ. By default, `method.threshold` is `reciprocal_threshold`.

    γ is sized by `slope`: the gradient, less the entries that only push on a bound.
    """
    threshold, rule, structure = method.threshold, method.rule, method.layout
    slope = structure.movable(grad, theta) if slope is None else slope
    if rule is None:
        gamma = polyak_step(value, slope, s, f_hat, structure=structure)
    else:
        gap = jnp.maximum(value - f_hat, 0)
        gamma = rule.size(point(structure, gap, slope, s, count))
    return structure.threshold(threshold, theta - gamma * grad, s), gamma


@dataclasses.dataclass(frozen=True)
class Descent:
    """Algorithm 1 as a `Solver`, with `block_length` steps to a block."""

    objective: Objective
    control: Control
    block_length: int = 1

    @property
    def method(self) -> Method:
        return self.control.method

    def iterate(
        self, evaluate: Callable[[Array], Any], s: Array, state: DescentState
    ) -> tuple[DescentState, Any]:
        """One step. `evaluate` gives the loss, its gradient and any further outputs."""
        aim = self.control.aim(state, s)
        theta, gamma = step(
            self.method, state.x, aim.value, aim.grad, aim.s, aim.f_hat, state.steps
        )
        theta = self.control.redirect(state, theta)
        value, grad, *more = evaluate(theta)
        return self.control.after_step(state, aim, gamma, theta, value, grad), more

    def block(
        self, state: DescentState, cursor: None, s: Array, most: Array, record: Record
    ) -> tuple[DescentState, None, History | None]:
        iterate = functools.partial(self.iterate, self.objective.value_and_grad, s)
        if self.block_length == 1:
            return loop.single((state, None), (iterate(state)[0], None), most, record)
        block = blocks.scan(iterate, state, most, self.block_length, record)
        return block.end, None, block.history

    def cursor(self, state: DescentState) -> None:
        return None

    def init(self, x: Array, s: Array) -> DescentState:
        return self.control.first_state(self.objective, x, s)

    def grow(self, state: DescentState, s: Array) -> DescentState:
        fresh = self.init(state.best_x, s)
        # Evaluated anew, the same point's loss can differ in its last bit.
        return fresh._replace(best_loss=jnp.minimum(fresh.loss, state.best_loss))

    def resume(self, state: DescentState, s: Array) -> DescentState:
        return self.control.with_status(state)
