"""`jsp.encode`, against brute force in float64 and scikit-learn's OMP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from jax.test_util import check_grads
from lowering import faults, lowered
from scipy.optimize import nnls

import jsp

M, ATOMS, COUNT, S = 12, 30, 70, 4


def problem(seed=0, shared=0.0):
    """Atoms of very different norms. `shared` gives them a part in common."""
    rng = np.random.default_rng(seed)
    D = (rng.standard_normal((M, ATOMS)) + shared) * rng.lognormal(0, 2, ATOMS)
    return np.float32(D), np.float32(rng.standard_normal((M, COUNT)) + shared)


D, Y = problem()


def wide(array):
    return np.asarray(array, complex if np.iscomplexobj(array) else float)


def misfits(D, Y, codes):
    return np.sum(np.abs(wide(D) @ wide(codes) - Y) ** 2, axis=0)


def least_misfit(D, y, support, nonnegative):
    columns = wide(D[:, support])
    fit = nnls(columns, y)[0] if nonnegative else np.linalg.lstsq(columns, y)[0]
    return misfits(columns, y, fit)


def assert_no_move_helps(D, Y, codes, s, nonnegative=False, rtol=1e-4):
    for y, code in zip(wide(Y.T), np.asarray(codes).T, strict=True):
        support = list(np.flatnonzero(code))
        assert len(support) <= s
        rests = [support[:i] + support[i + 1 :] for i in range(len(support))]
        rests = [support] if len(support) < s else rests
        trials = ([*rest, atom] for rest in rests for atom in range(D.shape[1]))
        best = min(least_misfit(D, y, trial, nonnegative) for trial in trials)
        assert misfits(D, y, code) <= best * (1 + rtol) + 1e-10 * np.vdot(y, y).real


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("seed", "shared"), [(0, 0.0), (1, 1.0), (2, 5.0)])
def test_no_single_swap_helps_any_signal(seed, shared, nonnegative):
    D, Y = problem(seed, shared)
    codes = jsp.encode(D, Y, S, nonnegative=nonnegative)
    assert (codes.min() >= 0) == nonnegative
    assert_no_move_helps(D, Y, codes, S, nonnegative)


def test_image_patches_fit_better_than_by_omp_and_no_swap_helps():
    """Here some supports have a condition number of 1000."""
    pytest.importorskip("PIL")
    pytest.importorskip("sklearn")
    from benchmarks.speed.signals import cosines, omp, patches

    D, Y = np.float64(cosines()), np.float64(patches(2000))
    codes = np.asarray(jsp.encode(D, Y, 8))
    ours, theirs = misfits(D, Y, codes), misfits(D, Y[:, :200], omp(D, Y[:, :200], 8))
    assert ours[:200].sum() < theirs.sum()
    assert (ours <= np.sum(Y**2, axis=0)).all()
    sizes = np.abs(codes).max(axis=0) / np.maximum(np.linalg.norm(Y, axis=0), 1e-3)
    hardest = np.argsort(-sizes)[:3]
    assert sizes[hardest[0]] > 20
    assert_no_move_helps(D, Y[:, hardest], codes[:, hardest], 8, rtol=1e-2)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_zero_and_repeated_atoms_change_nothing(nonnegative):
    cluttered = np.hstack([0 * D[:, :4], D[:, :13], 4 * D[:, :13]])
    codes = np.asarray(jsp.encode(cluttered, Y, S, nonnegative=nonnegative))
    assert not codes[:4].any()
    assert not (codes[4:17] * codes[17:]).any()
    assert_no_move_helps(cluttered, Y[:, :20], codes[:, :20], S, nonnegative)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("rank", [1, 5, M])
def test_s_above_the_rank_gives_the_full_fit(rank, nonnegative):
    low = np.float32(
        np.random.default_rng(1).integers(-3, 4, (M, rank)) @ np.sign(D[:rank])
    )
    codes = jsp.encode(low, Y, 1000, nonnegative=nonnegative)
    assert np.count_nonzero(codes, axis=0).max() <= rank
    wanted = [least_misfit(low, y, slice(None), nonnegative) for y in np.float64(Y.T)]
    np.testing.assert_allclose(misfits(low, Y, codes), wanted, rtol=1e-4, atol=1e-6)


def test_a_signal_takes_no_more_atoms_than_it_needs():
    wanted = np.eye(ATOMS, COUNT) * 2  # The signals past the last atom are zero.
    codes = jsp.encode(D, np.float32(D @ wanted), S)
    np.testing.assert_allclose(codes, wanted, rtol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_signal_harms_no_other(bad):
    spoilt = Y.copy()
    spoilt[3, 5] = bad
    codes, clean = jsp.encode(D, spoilt, S), jsp.encode(D, Y, S)
    assert np.isnan(codes[:, 5]).all()
    np.testing.assert_allclose(
        np.delete(codes, 5, 1), np.delete(clean, 5, 1), rtol=1e-4
    )
    slope = jax.grad(lambda D, Y: jsp.encode(D, Y, S)[:, 6:].sum())
    np.testing.assert_allclose(slope(D, spoilt), slope(D, Y), rtol=1e-4)


@pytest.mark.parametrize("scale", [2.0**-80, 2.0**80])
def test_scales_do_not_matter(scale):
    codes = jsp.encode(D * np.float32(scale), Y * np.float32(scale), S)
    np.testing.assert_allclose(codes, jsp.encode(D, Y, S), rtol=1e-4)


def test_chunks_jit_and_vmap_give_the_same_codes():
    wanted = jsp.encode(D, Y, S)
    np.testing.assert_allclose(jsp.encode(D, Y, S, batch_size=1), wanted, rtol=1e-3)
    each = jax.jit(jax.vmap(lambda D, y: jsp.encode(D, y, S), (None, 1), 1))
    np.testing.assert_allclose(each(D, Y), wanted, rtol=1e-3)
    assert np.isnan(each(D * np.nan, Y)).all()


def test_no_atoms_and_no_signals():
    np.testing.assert_array_equal(
        jsp.encode(D, Y, 0), np.zeros((ATOMS, COUNT)), strict=False
    )
    assert jsp.encode(D, Y[:, :0], S).shape == (ATOMS, 0)


def test_float64_is_kept_and_bfloat16_is_widened(x64):
    codes = jsp.encode(np.float64(D), np.float64(Y), S)
    assert_no_move_helps(D, Y[:, :10], codes[:, :10], S, rtol=1e-12)
    narrow = jax.eval_shape(
        lambda *a: jsp.encode(*a, S), jnp.bfloat16(D), jnp.bfloat16(Y)
    )
    assert narrow.dtype == jnp.float32


def test_memory_does_not_grow_with_the_signals():
    signals = jax.ShapeDtypeStruct((M, 1_000_000), "f4")
    encode = jax.jit(lambda Y: jsp.encode(D, Y, S, batch_size=64))
    memory = encode.lower(signals).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2e6  # The result has 120 MB.


@pytest.mark.parametrize("shared", [0.0, 2.0])
def test_no_single_swap_helps_a_complex_signal(shared):
    D, Y = (a + 1j * b for a, b in zip(problem(0, shared), problem(1), strict=True))
    codes = jsp.encode(D, Y, S)
    assert codes.dtype == np.complex64
    assert_no_move_helps(D, Y, codes, S)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_masked_signal_gets_the_code_of_its_other_entries(nonnegative):
    seen = np.random.default_rng(0).random(Y.shape) < 0.7
    seen[:, 0], seen[:, 1] = False, np.arange(M) < 2
    spiky = np.hstack([D, np.eye(M, dtype=D.dtype)])  # A mask can hide a whole atom.
    gappy, options = np.where(seen, Y, np.nan), {"nonnegative": nonnegative}
    codes = np.asarray(jsp.encode(spiky, gappy, S, observed=seen, **options))
    assert not codes[:, 0].any()
    assert not codes[ATOMS:][~seen].any()
    for k in range(1, 25):
        own = spiky[seen[:, k]], Y[seen[:, k], k : k + 1], codes[:, k : k + 1]
        assert_no_move_helps(*own, S, nonnegative)
    masked = jsp.encode(spiky, np.ma.masked_invalid(gappy), S, **options)
    np.testing.assert_array_equal(masked, codes)


def test_one_mask_may_serve_all_signals():
    seen = np.arange(M) % 4 > 0
    wanted = jsp.encode(D[seen], Y[seen], S)
    np.testing.assert_allclose(jsp.encode(D, Y, S, observed=seen), wanted, rtol=1e-3)


def test_tol_stops_forward_selection_where_it_is_first_met():
    tol, codes = 6.0, np.asarray(jsp.encode(D, Y, M, tol=6.0))
    for y, code in zip(wide(Y.T), codes.T, strict=True):
        support, misfit = [], y @ y
        while misfit > tol:
            atom, value = reference.best_addition(wide(D), y, support)
            support, misfit = [*support, atom], 2 * M * value
        assert np.flatnonzero(code).tolist() == sorted(support)
    assert len(set(np.count_nonzero(codes, axis=0))) >= 3
    assert_no_move_helps(D, Y[:, :10], jsp.encode(D, Y, S, tol=1e-3)[:, :10], S)
    signed = jsp.encode(D, Y, M, tol=tol, nonnegative=True)
    assert (misfits(D, Y, signed) <= tol * 1.001).all()
    full = jsp.encode(D, Y, M, nonnegative=True)
    assert (np.count_nonzero(signed, axis=0) < np.count_nonzero(full, axis=0)).all()


@pytest.mark.parametrize("kind", ["plain", "masked", "complex", "short"])
def test_the_derivative_is_that_of_finite_differences(kind, x64):
    point = wide(D / np.linalg.norm(D, axis=0)), wide(Y[:, :5])
    if kind == "complex":
        point = tuple(a + 1j * a[::-1] for a in point)
    options = {"masked": {"observed": Y[:, :5] > -1}, "short": {"tol": 6.0}}.get(
        kind, {}
    )
    check_grads(lambda *a: jsp.encode(*a, S, **options), point, 1, eps=1e-7)


def test_it_lowers_for_accelerators():
    def loss(D, Y):
        return jnp.sum(jsp.encode(D, Y, S, observed=Y > 0, tol=0.1))

    assert not faults(lowered(jax.grad(loss), D, Y))
    assert not faults(lowered(lambda *a: jsp.encode(*a, S, nonnegative=True), D, Y))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"signals": Y.T}, ValueError, r"\(12, 30\), got \(70, 12\): .* are columns"),
        ({"signals": Y[None]}, ValueError, r"signals must have shape \(12, k\)"),
        ({"dictionary": D[0]}, ValueError, r"dictionary must have shape \(m, atoms\)"),
        ({"dictionary": D * np.inf}, ValueError, "dictionary must be finite"),
        ({"signals": Y * 1j, "nonnegative": True}, TypeError, "needs a real"),
        ({"dictionary": np.ma.masked_less(D, 0)}, ValueError, "dictionary has masked"),
        ({"observed": 1 * (Y > 0)}, TypeError, "observed must hold True and False"),
        ({"observed": Y[0] > 0}, ValueError, r"shape of signals, \(12, 70\), or"),
        ({"tol": -1}, ValueError, "tol must be non-negative"),
        ({"s": -1}, ValueError, "s must be a non-negative integer"),
        ({"nonnegative": "yes"}, TypeError, "True or False"),
        ({"batch_size": 0}, ValueError, "batch_size must be at least 1"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        jsp.encode(**{"dictionary": D, "signals": Y, "s": S} | changes)


def test_a_traced_s_is_refused():
    with pytest.raises(TypeError, match="s fixes array shapes"):
        jax.jit(jsp.encode)(D, Y, S)
