"""Splitting a loss into g, of the predictors, and h, of the coefficients."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jsp._objectives.equations import names, shape_of
from jsp._tracing.jaxprs import bind
from jsp.losses._recognition.products import Graph, Product, is_run

# Each of these primitives is linear in all its operands together.
_ADDITIVE = names(
    "add add_any broadcast_in_dim concatenate copy neg reduce_sum reshape squeeze "
    "stack sub transpose"
)


class Term(enum.Flag):
    """The term that a variable belongs to. A variable in both is a sum of the two."""

    NEITHER = 0
    FIT = enum.auto()  # The variable depends on Xθ, or on parameters outside Xθ.
    PENALTY = enum.auto()  # The variable depends on the coefficients directly.
    BOTH = FIT | PENALTY


@dataclasses.dataclass(frozen=True)
class Terms:
    graph: Graph
    products: list[Product]
    terms: dict[int, Term]

    @classmethod
    def of(cls, graph: Graph, products: list[Product]) -> "Terms | None":
        """The split into g and h, or None unless they meet only to be added."""
        parts = cls(graph, products, {})
        for equation in graph.equations:
            term = Term.FIT if parts._product(equation) else parts._joint(equation)
            if term is None:
                return None
            parts.terms.update(dict.fromkeys(map(id, equation.outvars), term))
        return parts if Term.FIT in parts.result else None

    @property
    def result(self) -> Term:
        return self.terms.get(id(self.graph.result), Term.NEITHER)

    def fit(self, eta: Array, free: Array) -> Array:
        """g(η). `free` holds the parameters outside Xθ, in the flat vector's order."""
        start, size = self.products[0].placement.start, self.products[0].placement.size

        def view(indices: np.ndarray) -> Array:
            return _entries(free, np.where(indices < start, indices, indices - size))

        known = {id(p.equation.outvars[0]): p.result(eta) for p in self.products}
        return self._evaluate(Term.FIT, known, view)

    def penalty(self, x: Array) -> Array:
        """h(x), where x is the whole flat vector."""
        return self._evaluate(Term.PENALTY, {}, lambda indices: _entries(x, indices))

    def _product(self, equation: core.JaxprEqn) -> bool:
        return any(product.equation is equation for product in self.products)

    def _term(self, atom: Any) -> Term | None:
        """The atom's term, or None if it mixes coefficients and other parameters."""
        if (indices := self.graph.views.get(id(atom))) is None:
            return self.terms.get(id(atom), Term.NEITHER)
        placement = self.products[0].placement
        local = indices - placement.start
        inside = (local >= 0) & (local < placement.size)
        return Term.FIT if not inside.any() else Term.PENALTY if inside.all() else None

    def _joint(self, equation: core.JaxprEqn) -> Term | None:
        terms = list(map(self._term, equation.invars))
        joint = Term.NEITHER
        for term in terms:
            if term is None:
                return None
            joint |= term
        if joint != Term.BOTH:
            return joint
        match equation.primitive.name:
            case "mul":
                is_linear = Term.NEITHER in terms
            case "div":
                is_linear = terms[1] == Term.NEITHER
            case "convert_element_type":
                is_linear = equation.params["new_dtype"] in (np.float32, np.float64)
            case name:
                is_linear = name in _ADDITIVE
        return joint if is_linear else None

    def _evaluate(
        self, wanted: Term, known: dict[int, Array], view: Callable[[np.ndarray], Array]
    ) -> Array:
        """The loss with zeros for the other term. Added constants go with g."""
        graph = self.graph

        def read(atom: Any, drops_constants: bool) -> Any:
            if graph.is_constant(atom) and not drops_constants:
                return graph.constant(atom)
            if wanted not in (self._term(atom) or Term.NEITHER):
                return jnp.zeros(shape_of(atom), atom.aval.dtype)
            if id(atom) in graph.views:
                return view(graph.views[id(atom)]).astype(atom.aval.dtype)
            return known[id(atom)]

        for equation in graph.equations:
            outputs = list(map(id, equation.outvars))
            if self._product(equation) or wanted not in self.terms[outputs[0]]:
                continue
            adds = equation.primitive.name in _ADDITIVE
            is_mixed = self.terms[outputs[0]] == Term.BOTH
            drops = adds and is_mixed and wanted == Term.PENALTY
            results = bind(equation, [read(atom, drops) for atom in equation.invars])
            known.update(zip(outputs, results, strict=True))
        return known[id(graph.result)]


def _entries(vector: Array, indices: np.ndarray) -> Array:
    """`vector[indices]`, as a slice if possible: its derivatives are easier to read."""
    if indices.size and is_run(indices):
        start = int(indices.flat[0])
        return vector[start : start + indices.size].reshape(indices.shape)
    if indices.size and is_run(indices.T):
        return _entries(vector, indices.T).T
    return vector[indices]
