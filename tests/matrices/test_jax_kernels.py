"""Each storage's kernels for JAX, against NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from problems import as_design, centred_design

import jsp
from jsp._matrices import (
    checked_matrix,
    dtype_for,
    products,
)
from jsp._utils import snapshots

F32 = np.dtype(np.float32)
N, D = 67, 2053  # Primes, and wide enough for columns to be gathered.
RNG = np.random.default_rng(0)
X = RNG.standard_normal((N, D)).astype(F32)
FAR = X.copy()
FAR[:, [1, D - 1]] += np.float32([1e6, -40])
close = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=2e-4)


def sparse_coef(rows, count, seed=0):
    rng, coef = np.random.default_rng(seed), np.zeros((rows, D), F32)
    used = [1, D - 1, *rng.choice(D, count, replace=False)]
    coef[:, used] = rng.standard_normal((rows, len(used))) / count**0.5
    return coef


def operations(design, coef, rows, indices):
    return (
        design.times_sparse(coef),
        design.correlate(rows),
        design.correlate_squares(rows),
        design.columns(indices),
    )


def check(run, matrix, outputs):
    rows = RNG.standard_normal((outputs, N)).astype(F32)
    indices = np.int32([D - 1, 1, D, 7, 1])
    for count in 20, 200:  # The second is too many columns to gather.
        coef = sparse_coef(outputs, count)
        found, shift = run(coef, rows, indices)
        A = matrix.astype(float) - np.asarray(shift, float)
        columns = np.c_[A, np.zeros(N)][:, indices].T
        wanted = coef @ A.T, rows @ A, rows @ A**2, columns
        jax.tree.map(close, found, wanted)
    return shift


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("centre", [False, True])
def test_a_traced_matrix_in_either_layout(centre, transposed, outputs):
    @jax.jit
    def run(A, *operands):
        if not centre:
            return operations(as_design(A, F32, transposed=transposed), *operands), 0
        design, shift = centred_design(A, F32, transposed=transposed)
        return operations(design, *operands), shift

    matrix = FAR if centre else X
    given = matrix.T if transposed else matrix
    shift = check(functools.partial(run, given), matrix, outputs)
    if centre:
        assert np.flatnonzero(shift).tolist() == [1, D - 1]


def test_the_accelerators_forms_of_a_centred_matrix(monkeypatch):
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *args, default, cpu: default(*args)
    )
    design, shift = centred_design(jax.device_put(FAR), F32)
    run = jax.jit(lambda *args: operations(*args))
    check(lambda *args: (run(design, *args), shift), FAR, 2)


def test_folding_takes_each_row_once_over_several_turns(monkeypatch):
    monkeypatch.setattr(products, "_CACHED", 0)
    monkeypatch.setattr(products, "_BLOCK", 2 * D)
    weights = RNG.standard_normal((1, N)).astype(F32)
    close(jax.jit(lambda X: as_design(X, F32).correlate(weights))(X), weights @ X)


def test_a_jax_array_is_read_in_place_and_centred_there():
    array = jax.device_put(FAR)
    design, shift = centred_design(array, F32)
    assert design.array is as_design(array, F32).array is array
    close(shift[[1, D - 1]], FAR[:, [1, D - 1]].mean(axis=0, dtype=float), rtol=1e-7)
    near = jsp.losses.squared(jax.device_put(X), X[:, 0], intercept=True)
    assert near.model.design.shift is None


@pytest.mark.parametrize("shape", [(3, 2), (1100, 1900), (30_000, 71), (71, 30_000)])
def test_a_numpy_array_in_any_order_is_copied(shape):
    values = RNG.integers(9, size=shape).astype(F32)
    aligned = snapshots.private_copy(values.T).T
    for given in values.copy(), aligned, values.astype(">f8")[::-1].copy()[::-1]:
        design = as_design(checked_matrix(given), F32)
        given[...] = -1
        stored = np.asarray(design.array)
        np.testing.assert_array_equal(stored.T if design.by_feature else stored, values)


@pytest.mark.usefixtures("x64")
def test_big_endian_floats_keep_their_precision():
    assert dtype_for(checked_matrix(np.ones((2, 2), ">f8"))) == np.float64
    assert dtype_for(checked_matrix(np.ones((2, 2), ">f4"))) == np.float32


@pytest.mark.parametrize("convert", [np.array, np.int64, scipy.sparse.csr_array])
def test_timestamps_are_centred_before_they_are_rounded(convert):
    seconds = np.c_[1.7e9 + np.arange(N), np.arange(N) % 9 == 0, np.full(N, 3.0)]
    design, shift = centred_design(convert(seconds), F32)
    wanted = [np.arange(N) - N // 2, seconds[:, 1], np.zeros(N)]
    close(design.columns(np.arange(3)), wanted)
    close(shift, [1.7e9, 0, 3])


def test_a_wide_numpy_array_is_centred_in_its_own_order():
    seconds = 1.7e9 + RNG.integers(9, size=(5, 2**14))
    design, _ = centred_design(seconds, F32)
    assert not design.by_feature
    close(design.array, seconds - seconds.mean(axis=0))


def test_a_centred_sparse_matrix_stays_sparse():
    matrix = X[:, :40] * (RNG.random((N, 40)) < 0.1)
    matrix[:, 1] = FAR[:, 1]
    matrix[2:, 2] = FAR[2:, -1]

    def densified(A):
        design, shift = centred_design(A, F32)
        assert design.stored <= np.count_nonzero(matrix) + 2
        return design.columns(jnp.arange(40)).T, shift

    bcoo = BCOO.fromdense(matrix)
    for (found, shift), far in (
        (densified(bcoo), [1, 2]),
        (jax.jit(densified)(bcoo), [1]),
    ):
        assert np.flatnonzero(shift).tolist() == far
        close(found, matrix - shift)
        assert abs(found[:, far].mean(axis=0)).max() < 0.1


def test_an_empty_bcoo_under_jit_is_a_zero_matrix():
    empty = BCOO((np.zeros(0, F32), np.zeros((0, 2), np.int32)), shape=(3, 2))
    product = jax.jit(lambda A: as_design(A, F32).times_sparse(jnp.ones((1, 2))))(empty)
    np.testing.assert_array_equal(product, np.zeros((1, 3)))


def by_lane(X, y):
    def solve(s):
        loss = jsp.losses.squared(X, y)
        return jsp.solve(loss, loss.zeros(), s).theta

    return jax.vmap(solve)(jnp.arange(1, 5))


def by_many_lanes(X, y):
    """A working set for each would take more memory than X."""
    loss = jsp.losses.squared(X, y)
    return jax.vmap(lambda s: jsp.solve(loss, loss.zeros(), s, 0.0).theta)(
        jnp.arange(64)
    )


def with_intercept(X, y, **options):
    loss = jsp.losses.logistic(X, y, intercept=True)
    return jsp.solve(loss, loss.zeros(), 20, **options).theta


def own_loss(X, y):
    def loss_fn(theta):
        return jnp.mean((theta @ X.T - y) ** 2)

    return jsp.solve(loss_fn, jnp.zeros(X.shape[1]), 20, 0.0, history=True).theta


@pytest.mark.parametrize(
    "solve",
    [by_lane, own_loss, functools.partial(with_intercept, refit=True), by_many_lanes],
)
def test_a_solve_on_a_gigabyte_needs_little_memory_beside_it(solve):
    shapes = [
        jax.ShapeDtypeStruct(shape, F32) for shape in [(25_000, 10_000), (25_000,)]
    ]
    memory = jax.jit(solve).lower(*shapes).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 0.2 * memory.argument_size_in_bytes
