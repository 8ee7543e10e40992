"""Derivatives of a solution, by the implicit function theorem on its support.

At a minimum, the gradient vanishes in the set A of entries that are in the support and
off their bounds. For a change ċ in the loss's data, θ̇_A solves

    H_AA θ̇_A = −(∂∇f/∂c ċ + H θ̇_B)_A,

where the entries B on a bound move with it, and all others stay at zero.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jsp._polyak.calls.problem import TracedProblem
from jsp._polyak.solution import Solution
from jsp._search.pursuit.solver import entries_of
from jsp._utils import numerics, varying
from jsp._utils.trees import PyTree
from jsp.losses._dispatch import has_kinks
from jsp.structures._layout import Layout

# Conjugate gradients need one step for each unknown, and with rounding up to this many.
_STEPS_PER_UNKNOWN = 10
# The Hessian counts as singular if a larger share of the residual than this is left.
_UNSOLVED = 1e-2
_KINKS = (
    "a solution of this loss cannot be differentiated, because its minimum lies on "
    "kinks, where the gradient does not vanish: use a smooth loss, or pass its data "
    "through jax.lax.stop_gradient"
)


def differentiable(run: Callable[..., Solution]) -> Callable[..., Solution]:
    """Give `run(problem, *rest)` its derivative. It may return a stack of solutions."""

    @jax.custom_jvp
    def call(problem: TracedProblem, *rest: Any) -> Solution:
        if problem.unchecked_loss is None:
            return run(problem, *rest)
        axes = varying.axes_of(problem.theta0)
        problem = dataclasses.replace(problem, loss=problem.unchecked_loss)
        return varying.call_unmarked(axes, run, problem, *rest)

    def jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
        problem, change = primals[0], tangents[0]
        moves = _is_perturbed((change.loss, change.method.layout))
        has_support = hasattr(problem.method.layout.units, "members")
        if problem.slots is None and not (moves and has_support):
            return _jvp(run, primals, tangents)
        if moves and has_kinks(problem.loss):
            raise TypeError(_KINKS)
        solution = call(*primals)
        result = zero_from_primal(solution, symbolic_zeros=True)
        if solution.history is not None:
            recorded = _jvp(lambda *given: run(*given).history, primals, tangents)[1]
            result = dataclasses.replace(result, history=recorded)
        if moves:

            def at(theta: PyTree) -> tuple[PyTree, Array]:
                return _tangents(problem, change, theta)

            theta, value = (jax.vmap(at) if solution.value.ndim else at)(solution.theta)
            result = dataclasses.replace(result, theta=theta, value=value)
        return solution, result

    call.defjvp(jvp, symbolic_zeros=True)
    return call


def _tangents(
    problem: TracedProblem, change: TracedProblem, theta: PyTree
) -> tuple[PyTree, Array]:
    """The changes in θ and in the loss there."""
    packing, layout = problem.packing, problem.method.layout
    x = packing.pack(theta)

    def value_and_grad(x: Array, loss: Any) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda x: loss(packing.unpack(x)).astype(x.dtype))(x)

    active = entries_of(layout, layout.magnitudes(x) != 0, x.size)
    pushed = zero_from_primal(x, symbolic_zeros=True)  # How the bounds move θ.
    if (bounds := layout.bounds(x)) is not None:
        # An entry outside the support stays at zero, even if that is also its bound.
        at_lower, at_upper = (active & (x == bound) for bound in bounds)
        active &= ~(at_lower | at_upper)
        if _is_perturbed(change.method.layout):
            changes = change.method.layout, pushed
            lower, upper = _jvp(Layout.bounds, (layout, x), changes)[1]
            pushed = jnp.where(at_lower, lower, jnp.where(at_upper, upper, 0))
    value, slope = _jvp(value_and_grad, (x, problem.loss), (pushed, change.loss))[1]
    _, product = jax.linearize(lambda x: value_and_grad(x, problem.loss)[1], x)
    moved = _solve_within(active, product, -slope)
    if not isinstance(pushed, SymbolicZero):
        moved += pushed
    return packing.unpack(moved), value


def _solve_within(active: Array, product: Callable[[Array], Array], b: Array) -> Array:
    """H_AA⁻¹ b_A, with zeros elsewhere. H is known only by its products."""

    def within(v: Array) -> Array:
        return jnp.where(active, product(jnp.where(active, v, 0)), v)

    count, scale = active.sum(dtype=jnp.int32), _inverse_diagonal(active, within, b)

    def solve(times: Callable[[Array], Array], b: Array) -> Array:
        # Scaled to a unit diagonal and length, so that no column's units matter.
        root, size = jnp.sqrt(scale), numerics.norm(jnp.sqrt(scale) * b)
        unit = numerics.divide(root * b, size)
        steps = _STEPS_PER_UNKNOWN * count
        found = _conjugate_gradients(lambda v: root * times(root * v), unit, steps)
        left = numerics.norm(root * times(root * found) - unit)
        solved = jnp.where(left > _UNSOLVED, jnp.nan, size * root * found)
        return jnp.where(active, solved, b)

    b_active = jnp.where(active, b, 0)
    return lax.custom_linear_solve(within, b_active, solve, symmetric=True)


def _inverse_diagonal(active: Array, times: Any, like: Array) -> Array:
    """1 / |Hᵢᵢ| for the active entries, from one product each."""

    def measure(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, diagonal = carry
        chosen = jnp.arange(left.size) == jnp.argmax(left)
        column = times(chosen.astype(diagonal.dtype))
        return left & ~chosen, jnp.where(chosen, lax.stop_gradient(column), diagonal)

    start = active, jnp.ones_like(like)
    diagonal = jnp.abs(lax.while_loop(lambda c: c[0].any(), measure, start)[1])
    return 1 / jnp.where(diagonal > 0, diagonal, 1)


class _LinearSolve(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    squared: Array  # The residual's squared norm.
    best: Array  # The iterate of least residual.
    least: Array  # The squared norm of that least residual.
    steps: Array


def _conjugate_gradients(times: Any, b: Array, most_steps: Array) -> Array:
    """The iterate of least residual, for a right-hand side of length at most 1."""

    def unfinished(at: _LinearSolve) -> Array:
        return (at.squared > jnp.finfo(b.dtype).eps ** 2) & (at.steps < most_steps)

    def step(at: _LinearSolve) -> _LinearSolve:
        image = times(at.direction)
        length = numerics.divide(at.squared, jnp.sum(at.direction * image))
        x, residual = at.x + length * at.direction, at.residual - length * image
        squared = jnp.sum(residual**2)
        direction = residual + squared / at.squared * at.direction
        best = jnp.where(squared < at.least, x, at.best)
        least = jnp.fmin(squared, at.least)
        return _LinearSolve(x, residual, direction, squared, best, least, at.steps + 1)

    zeros, squared = jnp.zeros_like(b), jnp.sum(b**2)
    start = _LinearSolve(zeros, b, b, squared, zeros, squared, jnp.int32(0))
    start = varying.along(varying.axes_of(b), start)
    return lax.while_loop(unfinished, step, start).best


def _is_perturbed(tangents: PyTree) -> bool:
    return not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents))


def _jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` in the perturbed leaves only, which spares zeros the size of X."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(primals)
    changes = dict(enumerate(jax.tree.leaves(tangents)))
    changes = {place: t for place, t in changes.items() if _is_perturbed(t)}

    def of_moving(moving: dict[int, Array]) -> Any:
        merged = (moving.get(place, leaf) for place, leaf in enumerate(leaves))
        return function(*treedef.unflatten(merged))

    return jax.jvp(of_moving, [{place: leaves[place] for place in changes}], [changes])
