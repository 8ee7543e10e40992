"""Complex parameters: magnitudes are moduli, and gradients are conjugated rightly."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from lowering import faults, lowered
from problems import assert_close, identity

import jsp
from jsp.structures import entries, groups, n_of_m, rank, rows

LENGTH, SAMPLES, S = 64, 32, 4
RNG = np.random.default_rng(0)
TIMES = RNG.choice(LENGTH, SAMPLES, replace=False)
FOURIER = np.exp(2j * np.pi * np.outer(TIMES, np.arange(LENGTH)) / LENGTH)
TRUTH = np.zeros(LENGTH, complex)
TRUTH[[3, 17, 40, 41]] = [1 + 1j, -2j, 1.5, -1 + 0.5j]
SIGNAL, START = FOURIER @ TRUTH, 0 * TRUTH


def misfit(theta):
    residual = LENGTH * jnp.fft.ifft(theta)[TIMES] - SIGNAL
    return jnp.mean(residual.real**2 + residual.imag**2) / 2


def on_moduli(operator, z, s):
    return operator(np.abs(z), s) * np.exp(1j * np.angle(z))


def algorithm_1(steps):
    thetas = [START]
    for _ in range(steps - 1):
        residual = FOURIER @ thetas[-1] - SIGNAL
        grad = FOURIER.conj().T @ residual / SAMPLES
        size = (
            np.mean(abs(residual) ** 2) / 2 / (5 * np.sort(abs(grad) ** 2)[-S:].sum())
        )
        thetas.append(on_moduli(reference.reciprocal, thetas[-1] - size * grad, S))
    return np.array(thetas)


def test_solve_takes_algorithm_1s_steps_to_the_spectrum():
    solution = jsp.solve(misfit, START, S, 0.0, max_steps=200, history=identity)
    assert solution.theta.dtype == np.complex64
    assert_close(solution.history.recorded[:20], algorithm_1(20), atol=1e-4)
    assert_close(solution.theta, TRUTH, atol=1e-4)


def test_refit_and_path_recover_the_spectrum():
    assert_close(jsp.solve(misfit, START, S, refit=True).theta, TRUTH, atol=1e-4)
    thetas = jsp.path(misfit, START, [1, S]).theta
    assert np.count_nonzero(thetas[0]) == 1
    assert_close(thetas[1], TRUTH, atol=1e-4)


@pytest.mark.parametrize("precondition", [None, optax.scale_by_adam()])
def test_optax_takes_conjugated_gradients(precondition):
    optimiser = jsp.sparse_polyak(S, 0.0, precondition=precondition)

    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(misfit)(params)
        updates, state = optimiser.update(grads.conj(), state, params, value=value)
        return (optax.apply_updates(params, updates), state), params

    start = jnp.asarray(START), optimiser.init(START)
    thetas = jax.lax.scan(step, start, length=300)[1]
    assert_close(thetas[-1], TRUTH, atol=1e-4)
    if precondition is None:
        assert_close(thetas[:20], algorithm_1(20), atol=1e-4)


@pytest.mark.parametrize(
    ("operator", "expected"),
    [
        (jsp.hard_threshold, reference.hard),
        (jsp.reciprocal_threshold, reference.reciprocal),
        (jsp.lq_threshold, reference.lq),
    ],
)
def test_operators_shrink_moduli_and_keep_phases_beside_real_leaves(operator, expected):
    tree = {"a": np.array([3 + 4j, 0.5j, -2.5 + 2.5j]), "b": np.array([-4.0, 3.0])}
    result = operator(tree, 3)
    assert (result["a"].dtype, result["b"].dtype) == (np.complex64, np.float32)
    wanted = on_moduli(expected, np.r_[tree["a"], tree["b"]], 3)
    assert_close(np.r_[result["a"], result["b"]], wanted)


def test_the_polyak_step_counts_moduli():
    assert_close(jsp.polyak_step(50.0, [3 + 4j, 4.5, 1j], 1, 0.0), 0.4)


Z = np.array([[3 + 4j, 0], [4, 4j], [1j, 6], [0.5, 2 - 2j]], np.complex64)
LEFT, VALUES, RIGHT = np.linalg.svd(Z)


def projected(params, structure):
    optimiser = jsp.sparse_polyak(
        1, 0.0, threshold=jsp.hard_threshold, structure=structure
    )
    updates, _ = optimiser.update(params, optimiser.init(params), params, value=0.0)
    return optax.apply_updates(params, updates)


@pytest.mark.parametrize(
    ("structure", "wanted"),
    [
        (rows([False, False, False, True]), Z * [[0], [0], [1], [1]]),
        (groups([0, 1, 2, 0]), Z * [[0], [0], [1], [0]]),
        (n_of_m(2), Z * [[1, 0], [0, 1], [1, 1], [0, 0]]),
        (rank(), VALUES[0] * np.outer(LEFT[:, 0], RIGHT[0])),
    ],
)
def test_structures(structure, wanted):
    assert_close(projected(Z, structure), wanted, atol=1e-5)


def test_a_real_leaf_competes_with_moduli():
    after = projected({"z": Z[:2], "r": np.float32([4.5, -1])}, entries())
    assert_close(after["z"], [[3 + 4j, 0], [0, 0]])
    assert not after["r"].any()


@pytest.mark.parametrize("structure", [entries(nonnegative=True), entries(upper=1.0)])
def test_bounds_are_refused(structure):
    with pytest.raises(ValueError, match="complex parameters cannot be bounded"):
        jsp.solve(misfit, START, S, structure=structure)


def test_lowers_for_tpu_and_cuda():
    program = lowered(lambda start: jsp.solve(misfit, start, S), np.complex64(START))
    assert not faults(program)
