"""Packed calls in JAX, against the same numbers as floats."""

import math
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from genotypes import as_int8, calls, imputed, trait, written

import jsp
from jsp._matrices import coded
from jsp.matrices import hstack, lazy

N, D = 203, 301
CALLS = calls(N, D)
DENSE, AGE = imputed(CALLS), np.linspace(40, 70, N)
Y = sum(trait(DENSE, [10, 150, 290]))


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(coded, "_ON_CPU", 2**13)


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    return written(tmp_path_factory.mktemp("bed") / "a.bed", CALLS)


@pytest.mark.parametrize("kind", ["bed", "int8", "mixed", "floats"])
def test_the_kernels(kind, bed):
    rng, dense = np.random.default_rng(0), DENSE
    X = lazy(as_int8(CALLS), missing=-127) if kind == "int8" else bed
    X = lazy(CALLS, missing=np.nan) if kind == "floats" else X
    if kind == "mixed":
        rows = rng.integers(N, size=50)
        parts = [
            bed[:, :99],
            pd.DataFrame({"age": AGE}),
            bed[:, 99:],
            np.eye(N, 2, dtype=np.int8),
        ]
        X = hstack(parts)[rows]
        dense = np.c_[DENSE[:, :99], AGE, DENSE[:, 99:], np.eye(N, 2)][rows]
    (n, d), shift = dense.shape, rng.normal(size=dense.shape[1])
    matrix, dense = X._matrix().less(shift).on_device(np.float32), dense - shift
    r, coef = rng.normal(size=(3, n)), rng.normal(size=(2, d)) * (rng.random(d) < 0.1)
    coef[:, [99, -1]] = 1

    @jax.jit
    def results(X, r, coef):
        return [
            X.correlate(r),
            X.correlate(r[:1]),
            X.correlate_squares(r),
            X.times(coef),
            X.times_sparse(coef),
            X.columns(jnp.array([d - 1, 99, 0, d])),
            jax.grad(lambda coef: jnp.vdot(X.times(coef), r[:2]))(coef),
        ]

    wanted = [r @ dense, r[:1] @ dense, r @ dense**2, coef @ dense.T, coef @ dense.T]
    wanted += [dense.T[[-1, 99, 0, 0]] * [[1], [1], [1], [0]], r[:2] @ dense]
    for ours, theirs in zip(results(matrix, r, coef), wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5 * abs(theirs).max())


def test_a_device_holds_two_bits_for_each_call(bed):
    loss = jsp.losses.squared(hstack([AGE, bed]), Y, intercept=True)
    held = sum(leaf.nbytes for leaf in jax.tree.leaves(loss))
    assert N * D / 4 < held < N * D / 4 + 20 * (N + D)


@pytest.mark.parametrize("options", [{"max_s": 3}, {"refit": True}], ids=str)
def test_solve_takes_the_steps_of_the_calls_in_memory(options, bed):
    pair = hstack([AGE, bed]), np.c_[AGE, DENSE]
    losses = [jsp.losses.logistic(X, Y > 0, intercept=True, ridge=1e-3) for X in pair]
    steps = {"max_steps": 12} if "max_s" in options else {}
    ours, wanted = (jsp.solve(f, f.zeros(), 3, 0.2, **options, **steps) for f in losses)
    np.testing.assert_allclose(ours.theta.coef, wanted.theta.coef, rtol=2e-3)
    assert losses[0](ours.theta) == pytest.approx(float(wanted.value), rel=1e-4)


def test_traits_share_the_calls_under_vmap(bed):
    def fit(X, y):
        loss = jsp.losses.squared(X, y)
        return jsp.solve(loss, loss.zeros(), 3, 0.0, max_steps=5).theta

    traits = jnp.array([Y, Y[::-1]])
    ours, wanted = (jax.vmap(lambda y, X=X: fit(X, y))(traits) for X in (bed, DENSE))
    np.testing.assert_allclose(ours, wanted, rtol=1e-3)


def test_a_loss_pickles_and_reaches_a_device_only_when_jax_needs_it(bed):
    loss = pickle.loads(pickle.dumps(jsp.losses.squared(bed, jnp.asarray(Y))))
    best = jsp.best_subset(loss, 3)
    assert loss._model is None
    assert jax.jit(loss)(best.theta) == pytest.approx(best.value, rel=1e-5)
    with pytest.raises(TypeError, match="through jit"):
        jsp.best_subset(jax.jit(lambda loss: loss)(loss), 3)


def test_a_biobank_lowers_for_accelerators_with_no_large_temporary():
    n, d, like = 400_000, 500_000, jax.ShapeDtypeStruct
    each = like((d,), np.float32)
    X = coded.Coded(
        like((d, n // 16), np.uint32),
        each,
        each,
        like((10, n), np.float32),
        like((10,), np.int32),
        True,
        None,
    )
    products = jax.jit(lambda X, r, coef: (X.correlate(r), X.times_sparse(coef)))
    operands = like((32, n), np.float32), like((1, d), np.float32)
    for platform in "cuda", "tpu":
        text = jax.export.export(products, platforms=[platform])(
            X, *operands
        ).mlir_module()
        shapes = re.findall(r"tensor<([\dx]+)xf32>", text)
        assert 2**26 < max(math.prod(map(int, s.split("x"))) for s in shapes) <= 2**27
