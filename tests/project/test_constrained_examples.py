"""The examples of sparse principal components and of the Lorenz equations."""

import itertools

import numpy as np
import pytest
from problems import assert_close

from examples import lorenz, sparse_pca

CORRELATIONS = sparse_pca.correlations()


def explained(v):
    return v @ CORRELATIONS @ v


def test_the_lorenz_equations_are_recovered(capsys):
    lorenz.main()
    assert capsys.readouterr().out.splitlines() == [
        "dx/dt = -10.0 x +10.0 y",
        "dy/dt = +28.0 x -1.0 y -1.0 xz",
        "dz/dt = -2.7 z +1.0 xy",
    ]


def test_the_sparse_component_is_that_of_exhaustive_search():
    supports = np.array(list(itertools.combinations(range(30), 4)))
    blocks = CORRELATIONS[supports[:, :, None], supports[:, None, :]]
    v = sparse_pca.component(CORRELATIONS, 4)
    assert np.count_nonzero(v) == 4
    assert_close(explained(v), np.linalg.eigvalsh(blocks).max(), rtol=1e-6)


def test_it_explains_at_least_as_much_as_abess():
    pytest.importorskip("abess")
    for s in sparse_pca.SIZES:
        theirs = explained(sparse_pca.abess_component(CORRELATIONS, s))
        assert explained(sparse_pca.component(CORRELATIONS, s)) >= theirs * (1 - 1e-6)


def test_the_sparse_pca_script_prints_each_size(capsys):
    sparse_pca.main()
    assert capsys.readouterr().out.count("jsp   explains") == len(sparse_pca.SIZES)
