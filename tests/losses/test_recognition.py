"""Plain functions: which are recognised, and that both routes compute the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import classification

import jsp
from jsp._tracing import trace
from jsp._utils.trees import Packing
from jsp.losses._dispatch import objective_for, route
from jsp.structures import entries

N, D, K = 12, 7, 3
rng = np.random.default_rng(0)
X, Z, W = (np.float32(rng.standard_normal(s)) for s in [(N, D), (N, 2), (N, N)])
Y = np.float32(rng.standard_normal((N, K)))
y, LABELS = Y[:, 0], np.arange(N) % K


def analysed(loss, theta):
    """The route, the objective, and the loss as a function of the flat vector."""
    packing = Packing.of(theta)
    unflatten = packing.treedef.unflatten
    traced = trace(lambda leaves: loss(unflatten(leaves)), jax.tree.leaves(theta))
    objective = objective_for(traced, packing)
    return route(traced, objective), objective, lambda x: loss(packing.unpack(x))


def zeros(*shape):
    return np.zeros(shape, np.float32)


def misfit(eta):
    return jnp.mean((eta - y) ** 2)


PRODUCTS = {
    "@": lambda w: X @ w,
    "dot": lambda w: jnp.dot(X, w),
    "einsum": lambda w: jnp.einsum("ij,j...->i...", X, w),
    "vmap": lambda w: jax.vmap(lambda row: jnp.dot(row, w))(X),
    "from the left": lambda w: (w.T @ jnp.asarray(X).T).T,
    "stored transposed": lambda w: (w.T @ X.T).T,
    "nested jit": lambda w: jax.jit(lambda A, w: A @ w)(X, w),
    "batches of rows": lambda w: (X.reshape(2, -1, D) @ w).reshape(N, *w.shape[1:]),
    "computed twice": lambda w: 3 * (X @ w) - 2 * (X @ w),
}
# Each is a start, its coefficients, what it adds to the predictors, and its outputs.
PARAMETERS = {
    "vector": (zeros(D), lambda t: t, lambda t: 0, 1),
    "column": (zeros(D, 1), lambda t: t, lambda t: 0, 1),
    "dictionary": (
        {"b": zeros(), "w": zeros(D)},
        lambda t: t["w"],
        lambda t: t["b"],
        1,
    ),
    "first entry": (zeros(D + 1), lambda t: t[1:], lambda t: t[0], 1),
    "last entry": (zeros(D + 1), lambda t: t[:-1], lambda t: t[-1], 1),
    "last row": (zeros(D + 1, K), lambda t: t[:-1], lambda t: t[-1][None], K),
    "split": (zeros(D + 1), lambda t: jnp.split(t, [1])[1], lambda t: t[0], 1),
    "covariates": ((zeros(D), zeros(2)), lambda t: t[0], lambda t: Z @ t[1], 1),
    "matrix": ((zeros(D, K), zeros(K)), lambda t: t[0], lambda t: t[1][None], K),
    "transposed matrix": (zeros(K, D), lambda t: t.T, lambda t: 0, K),
    "flat matrix": (zeros(D * K), lambda t: t.reshape(D, K), lambda t: 0, K),
}
FITS = {  # Of (N, outputs) predictors, and the responses.
    "squares": lambda eta, y: jnp.sum((eta - y) ** 2) / N,
    "logistic": lambda eta, y: jnp.mean(jax.nn.softplus(eta) - (y > 0) * eta),
    "softmax": lambda eta, y: -jnp.mean(jax.nn.log_softmax(eta) * y**2),
    "norm": lambda eta, y: jnp.linalg.norm(eta - y),
    "whitened": lambda eta, y: jnp.mean((W @ (eta - y)) ** 2),
    "risk sets": lambda eta, y: jnp.mean(jnp.log(jnp.cumsum(jnp.exp(eta), 0)) - eta),
}
PENALTIES = {
    "none": lambda w: 0.0,
    "ridge": lambda w: 0.1 * jnp.vdot(w, w),
    "log cosh": lambda w: jnp.sum(jnp.log(jnp.cosh(w))) + 2,
    "differences": lambda w: jnp.sum(jnp.diff(w, axis=0) ** 2),
    "X again": lambda w: jnp.mean((X[::-1][:5] @ w) ** 4),
}
SUMS = {
    "added": lambda g, h: g + h,
    "scaled": lambda g, h: (1 + h - (-g)) / 3 * 2 - 5,
    "stacked": lambda g, h: jnp.sum(jnp.array([g, h, 1.0])),
}
NEAR_MISSES = {
    "multiplied": lambda g, h: g * (1 + h),
    "inside a logarithm": lambda g, h: jnp.log(50 + g + h),
}


def check_operations(loss, theta):
    """Each operation against the dense Hessian. Returns the route."""
    size, routes = Packing.of(theta).size, []
    indices = np.array([size - 1, 0, size, 3, 4], np.int32)  # One is padding.
    z = np.float32([0.3, -0.2, 0.0, 0.5, 0.1])
    x = np.zeros(size + 1, np.float32)
    x[indices] = z

    def operations(x, z):
        name, objective, flat = analysed(loss, theta)
        routes.extend([name, objective.quadratic])
        part, hessian = objective.restrict(indices), jax.hessian(flat)(x)
        value, grad = jax.value_and_grad(flat)(x)
        rows = jnp.pad(hessian, ((0, 1), (0, 1)))[indices]
        return [
            (objective.value_and_grad(x), (value, grad)),
            (part.value_and_grad(z), (value, jnp.pad(grad, (0, 1))[indices])),
            (part.full_grad(z), grad),
            (part.hessian(z), rows[:, indices]),
            (part.full_hessian_rows(z), rows[:, :-1]),
            (objective.hessian_diagonal(x), jnp.diag(hessian)),
            (hessian, jax.hessian(flat)(x + 1) if objective.quadratic else hessian),
        ]

    for ours, expected in jax.jit(operations)(x[:-1], z):
        for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-4)
    return routes[0]


def generated(product, parameters, fit, penalty, combine):
    theta, coef, added, outputs = PARAMETERS[parameters]

    def loss(theta):
        eta = PRODUCTS[product](coef(theta)) + added(theta)
        g = FITS[fit](eta.reshape(N, outputs), Y[:, :outputs])
        return (SUMS | NEAR_MISSES)[combine](g, PENALTIES[penalty](coef(theta)))

    return loss, theta


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(
    *(
        st.sampled_from(list(options))
        for options in (PRODUCTS, PARAMETERS, FITS, PENALTIES, SUMS | NEAR_MISSES)
    )
)
def test_generated_losses_have_the_right_route_and_derivatives(
    product, parameters, fit, penalty, combine
):
    taken = check_operations(*generated(product, parameters, fit, penalty, combine))
    has_the_form = combine in SUMS or penalty == "none"
    assert taken == ("recognised" if has_the_form else "differentiated")


@pytest.mark.parametrize("product", PRODUCTS)
def test_every_way_to_write_the_product_is_recognised(product):
    for parameters in PARAMETERS:
        loss, theta = generated(product, parameters, "squares", "ridge", "added")
        jax.eval_shape(lambda: assert_fast(loss, theta, parameters))  # noqa: B023


def assert_fast(loss, theta, parameters):
    name, objective, _ = analysed(loss, theta)
    assert name == "recognised", parameters
    assert objective.quadratic, parameters
    assert objective.fit.model.datafit.form.by_entry, parameters
    assert not objective.well_behaved


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (lambda t: misfit(X @ jnp.tanh(t)), "differentiated"),
        (lambda t: misfit(X @ t[::-1]), "differentiated"),
        (lambda t: misfit(X @ t + (X**2) @ t), "differentiated"),
        (lambda t: misfit(X @ t + t[0]), "differentiated"),
        (lambda t: misfit(X[:, 1:] @ t[1:] + t[0]) + t @ t, "differentiated"),
        (lambda t: misfit((X @ t) / jnp.sqrt(1 + t @ t)), "differentiated"),
        (lambda t: t @ (X.T @ X) @ t, "differentiated"),
        (lambda t: jnp.sum((t - 1) ** 4), "differentiated"),
        (lambda t: misfit(X[:, :4] @ t[::2]), "differentiated"),
        (lambda t: misfit(X @ t) + misfit(2 * X @ t), "recognised"),
        (lambda t: jnp.mean((X @ t - y) ** 2 + t @ t), "recognised"),
    ],
)
def test_near_misses(loss, expected):
    assert check_operations(loss, zeros(D)) == expected


@pytest.mark.parametrize(
    ("g", "form"),
    [
        (lambda eta: jnp.vdot(eta - Y, eta - Y), (True, True, True)),
        (lambda eta: jnp.sum(jnp.square(eta - Y)), (True, True, True)),
        (lambda eta: jnp.sum(jnp.abs(eta - Y) + eta**2), (False, True, True)),
        (lambda eta: jnp.sum(jnp.logaddexp(0, eta)), (False, True, True)),
        (lambda eta: jnp.sum(jax.nn.relu(1 - eta) ** 2), (False, True, True)),
        (lambda eta: jnp.sum(jax.nn.logsumexp(eta, axis=1)), (False, False, True)),
        (lambda eta: jnp.sum(jax.nn.logsumexp(eta, axis=0)), (False, False, False)),
        (lambda eta: jnp.var(eta - Y), (True, False, False)),
        (lambda eta: jnp.sum(eta * eta[::-1]), (True, False, False)),
        (lambda eta: jnp.sum(eta[1:] * eta[:-1]), (True, False, False)),
    ],
)
def test_what_is_known_of_the_fit(g, form):
    _, objective, _ = analysed(lambda theta: g(X @ theta), zeros(D, K))
    assert objective.model.datafit.form == form


def test_a_separable_penalty_is_known_to_be_so():
    def penalised(h):
        loss = lambda t: misfit(X @ t["w"] + t["b"]) + h(t["w"])  # noqa: E731
        return analysed(loss, PARAMETERS["dictionary"][0])[1].penalty.form.by_entry

    assert penalised(PENALTIES["ridge"])
    assert penalised(PENALTIES["log cosh"])
    assert not penalised(PENALTIES["differences"])
    assert not penalised(jnp.linalg.norm)


@pytest.mark.parametrize("refit", [False, True])
def test_both_routes_solve_alike(refit):
    X, y, _ = classification()

    def loss(theta, X, hide):
        eta = X @ (-theta["w"] if hide else theta["w"]) + theta["b"]
        return jnp.mean(jax.nn.softplus(eta) - y * eta) + 0.01 * theta["w"] @ theta["w"]

    start, structure = {"b": 0.0, "w": zeros(20)}, entries({"b": True, "w": False})
    options = {"structure": structure, "refit": refit, "max_steps": 30}
    fast = jsp.solve(loss, start, 3, 0.0, args=(X, False), **options)
    slow = jsp.solve(loss, start, 3, 0.0, args=(-X, True), **options)
    assert (fast.route, slow.route) == ("recognised", "differentiated")
    for name in start:
        np.testing.assert_allclose(fast.theta[name], slow.theta[name], atol=1e-3)


def test_a_recognised_function_holds_no_copy_of_its_matrix():
    def solve(X):
        return jsp.solve(lambda w: jnp.mean((w @ X.T - 1) ** 2), zeros(4000), 3).theta

    X = jax.ShapeDtypeStruct((2000, 4000), np.float32)
    memory = jax.jit(solve).lower(X).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 0.3 * 4 * X.size
