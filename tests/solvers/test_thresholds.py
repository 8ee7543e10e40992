"""The thresholding operators and `polyak_step`, as pure functions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from lowering import skip_unless_compiled
from problems import assert_close

import jsp

OPERATORS = {
    "hard": (jsp.hard_threshold, reference.hard),
    "reciprocal": (jsp.reciprocal_threshold, reference.reciprocal),
    "lq": (jsp.lq_threshold, reference.lq),
}
each_operator = pytest.mark.parametrize(
    ("ours", "expected"), OPERATORS.values(), ids=OPERATORS
)

RANDOM = np.random.default_rng(0).standard_normal(8).astype(np.float32)
TIED = np.float32([1, -2, 2, 0, 2, -2, 3, 1])
ZERO = np.zeros(8, np.float32)


@each_operator
@pytest.mark.parametrize("x", [RANDOM, TIED, ZERO, ZERO - 1], ids=range(4))
def test_matches_numpy_for_every_s_and_the_lowest_index_wins(ours, expected, x):
    for s in range(10):
        result = np.asarray(ours(x, s))
        np.testing.assert_array_equal(result != 0, expected(x, s) != 0)
        assert_close(result, expected(x, s), rtol=1e-5)


@each_operator
def test_nothing_changes_if_nothing_is_dropped(ours, expected):
    for x, s in (RANDOM, 8), (RANDOM, 10**12), (TIED, 7):
        np.testing.assert_array_equal(ours(x, s), x)


@each_operator
def test_a_traced_s_is_clipped(ours, expected):
    results = jax.vmap(ours, (None, 0))(RANDOM, np.array([-1, 3, 99]))
    assert_close(results, [ZERO, expected(RANDOM, 3), RANDOM])


def test_selection_is_exact_on_a_long_vector_full_of_ties():
    x = np.random.default_rng(0).integers(-50, 50, 100_001).astype(np.float32)
    x[::7] = np.nextafter(x[::7] + 0.5, np.float32(np.inf))
    for s in 1, 777, 50_000, 100_000:
        np.testing.assert_array_equal(jsp.hard_threshold(x, s), reference.hard(x, s))


@pytest.mark.usefixtures("x64")
def test_settings_match_numpy_and_a_root_finder_in_float64():
    x = np.array([1 + 1e-12, 1, -1.001, 1.5, -30, 1e6, 0.5, 1e-3])
    for c in 0.0, 0.3, 1.0:
        result = jsp.reciprocal_threshold(x, 5, c)
        assert result.dtype == np.float64
        assert_close(result, reference.reciprocal(x, 5, c), rtol=1e-9, atol=0)
    for q in 0.01, 0.1, 0.5, 2 / 3, 0.9, 0.99:
        wanted = reference.lq(x, 5, q)
        assert_close(jsp.lq_threshold(x, 5, q), wanted, rtol=1e-10, atol=0)


@each_operator
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_scales_with_its_input(ours, expected, scale):
    result = np.asarray(ours(RANDOM * np.float32(scale), 3), float)
    assert_close(result / scale, expected(RANDOM, 3))


@each_operator
def test_gradients_are_finite_at_ties_zeros_and_extremes(ours, expected):
    points = np.stack([RANDOM, TIED, ZERO, ZERO + 1, 1e-30 * RANDOM, 1e30 * RANDOM])
    jacobian = jax.vmap(jax.vmap(jax.jacrev(ours), (None, 0)), (0, None))
    jacobians = np.asarray(jax.jit(jacobian)(points, np.array([3, 0, 8])))
    finite = np.isfinite(jacobians).all(axis=(1, 2, 3))
    assert finite.all(), finite
    differences = [
        (expected(RANDOM + step, 3) - expected(RANDOM - step, 3)) / 2e-6
        for step in 1e-6 * np.eye(8)
    ]
    for point in 0, 4, 5:
        assert_close(jacobians[point, 0].T, differences, rtol=1e-3, atol=1e-5)


def test_s_counts_over_all_leaves_and_each_keeps_its_dtype():
    skip_unless_compiled(jnp.float16)
    tree = {
        "a": jnp.array([[1, -5], [3, 0]], jnp.bfloat16),
        "b": (jnp.array([4, 2], jnp.float16), 0.5),
    }
    result = jsp.hard_threshold(tree, 3)
    assert result["a"].tolist() == [[0, -5], [3, 0]]
    assert result["b"][0].tolist() == [4, 0]
    assert result["b"][1] == 0
    assert (result["a"].dtype, result["b"][0].dtype) == (jnp.bfloat16, jnp.float16)


def test_nan_is_never_hidden():
    assert np.isnan(jsp.hard_threshold(np.where(TIED, TIED, np.nan), 1)).any()


def worst_concavity(operator, s, true_s):
    """The largest ⟨y − Φ(z), z − Φ(z)⟩ / ‖y − Φ(z)‖² found over z and s*-sparse y."""
    rng, trials, d = np.random.default_rng(0), 4000, 24
    # The worst cases have nearly equal magnitudes, so most draws are near those.
    spread = 10 ** rng.uniform(-4, 1, (trials, 1))
    z = 1 + spread * rng.random((trials, d))
    z[: trials // 2] = 1 + spread[: trials // 2] * (np.arange(d) < s)
    z = (z * rng.choice([-1, 1], z.shape)).astype(np.float32)
    kept = np.asarray(jax.vmap(operator, (0, None))(z, s), float)
    residual = z - kept
    # On its support the best y is Φ(z) + t (z − Φ(z)), for some t > 0.
    scores = np.where(rng.random((trials, 1)) < 0.7, abs(residual), rng.random(z.shape))
    chosen = np.argsort(np.argsort(-scores, axis=1), axis=1) < true_s
    t = np.geomspace(0.1, 30, 40)[:, None]
    inside = np.sum(chosen * residual**2, axis=1)
    inner = t * inside - np.sum(~chosen * kept * residual, axis=1)
    return np.max(inner / (t**2 * inside + np.sum(~chosen * kept**2, axis=1)))


@pytest.mark.parametrize(("s", "true_s"), [(12, 1), (12, 3), (12, 6), (10, 8)])
def test_relative_concavity_meets_its_bounds(s, true_s):
    rho = true_s / s
    optimum = rho / (1 + rho)
    hard = worst_concavity(jsp.hard_threshold, s, true_s)
    assert 0.98 < hard / (np.sqrt(rho) / 2) < 1.0001
    tuned = functools.partial(jsp.reciprocal_threshold, c=rho)
    assert 0.98 < worst_concavity(tuned, s, true_s) / optimum < 1.0001
    # Liu and Barber give ℓq at q = 2/3 the same bound as reciprocal thresholding.
    for operator in jsp.reciprocal_threshold, jsp.lq_threshold:
        found = worst_concavity(operator, s, true_s)
        assert 0.98 * optimum < found < 1.0001 * rho / min(1, 4 * (1 - rho))


def test_polyak_step_follows_its_formula():
    for s in 1, 3, 8, 16:
        norm = np.sum(reference.hard(RANDOM, s) ** 2)
        assert_close(jsp.polyak_step(3.0, RANDOM, s, 1.0), 2 / (5 * norm))
        assert_close(jsp.polyak_step(3, RANDOM, s, -1, damping=2), 4 / (2 * norm))
    assert_close(jsp.polyak_step(5.0, {"a": [3.0, 1.0], "b": -4.0}, 2, 0.0), 1 / 25)


def test_polyak_step_is_zero_below_the_target_and_without_a_gradient():
    assert jsp.polyak_step(1.0, RANDOM, 3, 2.0) == 0
    assert jsp.polyak_step(2.0, ZERO, 3, 1.0) == 0
    assert jsp.polyak_step(2.0, RANDOM, 0, 1.0) == 0


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_polyak_step_neither_overflows_nor_underflows(scale):
    for step in jsp.polyak_step, jax.jit(jsp.polyak_step):
        scaled = step(scale, RANDOM * np.float32(scale), 3, 0.0)
        assert_close(float(scaled) * scale, step(1.0, RANDOM, 3, 0.0))


def test_polyak_step_sums_half_precision_in_float32():
    skip_unless_compiled(jnp.float16)
    grad = jnp.full(4096, 300, jnp.float16)
    assert_close(jsp.polyak_step(1e9, grad, 4096, 0.0), 1e9 / (5 * 4096 * 300**2))


def test_polyak_step_counts_the_units_of_a_structure():
    groups = jsp.structures.groups([0, 0, 1, 2], free=[False, False, False, True])
    size = jsp.polyak_step(52.0, [3.0, -4.0, 4.5, 1.0], 1, 0.0, structure=groups)
    np.testing.assert_allclose(size, 52 / (5 * (3**2 + 4**2 + 1**2)), rtol=1e-6)
