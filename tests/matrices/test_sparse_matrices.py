"""A sparse X gives the fit of the dense one, and is never densified."""

import math
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from problems import D, K, N, assert_close, design, planted, refit

import jsp
from jsp.losses import multinomial, squared

STEPS = 8
X = design() * (np.random.default_rng(1).random((N, D)) < 0.7)  # Spans two chunks.
X[:, [0, 7, D - 1]] = X[[0, N - 1]] = 0
y = X @ planted() + design(2)[:, 0]


def with_duplicates(X):
    """Each entry as two halves, in no order."""
    coo = sp.coo_array(X)
    order = np.random.default_rng(0).permutation(2 * coo.nnz) % coo.nnz
    return sp.coo_array(
        (coo.data[order] / 2, (coo.row[order], coo.col[order])), X.shape
    )


def padded_bcoo(X):
    coo = with_duplicates(X)
    indices = np.r_[np.c_[coo.row, coo.col], [X.shape] * 5]
    return BCOO(
        (jnp.array(np.r_[coo.data, [9] * 5]), jnp.array(indices)), shape=X.shape
    )


FORMATS = {
    "csr": sp.csr_array,
    "csc matrix": sp.csc_matrix,
    "lil": sp.lil_array,
    "coo with duplicates": with_duplicates,
    "bcoo with duplicates and padding": padded_bcoo,
    "bcsr": lambda X: BCSR.from_scipy_sparse(sp.csr_array(X)),
}


def descend(X, s=D):
    return jsp.solve(squared(X, y), np.zeros(D), s, 0.0, max_steps=STEPS).theta


def expected(s=D):
    thetas, values, _ = reference.algorithm_1(
        reference.squared(X, y), np.zeros(D), s, 0, STEPS + 1
    )
    return thetas[values.argmin()]


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_follows_algorithm_1(name):
    assert_close(descend(FORMATS[name](X)), expected(), atol=1e-5)


def test_refit_equals_the_dense_one():
    sparse, dense = (refit(squared(A, y), 5) for A in (sp.csr_array(X), X))
    assert_close(sparse.theta, dense.theta)


@pytest.mark.parametrize("name", ["bcoo with duplicates and padding", "bcsr"])
def test_a_traced_matrix_under_vmap_over_s(name):
    run = jax.jit(jax.vmap(descend, (None, 0)))
    thetas = run(FORMATS[name](X), np.array([2, D]))
    assert_close(thetas, [expected(2), expected(D)], atol=1e-5)


def test_a_jax_matrix_may_be_closed_over():
    matrix = FORMATS["bcsr"](X)
    value = jax.jit(lambda theta: squared(matrix, y)(theta))(planted())
    assert_close(value, reference.squared(X, y)(planted())[0])


def test_the_users_matrix_is_not_modified():
    matrix = sp.csc_array(([1.0, 2.0, 3.0], [1, 0, 1], [0, 3]), (2, 1))
    assert_close(squared(matrix, [0, 0])([1.0]), (2**2 + 4**2) / 4)
    assert (matrix.data.tolist(), matrix.indices.tolist()) == ([1, 2, 3], [1, 0, 1])


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64])
def test_integers_and_booleans_are_read_as_floats(dtype):
    counts = np.array([[200, 0], [0, 1]]).astype(dtype)
    wanted = reference.squared(1.0 * counts, np.zeros(2))(np.array([2.0, -1.0]))[0]
    assert_close(squared(sp.csr_array(counts), [0, 0])([2.0, -1.0]), wanted)


def test_a_matrix_of_zeros():
    assert not descend(sp.csr_array((N, D))).any()


def test_multinomial_rows_with_weights_ridge_and_an_intercept():
    labels = np.digitize(y, [-1, 1])
    settings = {"weights": np.arange(N) % K, "ridge": 0.01, "intercept": True}
    dense, sparse = (
        refit(
            multinomial(A, labels, **settings),
            4,
            structure=jsp.structures.rows(),
            max_s=D,
        )
        for A in (X, sp.csr_array(X))
    )
    assert_close(sparse.value, dense.value)
    assert_close(sparse.theta.coef, dense.theta.coef, atol=5e-3)


def test_refit_makes_no_array_near_the_size_of_the_dense_matrix():
    n, d = 20_000, 100_000
    loss = squared(sp.eye_array(n, d), np.ones(n), intercept=True)
    program = jax.jit(lambda loss: refit(loss, 5)).lower(loss).as_text()
    shapes = re.findall(r"tensor<([\dx]+)x\w+>", program)
    assert d <= max(math.prod(map(int, s.split("x"))) for s in shapes) < n * d / 100


LARGE = """
import numpy as np, scipy.sparse, jsp
rng, n, d, stored = np.random.default_rng(0), 20_000, 1_000_000, 10_000_000
columns = rng.integers(0, d, stored, dtype=np.int32)
starts = np.arange(0, stored + 1, stored // n)
X = scipy.sparse.csr_array((rng.standard_normal(stored), columns, starts), (n, d))
y = rng.standard_normal(n)
loss = jsp.losses.squared(X, y)
step = jsp.steps.fixed(100)
solution = jsp.solve(loss, loss.zeros(), 100, 0.0, step=step, max_steps=2)
assert solution.value < 0.999 * np.mean(y**2) / 2
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
def test_ten_million_non_zeros_fit_in_two_gigabytes(pytestconfig):
    command = [sys.executable, "-c", LARGE]
    kibibytes = subprocess.check_output(command, cwd=pytestconfig.rootpath)
    assert 1024 * int(kibibytes) < 2e9
