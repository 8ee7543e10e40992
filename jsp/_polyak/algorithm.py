"""Algorithm 1 of Qiao and Maros. With g = ∇f(θ), each step is

    γ = max(f(θ) − f̂, 0) / (5 ‖HT_s(g)‖²),    θ ← RT_s(θ − γ g)

`step` is that formula, and `Descent` runs it as a scan over a block of steps. What the
paper leaves open, such as when to stop and what to do without f̂, is in `control`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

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
from jsp._utils.trees import PyTree
from jsp.steps import advanced, first_state, polyak_step


class Memory(NamedTuple):
    """What a step may keep of those before. Algorithm 1 itself keeps nothing.

    Attributes:
        push: Momentum's term, β (θ − the last θ).
        rule_state: The state of the step rule. None stands for its first.
    """

    push: Array | None = None
    rule_state: PyTree = None


_NO_MEMORY = Memory()


def step(
    method: Method,
    theta: Array,
    value: Array,
    grad: Array,
    s: Array,
    f_hat: ArrayLike,
    count: Array,
    slope: Array | None = None,
    memory: Memory = _NO_MEMORY,
) -> tuple[Array, Array, PyTree]:
    """The next θ, its γ and the rule's next state. The default operator is RT.

    γ is sized by `slope`: the gradient, less the entries that only push on a bound.
    """
    threshold, rule, structure = method.threshold, method.rule, method.layout
    slope, state = (
        structure.movable(grad, theta) if slope is None else slope,
        memory.rule_state,
    )
    if rule is None:
        gamma = polyak_step(value, slope, s, f_hat, structure=structure)
    else:
        here = point(structure, jnp.maximum(value - f_hat, 0), slope, s, count, theta)
        state = first_state(rule, theta) if state is None else state
        gamma, state = advanced(rule, here, state)
    moved = before_threshold(theta, gamma, grad, memory.push)
    return structure.threshold(threshold, moved, s, near=theta), gamma, state


def before_threshold(
    theta: Array, gamma: Array, grad: Array, push: Array | None
) -> Array:
    return theta - gamma * grad if push is None else theta - gamma * grad + push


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
        at = state.x, aim.value, aim.grad, aim.s, aim.f_hat, state.steps
        memory = Memory(self.control.push(state), state.rule_state)
        theta, gamma, rule_state = step(self.method, *at, memory=memory)
        theta = self.control.redirect(state, theta)
        value, grad, *more = evaluate(theta)
        after = self.control.after_step(state, aim, gamma, theta, value, grad)
        return after.with_memory(after.velocity, rule_state), more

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
