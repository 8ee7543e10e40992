"""Each assumption in `jsp/_tracing/jax_internals.py`, checked on the installed JAX."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental import serialize_executable
from jax.experimental.sparse import BCOO
from jax.scipy import special
from jax.scipy.sparse.linalg import cg

from jsp._tracing import jax_internals, jaxprs, trace
from jsp._utils import numerics

POINT = np.array([0.3, 0.7, 0.1], np.float32)


def assume(holds, what):
    assert holds, (
        f"jsp assumes that {what}. That is false on JAX {jax.__version__}: "
        "update jsp/_tracing/jax_internals.py"
    )


def equations(closed):
    for equation in jaxprs.opened(closed)[0].eqns:
        yield equation
        for inner in jaxprs.inner_jaxprs(equation):
            yield from equations(inner)


def first(name, function):
    traced = jax.make_jaxpr(function)(POINT)
    found = [each for each in equations(traced) if each.primitive.name == name]
    assume(found, f"this function is traced to a primitive named {name}")
    return found[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_constant_leads_to_the_arrays_present_numbers(dtype):
    array = np.ones(3, dtype)
    earlier = jax.make_jaxpr(lambda x: x * array)(POINT)
    array *= 2
    later = jax.make_jaxpr(lambda x: x * array)(POINT)
    (found,) = jax_internals.originals(list(jaxprs.floats(later)))
    del earlier  # Until here it kept JAX's first copy alive.
    assume(np.all(found == 2), "a copy of a NumPy array is fresh or can be traced back")


def test_a_jitted_function_gives_up_its_python_function():
    found = jax_internals.without_jit(jax.jit(jax.jit(first)))
    assume(found is first, "jit keeps its function as __wrapped__")


def test_a_jaxpr_says_who_wrote_it():
    library = first("jit", jnp.cumsum).params["jaxpr"]
    own = first("jit", jax.jit(lambda x: 2 * x)).params["jaxpr"]
    assume(jax_internals.origin(own)[1].startswith(__file__), "a jaxpr names its file")
    assume(jax_internals.is_written_by_library(library), "JAX's jaxprs name its files")
    assume(not jax_internals.is_written_by_library(own), "a user's jaxpr is told apart")


@pytest.mark.parametrize(
    "function",
    [
        jax.nn.relu,
        jax.nn.softplus,
        lambda x: special.xlogy(x, x),
        lambda x: jnp.logaddexp(x, 0),
        lambda x: numerics.ratio(x, x),
    ],
    ids=["relu", "softplus", "xlogy", "logaddexp", "ratio"],
)
def test_the_libraries_rules_are_closed(function):
    is_open = jax_internals.has_open_rule(first("custom_jvp_call", function))
    assume(not is_open, "this rule is written in one of the files of _CLOSED_RULES")


def test_a_users_rules_are_open():
    whole = jax.custom_jvp(jnp.sin)
    whole.defjvp(lambda xs, ts: (whole(*xs), ts[0]))
    by_argument = jax.custom_jvp(jax.nn.relu)
    by_argument.defjvps(lambda t, _, x: t)
    for function in whole, by_argument:
        is_open = jax_internals.has_open_rule(first("custom_jvp_call", function))
        assume(is_open, "a user's rule is not taken for one from _CLOSED_RULES")


def test_a_rule_of_jaxs_that_calls_a_users_function_sees_new_data():
    def slope(c):
        def root(x):
            return lax.custom_root(
                lambda v: v - x, x, lambda f, v: v, lambda g, y: c * y
            ).sum()

        return jax.grad(trace(root, POINT))(POINT)

    is_fresh = np.allclose([slope(2.0), slope(3.0)], [[2], [3]])
    assume(is_fresh, "the rule of custom_root lies outside the files of _CLOSED_RULES")


def test_a_batching_rule_lists_what_it_closes_over_first():
    def captures(function):
        call = first("custom_vmap_call", jax.custom_batching.sequential_vmap(function))
        return jax_internals.batching_rule_captures(call)

    found = captures(lambda x: x * POINT), captures(lambda x: x * x)
    assume(found == (True, False), "custom_vmap's in_tree starts with its constants")


def test_differentiating_a_closure_raises_an_error_of_its_own():
    def through_closure(c):
        f = jax.custom_vjp(lambda x: c * x)
        f.defvjp(lambda x: (f(x), None), lambda _, g: (c * g,))
        return f(1.0)

    with pytest.raises(Exception, match="closed-over") as raised:
        jax.grad(jax.jit(through_closure))(2.0)
    assume(jax_internals.is_about_closure(raised.value), "it is a CustomVJPException")


def test_a_scan_counts_its_constants_and_its_carry():
    def function(x):
        return lax.scan(lambda c, row: ((c[0] + x * row, c[1] * x), row), (x, x), x)

    counts = jax_internals.scan_counts(first("scan", function))
    assume(counts == (1, 2), "a scan takes its constants, then its carry, then rows")


@pytest.mark.parametrize(
    ("name", "function", "settings"),
    [
        ("scan", lambda x: lax.map(jnp.sin, x), "jaxpr length reverse unroll"),
        ("cond", lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x), "branches"),
        (
            "while",
            lambda x: lax.while_loop(lambda v: v[0] < 1, jnp.exp, x),
            "cond_jaxpr body_jaxpr cond_nconsts body_nconsts",
        ),
        ("custom_linear_solve", lambda x: cg(jnp.negative, x), "jaxprs const_lengths"),
    ],
)
def test_control_flow_has_the_settings_that_rebuild_it(name, function, settings):
    missing = set(settings.split()) - first(name, function).params.keys()
    assume(not missing, f"{name} has the settings {missing} that control_flow.py reads")


@pytest.mark.skipif(not hasattr(jax, "new_ref"), reason="this JAX has no references")
def test_a_mutable_array_has_a_type_of_its_own():
    types = jax.typeof(jax.new_ref(POINT)), jax.typeof(POINT)
    found = list(map(jax_internals.is_reference, types))
    assume(found == [True, False], "only a reference's type has an inner_aval")


@pytest.mark.parametrize("name", ["cholesky", "inv", "qr", "svd", "eigh"])
def test_lapacks_calls_have_their_names(name):
    text = jax.jit(getattr(jnp.linalg, name)).lower(np.diag(POINT)).as_text()
    calls = re.findall(r"custom_call\W+([\w.$]+)", text)
    is_known = calls and all(map(jax_internals.is_safe_to_load, calls))
    assume(is_known, f"the calls {calls} match _LAPACK_CALL")


def test_a_serialised_executable_shows_its_machine_code():
    compiled = jax.jit(lambda x: jnp.sin(x) + x).lower(POINT).compile()
    code, *_ = serialize_executable.serialize(compiled)
    assume(jax_internals.has_machine_code(code), "an executable holds an object file")


COMMON_LOSSES = {
    "softplus": lambda X, y, w: jax.nn.softplus(X @ w),
    "relu": lambda X, y, w: jax.nn.relu(1 - y * (X @ w)),
    "log_sigmoid": lambda X, y, w: jax.nn.log_sigmoid(X @ w),
    "logsumexp": lambda X, y, w: jax.nn.logsumexp(X * w, axis=1),
    "logaddexp": lambda X, y, w: jnp.logaddexp(0, X @ w),
    "binary": lambda X, y, w: optax.sigmoid_binary_cross_entropy(X @ w, y),
    "softmax": lambda X, y, w: optax.softmax_cross_entropy_with_integer_labels(
        X * w, y
    ),
    "huber": lambda X, y, w: optax.huber_loss(X @ w, 1.0 * y),
    "sparse": lambda X, y, w: (BCOO.fromdense(X, nse=12) @ w - y) ** 2,
}


@pytest.mark.parametrize("name", COMMON_LOSSES)
def test_a_common_loss_has_one_key_that_can_be_stored(name):
    def key(seed):
        rng = np.random.default_rng(seed)
        X, y = rng.standard_normal((4, 3)), rng.integers(2, size=4)
        return trace(
            lambda w: COMMON_LOSSES[name](X, y, w).sum(), POINT
        ).computation.key

    local = [held.item for held in key(0).local]
    assert not local, f"JAX {jax.__version__} traces {name} with the objects {local}"
    assert key(0) == key(1)
