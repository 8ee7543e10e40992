"""The search's linear algebra, against least squares solved afresh in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jsp._objectives.protocol import Root, Roots
from jsp._search.compiled import factor, fit, gains, phases, projection, rounding
from jsp._search.compiled.model import SweptModel
from jsp._search.compiled.projection import ScaledColumns
from jsp._search.compiled.state import SearchState

ORDER, HELD, OUTPUTS = 12, 6, 2


def columns(seed, difference):
    """Unit columns that differ from one another by about `difference`, and outputs."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(50, 1)) + difference * rng.normal(size=(50, ORDER))
    A = (A / np.linalg.norm(A, axis=0)).astype(np.float32).astype(float)
    return A, rng.normal(size=(50, OUTPUTS))


def minimum(A, Y, chosen):
    return np.sum((A[:, chosen] @ np.linalg.lstsq(A[:, chosen], Y)[0] - Y) ** 2) / 2


@jax.jit
def model_of(A, gradient):
    """With the first `HELD` columns in the support."""
    roots = Roots(True, lambda at: Root(A.T[at], jnp.zeros(len(at))))
    whole = ScaledColumns(jnp.arange(ORDER), jnp.ones(ORDER), jnp.zeros(ORDER))
    support, others = (
        ScaledColumns(*(p[:HELD] for p in whole)),
        ScaledColumns(*(p[None] for p in whole)),
    )
    projected = projection.from_columns(
        roots, support, others, others.scale, 0, 0.0
    ).projection()
    return SweptModel.of(projected, 0 * gradient, gradient, jnp.zeros(ORDER, bool))


swapped = jax.jit(SweptModel.swapped, static_argnums=3)


@jax.jit
def gains_of(model, like):
    """For units as wide as `like`."""
    width = len(like)

    def by_unit(values):
        return values.reshape(-1, width, *values.shape[1:])

    response = by_unit(model.response[:, :ORDER].reshape(HELD, -1, width))
    units = ORDER // width
    left = model.left[:, :ORDER].reshape(units, width, units, width)
    return gains.swap_gains(
        gains.Leaving(by_unit(model.values), by_unit(model.root), response),
        gains.Entering(
            by_unit(model.gradient),
            jnp.einsum("uaub->uab", left),
            by_unit(model.least),
            None,
        ),
    )[0]


# At 10⁻⁴ the Hessian is singular in float32.
@pytest.mark.parametrize("difference", [1, 1e-4])
@pytest.mark.parametrize("width", [1, 2])
def test_a_chain_of_swaps_keeps_the_minimum_and_the_inverse_hessian(width, difference):
    for seed in range(10):
        A, Y = columns(seed, difference)
        model, chosen = model_of(A, -A.T @ Y), np.arange(HELD)
        for place, parameter in (0, 6), (4, 10), (2, 0), (0, 8):
            model = swapped(model, place, parameter, width, True)
            chosen[place : place + width] = parameter + np.arange(width)
            value = np.sum((A[:, chosen] @ model.values - Y) ** 2) / 2
            np.testing.assert_allclose(value, minimum(A, Y, chosen), rtol=1e-4)
            basis = A[:, chosen] @ model.root
            np.testing.assert_allclose(basis.T @ basis, np.eye(HELD), atol=0.05)


def test_a_swap_that_is_not_wanted_changes_nothing_and_a_copy_stays_out():
    A, Y = columns(0, 1)
    A[:, 7] = A[:, 1]
    model = model_of(A, -A.T @ Y)
    jax.tree.map(np.testing.assert_array_equal, swapped(model, 0, 8, 1, False), model)
    assert swapped(model, 0, 7, 1, True).held.tolist() == [False] + [True] * 5
    assert swapped(model, 1, 7, 1, True).held.all()


@pytest.mark.parametrize("difference", [1, 1e-4])
@pytest.mark.parametrize("width", [1, 2])
def test_each_gain_is_that_of_fitting_the_swapped_support(width, difference):
    for seed in range(5):
        A, Y = columns(seed, difference)
        found = gains_of(model_of(A, -A.T @ Y), np.zeros(width))
        before = minimum(A, Y, np.arange(HELD))
        for slot, unit in np.ndindex(HELD // width, (ORDER - HELD) // width):
            chosen = np.arange(HELD).reshape(-1, width)
            chosen[slot] = HELD + unit * width + np.arange(width)
            expected = before - minimum(A, Y, chosen.ravel())
            assert abs(found[slot, HELD // width + unit] - expected) < 5e-4 * before


@pytest.mark.parametrize("order", [9, 150])
def test_the_inverse_root_leaves_out_a_copy(order):
    A = np.random.default_rng(0).normal(size=(400, order))
    A[:, -2] = A[:, 1]
    A /= np.linalg.norm(A, axis=0)
    basis = A @ np.asarray(jax.jit(factor.inverse_root)(A.T @ A), float).T
    expected = np.diag(np.arange(order) != order - 2)
    np.testing.assert_allclose(basis.T @ basis, expected, atol=1e-4)


def test_the_factored_update_is_that_of_bfgs():
    rng = np.random.default_rng(0)
    root, whitened, noise = rng.normal(size=(4, 4)), *rng.normal(size=(2, 4))
    move = root @ whitened
    change = move + 0.1 * noise
    mixing = np.eye(4) - np.outer(move, change) / (move @ change)
    expected = mixing @ root @ root.T @ mixing.T + np.outer(move, move) / (
        move @ change
    )
    rows = (each[None] for each in (root, whitened, move, change))
    (updated,) = jax.jit(fit.bfgs_update)(*rows)
    np.testing.assert_allclose(updated @ updated.T, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("size", [1, 1e2, 1e4])
def test_the_rounding_threshold_matches_the_real_error_of_a_loss(size):
    rng, errors = np.random.default_rng(0), []
    for _ in range(200):
        X, z = rng.normal(size=(200, 4)).astype("f4"), size * rng.normal(size=4)
        z = z.astype("f4")
        y = (X @ z + rng.normal(size=200)).astype("f4")
        rounded = np.mean((np.sum(X * z, axis=1) - y) ** 2) / 2
        exact = np.mean((X.astype(float) @ z - y) ** 2) / 2
        errors.append((abs(rounded - exact), rounded, z @ z / 2))
    error, loss, terms = np.array(errors, "f4").T
    ratios = error / rounding.loss_error(loss, loss, terms, 200)
    assert 0.05 < np.quantile(ratios, 0.95) < 1


def test_a_phase_stored_alone_is_unlimited_and_progress_survives_packing():
    blank = SearchState(*[np.int32(0)] * len(SearchState._fields))
    old = blank._replace(phase=np.int32(phases.DONE))
    assert old.progress == (phases.DONE, False, np.inf)
    assert not old.precision_limited
    new = old.with_progress(limited=True, credit=3e9)
    assert new.precision_limited
    assert new.progress.phase == phases.DONE
    np.testing.assert_allclose(new.progress.credit, 3e9, rtol=1e-5)
