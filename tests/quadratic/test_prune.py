"""`jsp.prune`, against NumPy, exhaustive search and other pruning methods."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from lowering import faults, lowered, skip_unless_compiled

import jsp
from benchmarks.pruning import peers
from jsp import structures
from jsp._quadratic import pruning
from jsp._quadratic.patterns import Pattern

INPUTS, OUTPUTS, S = 48, 20, 24


def layer(seed=0, samples=400):
    """Correlated inputs with a falling spectrum, as in a trained network."""
    rng = np.random.default_rng(seed)
    mixing = rng.standard_normal((INPUTS, INPUTS)) / np.arange(1, INPUTS + 1)[:, None]
    X = rng.standard_normal((samples, INPUTS)) @ mixing
    return np.float32(X), rng.standard_normal((INPUTS, OUTPUTS), np.float32)


X, W = layer()
GRAM = X.T @ X


def errors(pruned, X=X, weights=W):
    return np.sum((X @ (np.asarray(pruned, float) - weights)) ** 2, axis=0)


def refitted(support, weights, hessian):
    fit = np.zeros(len(weights))
    fit[support] = np.linalg.solve(
        hessian[np.ix_(support, support)], hessian[support] @ weights
    )
    return fit


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("kept", "run"), [(S, INPUTS), (14, INPUTS), (2, 4)])
def test_the_pattern_holds_and_the_error_is_below_sparsegpts(seed, kept, run):
    X, weights = layer(seed)
    structure = structures.n_of_m(4) if run == 4 else None
    pruned = np.asarray(jsp.prune(weights, X.T @ X, kept, structure=structure))
    assert (np.count_nonzero(pruned.reshape(-1, run, OUTPUTS), axis=1) == kept).all()
    other = peers.sparsegpt(weights, X.T @ X, kept, run)
    assert errors(pruned, X, weights).sum() < errors(other, X, weights).sum()


@pytest.mark.parametrize("damping", [0.0, 0.025, 1.0])
def test_the_weights_are_the_damped_fit_on_their_support(damping):
    pruned = np.asarray(jsp.prune(W, GRAM, S, damping=damping, steps=400))
    hessian = np.float64(GRAM) + damping * np.diag(np.diag(GRAM))
    for found, weights in zip(pruned.T, W.T, strict=True):
        wanted = refitted(np.flatnonzero(found), weights, hessian)
        np.testing.assert_allclose(found, wanted, atol=5e-3)


def test_it_is_near_the_best_of_all_supports():
    hessian = np.float64(GRAM[:10, :10]) + 0.025 * np.diag(np.diag(GRAM)[:10])
    pruned = np.asarray(jsp.prune(W[:10], GRAM[:10, :10], 5))

    def error(found, weights):
        return (found - weights) @ hessian @ (found - weights)

    supports = list(map(list, itertools.combinations(range(10), 5)))
    best = sum(
        min(error(refitted(each, w, hessian), w) for each in supports) for w in W[:10].T
    )
    assert sum(map(error, pruned.T, W[:10].T)) < 1.1 * best


@pytest.mark.parametrize("s", [1, 14, 40])
def test_uncorrelated_inputs_keep_their_largest_terms(s):
    gram = np.diag(np.diag(GRAM))
    np.testing.assert_allclose(
        jsp.prune(W, gram, s), peers.wanda(W, gram, s, INPUTS), atol=1e-4
    )


@pytest.mark.parametrize("spread", [0, 30])
@pytest.mark.parametrize(("inputs", "weights"), [(-20, 70), (20, -70)])
def test_scales_do_not_matter(spread, inputs, weights):
    scales = np.float32(2.0 ** np.linspace(-spread, spread, INPUTS).round())[:, None]
    gram = GRAM * scales * scales.T * np.float32(2.0**inputs)
    if spread:
        weights = 0  # Leave room in float32's range.
    pruned = jsp.prune(W / scales * np.float32(2.0**weights), gram, S)
    wanted = jsp.prune(W, GRAM, S)
    np.testing.assert_allclose(pruned * scales / 2.0**weights, wanted, atol=1e-4)


@pytest.mark.parametrize("scale", [2.0**-300, 2.0**300])
def test_a_float64_gram_may_lie_outside_the_range_of_float32(scale):
    pruned = jsp.prune(W, np.float64(GRAM) * scale, S)
    np.testing.assert_allclose(pruned, jsp.prune(W, GRAM, S), atol=1e-4)


def test_dead_inputs_go_first_whatever_their_weights():
    dead = np.arange(INPUTS) % 4 == 0
    gram, weights = GRAM * np.outer(~dead, ~dead), np.where(dead[:, None], 100 * W, W)
    assert not np.asarray(jsp.prune(weights, gram, S))[dead].any()
    np.testing.assert_allclose(
        jsp.prune(weights, gram, 36), W * ~dead[:, None], atol=1e-4
    )
    by_size = peers.magnitude(W, None, S, INPUTS)
    np.testing.assert_allclose(jsp.prune(W, 0 * GRAM, S), by_size, atol=1e-4)


@pytest.mark.parametrize("damping", [0.0, 0.025])
@pytest.mark.parametrize(
    "inputs", [X[:1], X[:12], np.tile(X[:, :12], 4)], ids=["one", "few", "copies"]
)
def test_a_singular_gram_is_fitted_almost_exactly(inputs, damping):
    pruned = jsp.prune(W, inputs.T @ inputs, S, damping=damping)
    assert errors(pruned, inputs).sum() < 1e-2 * errors(0 * W, inputs).sum()
    norms = np.linalg.norm(inputs, axis=0)[:, None]
    assert np.abs(norms * pruned).max() < 3 * np.abs(norms * W).max()


@pytest.mark.parametrize("samples", [1, 2, 8, 32, 64, 128])
@pytest.mark.parametrize("activation", [np.positive, np.tanh], ids=["linear", "tanh"])
def test_a_few_samples_do_about_as_well_as_magnitudes_on_new_ones(activation, samples):
    rng = np.random.default_rng(samples)
    few, new = (activation(rng.standard_normal((n, 64))) for n in (samples, 5000))
    weights = rng.standard_normal((64, 64))
    ours = errors(jsp.prune(weights, few.T @ few, 32), new, weights).sum()
    assert (
        ours < 1.25 * errors(peers.magnitude(weights, None, 32, 64), new, weights).sum()
    )


@pytest.mark.parametrize("copies", [2, 4])
def test_copies_of_independent_inputs_are_not_taken_for_few_samples(copies):
    inputs = np.tile(
        np.random.default_rng(0).standard_normal((5000, 48 // copies)), copies
    )
    pruned = jsp.prune(W, inputs.T @ inputs, S)
    assert errors(pruned, inputs).sum() < 1e-2 * errors(0 * W, inputs).sum()


def test_an_input_that_hardly_fired_gets_no_huge_weight():
    # On these samples, the first input is a faint echo of a dozen of the others.
    quiet = np.random.default_rng(0).standard_normal((400, INPUTS))
    quiet[:, 0] = 1e-5 * quiet[:, 1:13].sum(axis=1)
    weights = np.where((np.arange(INPUTS) < 13)[:, None], np.float32(1), W)
    pruned = jsp.prune(weights, quiet.T @ quiet, S, damping=0.025)
    assert np.abs(pruned).max() < 10 * np.abs(weights).max()


def test_bfloat16_comes_back_as_it_went_in():
    weights, gram = jnp.bfloat16(W), jnp.bfloat16(GRAM)
    pruned = jsp.prune(weights, gram, S)
    assert pruned.dtype == jnp.bfloat16
    assert errors(pruned).sum() < 1.1 * errors(jsp.prune(W, GRAM, S)).sum()


def test_float64_is_kept(x64):
    pruned = jsp.prune(np.float64(W), np.float64(GRAM), S, damping=0, steps=400)
    wanted = refitted(np.flatnonzero(pruned[:, 0]), W[:, 0], np.float64(GRAM))
    np.testing.assert_allclose(pruned[:, 0], wanted, atol=1e-9)


def test_nothing_changes_when_nothing_need_go():
    sparse = peers.magnitude(W, None, S, INPUTS)
    for weights, s in (W, INPUTS), (W, 1000), (sparse, S), (0 * W, S):
        np.testing.assert_array_equal(jsp.prune(weights, GRAM, s), weights)
    assert not np.any(jsp.prune(W, GRAM, 0))


def test_one_budget_goes_where_it_helps_most():
    weights = W * np.geomspace(0.1, 10, OUTPUTS, dtype=np.float32)
    pruned = jsp.prune(weights, GRAM, S * OUTPUTS, structure=structures.entries())
    assert np.count_nonzero(pruned) == S * OUTPUTS
    even = jsp.prune(weights, GRAM, S)
    assert errors(pruned, X, weights).sum() < errors(even, X, weights).sum() / 2


def test_other_structures_apply_to_the_matrix_as_given():
    free = np.arange(INPUTS) == 3
    pruned = np.asarray(jsp.prune(W, GRAM, S, structure=structures.rows(free=free)))
    kept = pruned.any(axis=1)
    assert kept[3]
    assert kept.sum() == S + 1
    assert errors(pruned).sum() < errors(W * kept[:, None]).sum() / 2
    pruned = np.asarray(jsp.prune(W, GRAM, 1, structure=structures.n_of_m(4, axis=1)))
    assert (np.count_nonzero(pruned.reshape(INPUTS, -1, 4), axis=2) == 1).all()


def test_under_jit_and_vmap_faults_are_nan_and_stay_apart():
    broken = np.where(np.arange(OUTPUTS) == 2, np.nan, W)
    batch = np.stack([W, broken, W]), np.stack([GRAM, GRAM, np.triu(GRAM)])
    first, second, third = jax.jit(jax.vmap(jsp.prune))(*batch, np.array([14, S, S]))
    assert errors(first).sum() == pytest.approx(
        errors(jsp.prune(W, GRAM, 14)).sum(), rel=0.05
    )
    assert np.isnan(second[:, 2]).all()
    assert np.isfinite(np.delete(second, 2, axis=1)).all()
    assert np.isnan(third).all()


def test_it_lowers_for_accelerators():
    assert not faults(lowered(lambda w, gram: jsp.prune(w, gram, S), W, GRAM))


def test_memory_is_a_few_copies_of_the_arguments():
    shapes = [jax.ShapeDtypeStruct(shape, "f4") for shape in [(512, 1024), (512, 512)]]
    compiled = jax.jit(lambda *layer: jsp.prune(*layer, 256)).lower(*shapes).compile()
    memory = compiled.memory_analysis()
    assert memory.temp_size_in_bytes < 10 * memory.argument_size_in_bytes


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"weights": W.T}, ValueError, r"\(20, 48\), got \(48, 48\): pass weights.T"),
        (
            {"weights": W[:, 0]},
            ValueError,
            r"weights must have shape \(inputs, outputs\)",
        ),
        ({"gram": X}, ValueError, r"gram must have shape .* got \(400, 48\)"),
        ({"weights": W * 1j}, TypeError, "weights must hold real numbers"),
        ({"gram": scipy.sparse.csr_array(GRAM)}, TypeError, "gram must be a dense"),
        ({"weights": W * np.inf}, ValueError, "weights must be finite"),
        ({"gram": GRAM * np.nan}, ValueError, "gram must be finite"),
        ({"gram": np.triu(GRAM)}, ValueError, "gram must be symmetric"),
        ({"gram": -GRAM}, ValueError, "positive semidefinite"),
        (
            {"gram": np.float32(2 * np.eye(INPUTS) - 0.5)},
            ValueError,
            "positive semidefinite",
        ),
        ({"s": 0.5}, ValueError, "s must be a non-negative integer"),
        ({"damping": -1}, ValueError, "damping must be non-negative"),
        ({"steps": 0}, ValueError, "steps must be at least 1"),
        ({"structure": "2:4"}, TypeError, "structure must be made"),
        ({"structure": structures.n_of_m(5)}, ValueError, "m = 5 divides"),
        ({"structure": structures.rank()}, ValueError, "cannot be rank"),
        ({"structure": structures.entries(lower=0)}, ValueError, "or bounded"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        jsp.prune(**{"weights": W, "gram": GRAM, "s": S} | changes)


def test_products_of_three_digits_cost_no_accuracy(monkeypatch):
    """A large layer's products are rounded so on a GPU."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, 200)).cumsum(axis=1) + 30 * rng.standard_normal(200)
    weights, gram = jnp.float32(rng.standard_normal((200, 20))), jnp.float32(X.T @ X)
    pattern, norms = Pattern.of(None, weights), pruning.input_norms(gram)

    def error():
        correlations = gram / norms / norms[:, None]
        settings = pattern, *map(jnp.asarray, (100, 0.025, 32))
        change = pruning.prune(weights, norms, correlations, *settings) - weights
        return np.sum((X @ change) ** 2) + 0.025 * np.sum(
            (norms[:, None] * change) ** 2
        )

    def in_tf32(*factors):
        return jnp.matmul(*(jax.lax.reduce_precision(a, 8, 10) for a in factors))

    exact = error()
    monkeypatch.setattr(pruning, "rough_product", in_tf32)
    assert exact != error() < 1.01 * exact


def test_zeros_stay_zeros():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 64)).cumsum(axis=1)
    first = jsp.prune(rng.standard_normal((64, 32)), X.T @ X, 16)
    second = jsp.prune(first, X.T @ X, 2, structure=structures.n_of_m(4))
    assert not np.any(second[first == 0])
    wanted = np.minimum(np.count_nonzero(first.reshape(16, 4, 32), axis=1), 2)
    assert np.count_nonzero(second) == wanted.sum()


def test_a_refit_past_the_dtypes_range_stays_finite():
    skip_unless_compiled(np.float16)
    pruned = jsp.prune(np.full((2, 1), 4e4, np.float16), np.ones((2, 2)), 1)
    assert sorted(np.ravel(pruned)) == [0, np.finfo(np.float16).max]


def test_a_kernel_is_pruned_for_its_patches():
    rng = np.random.default_rng(0)
    image, kernel = (
        rng.normal(size=(20, 20, 4)).cumsum(0),
        rng.normal(size=(3, 3, 4, 8)),
    )
    patches = np.lib.stride_tricks.sliding_window_view(image, (3, 3, 4))[:, :, 0]
    rows = patches.reshape(-1, 36)
    pruned = np.asarray(jsp.prune(kernel, rows.T @ rows, 18))
    assert (np.count_nonzero(pruned, axis=(0, 1, 2)) == 18).all()
    cut = kernel * (abs(kernel) > np.median(abs(kernel), axis=(0, 1, 2)))
    ours, plain = (np.tensordot(patches, each - kernel, 3) for each in (pruned, cut))
    assert np.sum(ours**2) < np.sum(plain**2) / 2
