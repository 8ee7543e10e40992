"""Finding the product of a constant matrix with a run of the parameters."""

import dataclasses
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.extend import core

from jsp._objectives.equations import dtype_of, moved, shape_of
from jsp._tracing.jaxprs import bind
from jsp.losses._predictor import Placement

# Older JAX traces `theta[-1]` as a dynamic slice, and computes its start with these.
_INDEX_ARITHMETIC: dict[str, Any] = {
    "lt": operator.lt,
    "add": operator.add,
    "select_n": lambda which, *cases: cases[which],
}


@dataclasses.dataclass(frozen=True)
class Graph:
    """A function of the parameters' leaves, with its constant part computed.

    Attributes:
        equations: The equations that compute with the parameters, not just move them.
        views: For each variable that only rearranges parameters, their flat indices.
        values: The value of each variable that does not depend on the parameters.
        transposes: For each constant that is a transpose, the matrix it came from.
        integers: The value of each integer scalar that is known while tracing.
    """

    equations: list[core.JaxprEqn]
    result: Any
    views: dict[int, np.ndarray]
    values: dict[int, Any]
    transposes: dict[int, Any]
    integers: dict[int, int]

    @classmethod
    def of(cls, closed: Any) -> "Graph":
        jaxpr = closed.jaxpr
        views = {}
        start = 0
        for leaf in jaxpr.invars:
            size = math.prod(shape_of(leaf))
            views[id(leaf)] = np.arange(start, start + size).reshape(shape_of(leaf))
            start += size
        values = dict(zip(map(id, jaxpr.constvars), closed.consts, strict=True))
        graph = cls([], jaxpr.outvars[0], views, values, {}, {})
        for equation in jaxpr.eqns:
            graph._add(equation)
        return graph

    def is_constant(self, atom: Any) -> bool:
        return isinstance(atom, core.Literal) or id(atom) in self.values

    def constant(self, atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else self.values[id(atom)]

    def _add(self, equation: core.JaxprEqn) -> None:
        if all(map(self.is_constant, equation.invars)):
            operands = list(map(self.constant, equation.invars))
            results = (
                operands if _changes_nothing(equation) else bind(equation, operands)
            )
            self.values.update(zip(map(id, equation.outvars), results, strict=True))
            if equation.params.get("permutation") == (1, 0):
                self.transposes[id(equation.outvars[0])] = equation.invars[0]
            known = list(map(self._integer, equation.invars))
            compute = _INDEX_ARITHMETIC.get(equation.primitive.name)
            if compute and None not in known:
                self.integers[id(equation.outvars[0])] = int(compute(*known))
        elif (views := self._views(equation)) is not None:
            self.views.update(zip(map(id, equation.outvars), views, strict=True))
        else:
            self.equations.append(equation)

    def _integer(self, atom: Any) -> int | None:
        if not isinstance(atom, core.Literal):
            return self.integers.get(id(atom))
        is_index = not shape_of(atom) and dtype_of(atom) in (np.int32, np.int64)
        return int(atom.val) if is_index else None

    def _dynamic_slice(self, equation: core.JaxprEqn) -> list[np.ndarray] | None:
        operand, *starts = equation.invars
        known: list[Any] = list(map(self._integer, starts))
        if id(operand) not in self.views or None in known:
            return None
        view, sizes = self.views[id(operand)], equation.params["slice_sizes"]
        first = np.clip(known, 0, np.subtract(view.shape, sizes))  # XLA clamps starts.
        return [view[tuple(map(slice, first, first + sizes))]]

    def _views(self, equation: core.JaxprEqn) -> list[np.ndarray] | None:
        if equation.primitive.name == "dynamic_slice":
            return self._dynamic_slice(equation)
        if not all(id(atom) in self.views for atom in equation.invars):
            return None
        operands = [self.views[id(atom)] for atom in equation.invars]
        params = equation.params
        match equation.primitive.name:
            case "convert_element_type":
                exact = dtype_of(equation.invars[0]), np.float64
                return operands if params["new_dtype"] in exact else None
            case "concatenate":
                return [np.concatenate(operands, params["dimension"])]
            case "split":
                edges = np.cumsum(params["sizes"])[:-1]
                return np.split(operands[0], edges, params["axis"])
        view = moved(equation, operands[0])
        return None if view is None else [view]


def _changes_nothing(equation: core.JaxprEqn) -> bool:
    """Whether `equation` only copies its operand, as `jnp.asarray` may."""
    name = equation.primitive.name
    before = [variable.aval for variable in equation.invars]
    after = [variable.aval for variable in equation.outvars]
    return name in ("copy", "convert_element_type", "device_put") and before == after


class Product(NamedTuple):
    """One `dot_general`, as the predictors of a linear model."""

    equation: core.JaxprEqn
    matrix: Any  # The samples' axes come before the features', unless `transposed`.
    transposed: bool
    placement: Placement
    samples_first: bool  # The result has the samples' axes before the outputs'.

    @property
    def samples(self) -> int:
        return self.matrix.size // self.placement.features

    @property
    def dtype(self) -> np.dtype:
        return dtype_of(self.equation.outvars[0])

    def repeats(self, other: "Product") -> bool:
        return (
            self.matrix is other.matrix
            and self.transposed == other.transposed
            and self.placement == other.placement
            and self.dtype == other.dtype
        )

    def result(self, eta: Array) -> Array:
        """The equation's result, from the predictors as (outputs, samples)."""
        shape = shape_of(self.equation.outvars[0])
        return (eta.T if self.samples_first else eta).reshape(shape)


def largest_products(graph: Graph) -> list[Product]:
    """The product with the largest matrix, each time that the graph computes it."""
    found = [
        product
        for equation in graph.equations
        if equation.primitive.name == "dot_general"
        for side in (0, 1)
        if (product := _product(graph, equation, side))
    ]
    largest = max(found, key=lambda product: product.matrix.size, default=None)
    return [product for product in found if largest and product.repeats(largest)]


def _product(graph: Graph, equation: core.JaxprEqn, side: int) -> Product | None:
    """The product, if operand `side` is a constant matrix and the other a view of θ."""
    matrix, table = equation.invars[side], equation.invars[1 - side]
    contracted, batched = equation.params["dimension_numbers"]
    if batched[0] or not graph.is_constant(matrix) or id(table) not in graph.views:
        return None
    axes = tuple(contracted[side])
    rank = len(shape_of(matrix))
    if not 0 < len(axes) < rank or 0 in shape_of(matrix) + shape_of(table):
        return None
    if axes not in (tuple(range(len(axes))), tuple(range(rank - len(axes), rank))):
        return None
    transposed = axes[0] == 0
    while id(matrix) in graph.transposes:
        matrix, transposed = graph.transposes[id(matrix)], not transposed
    placement = _placement(graph.views[id(table)], contracted[1 - side])
    if placement is None:
        return None
    product = Product(
        equation, graph.constant(matrix), transposed, placement, side == 0
    )
    return product if product.dtype in (np.float32, np.float64) else None


def _placement(indices: np.ndarray, contracted: Sequence[int]) -> Placement | None:
    features = math.prod(indices.shape[axis] for axis in contracted)
    features_first = np.moveaxis(indices, contracted, range(len(contracted)))
    table = features_first.reshape(features, -1)
    for by_feature in True, False:
        if is_run(table if by_feature else table.T):
            return Placement(*table.shape, False, int(table[0, 0]), by_feature)
    return None


def is_run(indices: np.ndarray) -> bool:
    return bool(np.all(np.diff(indices.ravel()) == 1))
