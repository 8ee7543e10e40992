"""From a plain function to the objective of a linear model, where it is one."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jsp._matrices import as_matrix
from jsp._objectives.differentiated import Differentiated
from jsp._objectives.protocol import Objective
from jsp._objectives.sums import Penalised
from jsp._tracing.jaxprs import bind, opened
from jsp._utils.trees import Packing
from jsp.losses._autodiff import Autodiff
from jsp.losses._linear import LinearObjective
from jsp.losses._predictor import Model
from jsp.losses._recognition.products import Graph, Product, largest_products
from jsp.losses._recognition.terms import Term, Terms

# At most this many parameters may lie outside Xθ. Each costs a Hessian product for the
# diagonal, and a loss with more, such as a network's, is not mainly a linear model.
_MOST_FREE = 256


def recognised(
    loss: Callable[[list[Array]], Array], packing: Packing
) -> Objective | None:
    """The objective of `loss(leaves)`, or None unless its form is g(Xθ) + h(θ)."""
    if any(dtype != packing.dtype for dtype in packing.dtypes):
        return None  # A leaf is narrower than the flat vector, or complex.
    leaves = [jax.ShapeDtypeStruct(shape, packing.dtype) for shape in packing.shapes]
    nested = jax.make_jaxpr(loss)(leaves)
    if nested.effects:  # Splitting the jaxpr would repeat or drop them.
        return None
    graph = Graph.of(jax.make_jaxpr(lambda *a: _inlined(nested, a))(*leaves))
    products = largest_products(graph)
    if not products or packing.size - products[0].placement.size > _MOST_FREE:
        return None
    terms = Terms.of(graph, products)
    if terms is None:
        return None
    fit = _fit(terms, products[0], packing)
    if terms.result == Term.FIT:
        return fit
    like = jax.ShapeDtypeStruct((packing.size,), packing.dtype)
    penalty = jax.jit(lambda x: terms.penalty(x).astype(x.dtype))
    return Penalised(fit, Differentiated(penalty, like))


def _fit(terms: Terms, product: Product, packing: Packing) -> LinearObjective:
    placement, dtype = product.placement, np.dtype(product.dtype)
    shape = product.samples, placement.features
    matrix = jnp.reshape(product.matrix, shape[::-1] if product.transposed else shape)
    design = as_matrix(matrix, transposed=product.transposed).on_device(dtype)
    datafit = Autodiff(
        jax.jit(lambda eta, free: terms.fit(eta, free).astype(dtype)),
        None,
        (placement.outputs, product.samples),
        packing.size - placement.size,
        dtype,
    )
    no_ridge: Any = np.zeros((), dtype)
    return LinearObjective(Model(design, datafit, placement, no_ridge), packing)


def _inlined(closed: Any, arguments: Sequence[Any]) -> list[Any]:
    """A jaxpr's results, with the bodies of its `jit`s in place of their calls."""
    jaxpr, constants = opened(closed)
    inputs = *jaxpr.constvars, *jaxpr.invars
    known = dict(zip(map(id, inputs), (*constants, *arguments), strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [a.val if isinstance(a, core.Literal) else known[id(a)] for a in atoms]

    for equation in jaxpr.eqns:
        if equation.primitive.name in ("jit", "pjit"):
            results = _inlined(equation.params["jaxpr"], read(equation.invars))
        else:
            results = bind(equation, read(equation.invars))
        known.update(zip(map(id, equation.outvars), results, strict=True))
    return read(jaxpr.outvars)
