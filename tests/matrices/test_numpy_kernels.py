"""Each storage's kernels for NumPy, and their standardising, against a plain array."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from jsp._fitting import moments
from jsp._matrices import Dense, Factors, Joined, Pairs, Sparse, Standardised
from jsp._matrices.factors import UNSEEN
from jsp._matrices.within import LevelCodes, Within

rng = np.random.default_rng(0)
N, D = 300, 700
X = rng.standard_normal((N, D)) * (rng.random((N, D)) < 0.2)
CENTRE, FACTOR = rng.standard_normal(D), rng.uniform(1, 2, D)
LEVELS = rng.integers(-1, 350, (N, 2))
CODES = np.where(LEVELS < 0, -1, LEVELS + np.array([0, 350])).astype(np.int32)
DUMMIES = 1.0 * (CODES[:, :, None] == np.arange(D)).any(axis=1)
ORDER = rng.permutation(2 * D)[:D]

STORED = {
    "by sample": (Dense(X, False), X),
    "by feature": (Dense(X.T.copy()), X),
    "shifted": (Dense(X, False).less(CENTRE), X - CENTRE),
    "sparse": (Sparse.of(sparse.csr_array(X)), X),
    "factors": (Factors(CODES, np.arange(D) // 350), DUMMIES),
}
STORED["joined"] = (
    Joined((STORED["by feature"][0], STORED["factors"][0]), ORDER),
    np.hstack([X, DUMMIES])[:, ORDER],
)
ENDS = np.sort(rng.integers(0, D, (2, D)), axis=0)
STORED["pairs"] = Pairs(X.T.copy(), *ENDS), X[:, ENDS[0]] * X[:, ENDS[1]]
WRAPPED = {
    f"{name}, {kind}": (Standardised(matrix, centre, FACTOR), (A - centre) * FACTOR)
    for name, (matrix, A) in STORED.items()
    for kind, centre in {"centred": CENTRE, "scaled": 0 * CENTRE}.items()
}
GROUPS, SHARES = np.arange(N) % 40, rng.dirichlet(np.ones(N))
MEANS = np.array(
    [np.average(X[g == GROUPS], 0, SHARES[g == GROUPS]) for g in range(40)]
)
WITHIN = Within(STORED["sparse"][0], LevelCodes(GROUPS), SHARES, np.arange(D))
EVERY = STORED | WRAPPED | {"within": (WITHIN, X - MEANS[GROUPS])}


@pytest.mark.parametrize("name", EVERY)
def test_the_products_and_columns(name):
    matrix, A = EVERY[name]
    rows, coef, at = (
        rng.random((2, N)),
        rng.random((3, D)),
        np.array([7, 2, D - 1, 400]),
    )
    close = {"atol": 1e-9}
    assert_allclose(matrix.times(coef), coef @ A.T, **close)
    assert_allclose(matrix.correlate(rows), rows @ A, **close)
    assert_allclose(matrix.correlate_squares(rows), rows @ A**2, **close)
    assert_allclose(matrix.columns(at), A.T[at], **close)
    assert_allclose(matrix.subset(at), A[:, at], **close)
    assert_allclose(matrix.gram(rows[0], at), A.T[at] * rows[0] @ A, **close)
    assert_allclose(
        matrix.subset(at).gram(rows[0]), A.T[at] * rows[0] @ A[:, at], **close
    )
    assert matrix.subset(at[:0]).times(coef[:, :0]).tolist() == [[0] * N] * 3


@pytest.mark.parametrize("name", STORED)
def test_taking_rows(name):
    matrix, A = STORED[name]
    assert_allclose(matrix.take(np.array([5, 1, 5])), A[[5, 1, 5]])


def test_gaps_are_found_and_filled():
    holed, codes = X.copy(), CODES.copy()
    holed[[3, 9], [4, 600]], codes[11, 1] = np.nan, UNSEEN
    parts = Dense(holed, False), Sparse.of(sparse.csr_array(holed))
    matrix = Joined((*parts, Factors(codes, np.arange(D) // 350)), np.arange(3 * D))
    assert matrix.gaps()[0].tolist() == [3, 9, 3, 9, 11]
    A, values = np.hstack([holed, holed, DUMMIES]), rng.random(3 * D)
    A[11, -350:] = np.nan
    assert np.isnan(A[matrix.gaps()]).all()
    filled = np.where(np.isnan(A), values, A)
    assert_allclose(matrix.filled(values), filled)
    assert_allclose(matrix.filled(values).times(values[None])[0], filled @ values)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("name", ["dense", "float32", "far", "sparse", "gaps"])
def test_a_large_matrix_is_standardised_as_a_small_one(name, centred, monkeypatch):
    monkeypatch.setattr(moments, "SMALL", 0)
    A = X + 1e4 * (name == "far")
    A[:, 0], A[:, 1], A[:, 2] = 3, 0, 1e5 + rng.standard_normal(N)
    A[:, 3] *= 1e20
    A[7, 4] = np.nan if name == "gaps" else 1
    A = A.astype(np.float32 if name == "float32" else float)
    is_sparse = name in ("sparse", "gaps")
    matrix = Sparse.of(sparse.csr_array(A)) if is_sparse else Dense(A, False)
    design, found = moments.standardised(matrix, SHARES, centred)
    assert not isinstance(design, Dense)

    A = np.where(np.isnan(A), np.ma.average(np.ma.masked_invalid(A), 0, SHARES), A)
    mean = np.average(A, 0, SHARES)
    spread = np.sqrt(np.average((A - centred * mean) ** 2, 0, SHARES))
    spread[0] *= not centred
    tolerance = 1e-4 if name == "float32" else 1e-9
    assert_allclose(found.scale, spread, rtol=tolerance)
    assert_allclose(found.mean, mean, rtol=tolerance, atol=tolerance)
    wanted = (A - found.centre) / np.where(spread > 0, spread, np.inf)
    assert_allclose(design, wanted, rtol=tolerance, atol=tolerance)
    rows = rng.random((1, N)) / N
    assert_allclose(design.correlate(rows), rows @ wanted, atol=tolerance)
