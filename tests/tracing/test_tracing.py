"""A traced function computes what the function does, and is known by that alone."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from jax.extend.core import Primitive
from jax.scipy.sparse.linalg import cg

import jsp
from jsp._tracing import is_ours, jax_internals, trace

POINT = np.array([0.3, -0.7, 1.1], np.float32)


def data(seed):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((3, 3)), float(rng.uniform(0.5, 1.5))


def closure(A, c):
    return lambda x: jnp.sum(jax.nn.softplus(A @ x)) + c * jax.nn.relu(x) @ x


def nested_jit(A, c):
    inner = jax.jit(lambda x: c * jax.jit(lambda x: jnp.sin(A @ x))(x))
    return lambda x: inner(x).sum()


def scanned(A, c):
    def step(carry, row):
        return jnp.tanh(c * carry + A[0] * row), carry @ row

    return lambda x: lax.scan(step, x, A, reverse=True)[1].sum()


def branched(A, c):
    return lambda x: lax.cond(x[0] > 0, lambda: c * x @ A @ x, lambda: x.sum() / c)


def looped(A, c):
    def scale():
        return lax.while_loop(lambda v: v < 5 * c, lambda v: v + c + A[0, 0] ** 2, 0.0)

    return lambda x: scale() * jnp.sum(x**3)


def rematerialised(A, c):
    return jax.checkpoint(lambda x: c * jnp.sum(jnp.cos(A @ x)))


def forward_rule(A, c):
    """Only the rule reads the data."""
    f = jax.custom_jvp(lambda x: jnp.sin(x))
    f.defjvp(lambda xs, ts: (f(*xs), c * (A @ f(*xs)) * ts[0]))
    return lambda x: jnp.sum(f(x) ** 2)


def forward_rules_on_a_library_function(A, c):
    f = jax.custom_jvp(jax.nn.relu)
    f.defjvps(lambda t, _, x: c * (A @ x) * t)
    return lambda x: jnp.sum(jax.jit(f)(x))


def reverse_rule(A, c):
    f = jax.custom_vjp(lambda x: jnp.sum(jnp.sin(A @ x)))
    f.defvjp(lambda x: (f(x), x), lambda x, g: (c * g * jnp.cos(A @ x) @ A,))
    return f


def batching_rule(A, c):
    f = jax.custom_batching.custom_vmap(lambda x: c * A @ x)
    f.def_vmap(lambda size, batched, x: (c * x @ A.T, True))
    return lambda x: f(lax.stop_gradient(x)) @ x


def bound(A, c):
    return functools.partial(
        lambda A, x, c: c * A.at[0].set(1) @ x @ x, jnp.array(A), c=c
    )


def sparse(A, c):
    matrix = BCOO.fromdense(A)
    return lambda x: c * jnp.sum((matrix @ x) ** 2)


def mapped(A, c):
    """JAX's own function wraps the user's, here and in the next two."""
    return lambda x: lax.map(lambda row: c * jnp.sin(row @ x), A).sum()


def in_pieces(A, c):
    return lambda x: jnp.piecewise(x, [x > 0], [lambda v: c * v**2, jnp.sin]) @ A[0]


def conjugate_gradients(A, c):
    def solution(x):
        return cg(lambda v: A @ (v @ A) + c * v, x, tol=1e-6 * c)[0]

    return lambda x: solution(x) @ x


def linear_solve_with_aux(A, c):
    def function(x):
        def solve(_, b):
            return b / (c + x**2), c * b.sum()

        y, aux = lax.custom_linear_solve(
            lambda v: (c + x**2) * v, A @ x, solve, solve, has_aux=True
        )
        return y @ x + lax.stop_gradient(aux)

    return function


def whole_number(A, c):
    return lambda x: int(100 * c) * jnp.sum(x**2)


KINDS = [
    closure,
    nested_jit,
    scanned,
    branched,
    looped,
    rematerialised,
    forward_rule,
    forward_rules_on_a_library_function,
    reverse_rule,
    batching_rule,
    bound,
    sparse,
    mapped,
    in_pieces,
    conjugate_gradients,
    linear_solve_with_aux,
    whole_number,
]


def derivatives(f):
    batched = jax.vmap(f)(jnp.stack([POINT, -POINT]))
    hessian = jax.vmap(jax.linearize(jax.grad(f), POINT)[1])(jnp.eye(3))
    return jax.value_and_grad(f)(POINT), hessian, batched


def assert_same(found, wanted):
    close = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-5)
    jax.tree.map(close, found, wanted)


@pytest.mark.parametrize("make", KINDS)
def test_new_data_gives_the_same_computation_and_the_new_numbers(make):
    first, function = trace(make(*data(0)), POINT), make(*data(1))
    second = trace(function, POINT)
    assert first.computation == second.computation
    # From JAX 0.12, cg has primitives that JAX does not export.
    if make is not conjugate_gradients or jax.__version_info__ < (0, 12):
        assert not [held.item for held in first.computation.key.local]
    assert_same(jax.jit(derivatives)(second), jax.jit(lambda: derivatives(function))())


def test_different_functions_give_different_computations():
    A, c = data(0)
    other_rule = jax.custom_jvp(lambda x: jnp.sin(x))
    other_rule.defjvp(lambda xs, ts: (other_rule(*xs), c * (A @ xs[0]) * ts[0]))
    functions = [
        *(make(A, c) for make in KINDS),
        lambda x: jnp.sum(other_rule(x) ** 2),
        lambda x: x[0],
        lambda x: x[1],
        lambda x: x[0] - x[1],
        lambda x: x[1] - x[0],
        lambda x: jnp.sum(x**2),
        lambda x: jnp.sum(x**3),
        lambda x: x @ A @ A @ x,
        lambda x: x @ A @ A.copy() @ x,
        lambda x: lax.fori_loop(0, 2, lambda _, v: v * v, x[0]),
        lambda x: lax.fori_loop(0, 3, lambda _, v: v * v, x[0]),
    ]
    assert len({trace(f, POINT).computation for f in functions}) == len(functions)


@pytest.mark.parametrize("make", [closure, nested_jit, reverse_rule])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_array_refilled_in_place_is_read_again(make, dtype):
    A, c = data(0)
    A = A.astype(dtype)
    function, wanted = make(A, c), make(2 * A, c)
    held = jax.make_jaxpr(function)(POINT)  # JAX then keeps its float32 copy of A.
    before = trace(function, POINT)
    value = before(POINT)
    A *= 2
    after = trace(function, POINT)
    assert_same(jax.grad(after)(POINT), jax.grad(wanted)(POINT))
    assert before(POINT) == value
    assert held is not None


@pytest.mark.parametrize("shape", [(), (3,)])
@pytest.mark.parametrize("frozen", [False, True])
def test_a_refilled_array_is_found_however_far_away_among_its_like(shape, frozen):
    table = {k: types.SimpleNamespace(a=np.full(shape, 1.0 * k)) for k in range(5000)}

    def function(x):
        return jnp.stack([x * table[k].a for k in (4000, 7)])

    held = jax.make_jaxpr(lambda x: (function(x), x * table[8].a))(POINT)
    for entry in table.values():
        entry.a *= -1
    if frozen:
        jax_internals._tables.cache_clear()
        del held
        gc.freeze()
        held = jax.make_jaxpr(function)(POINT)
    try:
        table[7].a *= 2
        assert_same(trace(function, POINT)(POINT), np.outer([-4000, -14], POINT))
    finally:
        gc.unfreeze()
        jax_internals._tables.cache_clear()
    assert held is not None


@pytest.mark.parametrize("make", [closure, nested_jit, forward_rule, reverse_rule])
def test_closed_over_tracers_become_constants(make):
    def gradient(A, c):
        return jax.jit(lambda f: jax.grad(f)(POINT))(trace(make(A, c), POINT))

    each = data(0), data(1)
    found = jax.jit(jax.vmap(gradient))(*map(np.stack, zip(*each, strict=True)))
    assert_same(found, np.stack([jax.grad(make(*one))(POINT) for one in each]))


def test_a_rule_may_close_over_args():
    def function(x, A, c):
        return reverse_rule(A, c)(x)

    traced = trace(function, POINT, args=data(0))
    assert_same(jax.grad(traced)(POINT), jax.grad(function)(POINT, *data(0)))


@pytest.mark.parametrize("custom", [jax.custom_jvp, jax.custom_vjp])
def test_a_function_with_a_rule_is_differentiable_in_what_it_closes_over(custom):
    def value(c):
        f = custom(lambda x: c * jnp.sum(x**2))
        if custom is jax.custom_jvp:
            f.defjvp(lambda xs, ts: (f(*xs), 2 * c * xs[0] @ ts[0]))
        else:
            f.defvjp(lambda x: (f(x), x), lambda x, g: (2 * c * g * x,))
        return trace(f, POINT)(POINT)

    assert_same(jax.jit(jax.grad(value))(2.0), np.sum(POINT**2))


def test_a_rule_that_fails_does_so_only_when_it_is_needed():
    def refuse(primals, tangents):
        raise NotImplementedError("no slope")

    f = jax.custom_jvp(lambda x: x.sum())
    f.defjvp(refuse)
    traced = trace(f, POINT)
    assert_same(traced(POINT), POINT.sum())
    with pytest.raises(NotImplementedError, match="no slope"):
        jax.grad(traced)(POINT)


def test_a_callback_is_known_by_its_identity_alone():
    def with_callback(callback):
        return trace(lambda x: jax.pure_callback(callback, x, x), POINT).computation

    @dataclasses.dataclass(frozen=True)
    class Scaling:
        factor: float = dataclasses.field(compare=False)

        def __call__(self, x):
            return self.factor * x

    one, twin = (lambda x: x for _ in range(2))
    assert with_callback(one) == with_callback(one) != with_callback(twin)
    assert with_callback(one).key.local
    scaling = Scaling(1.0)
    assert with_callback(scaling) != with_callback(Scaling(2.0))
    assert with_callback(scaling.__call__) == with_callback(scaling.__call__)


def test_two_primitives_of_one_name_are_told_apart():
    def computation():
        primitive = Primitive("sin")
        primitive.def_abstract_eval(lambda x: x)
        return trace(primitive.bind, POINT).computation

    first = computation()
    assert first != computation()
    assert first.key.local


def test_a_function_that_takes_a_library_name_is_not_taken_for_it():
    impostor = functools.wraps(jsp.hard_threshold)(lambda x, s: x)
    assert is_ours(jsp.hard_threshold)
    assert not is_ours(impostor)


@pytest.mark.skipif(not hasattr(jax, "new_ref"), reason="this JAX has no references")
def test_a_mutable_array_is_refused_with_a_remedy():
    def local(x):
        scratch = jax.new_ref(x)
        scratch[0] = x[1]
        return scratch[...] @ x

    def reads(x, ref):
        return ref[...] @ x

    ref = jax.new_ref(jnp.ones(3))
    for attempt in (
        lambda: jsp.solve(lambda x: reads(x, ref), POINT, 1),
        lambda: jsp.solve(reads, POINT, 1, args=(ref,)),
        lambda: jsp.solve(lambda x: jax.jit(lambda x: reads(x, ref))(x), POINT, 1),
        lambda: jax.jit(lambda r: jsp.solve(reads, POINT, 1, args=(r,)))(ref),
        lambda: jsp.solve(jnp.sum, POINT, 1, threshold=lambda x, s: ref[...] * x),
    ):
        with pytest.raises(TypeError, match=r"mutable array.*ref\[\.\.\.\]"):
            attempt()
    for function in local, lambda x: lax.map(local, x[None])[0]:
        with pytest.raises(TypeError, match=r"mutable array.*\.at\["):
            jsp.solve(function, POINT, 1)


def test_a_built_in_loss_inside_a_function_keeps_its_computation():
    def make(seed):
        A, c = data(seed)
        loss = jsp.losses.logistic(A, [0, 1, 1])
        return lambda x: loss(x) + c * jsp.reciprocal_threshold(x, 1, c / 2).sum()

    first, second = trace(make(0), POINT), trace(make(1), POINT)
    assert first.computation == second.computation
    assert_same(second(POINT), make(1)(POINT))


@pytest.mark.parametrize("make", [closure, nested_jit, forward_rule, reverse_rule])
def test_a_computation_keeps_no_data_alive(make):
    A = jnp.array(data(0)[0])
    function, alive = make(A, 1.0), weakref.ref(A)
    computation = trace(lambda x, f=function: f(x) ** 5, POINT).computation
    del A, function
    if jax.__version_info__ < (0, 10):
        jax.clear_caches()  # Its own hold on to the constants of inner calls.
    gc.collect()
    assert alive() is None
    assert computation.jaxpr.eqns


def test_other_shapes_are_refused():
    with pytest.raises(TypeError, match=r"traced for.*\[3\].*\[2\]"):
        trace(jnp.sum, POINT)(POINT[:2])
