import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jsp
from jsp.experiments import _chunks, sweep

make_data = functools.partial(jsp.datasets.linear, n=60, d=40, s_star=3, noise=0.3)
LABELS = ["seed", "s", "threshold", "step"]
STEPS = 12


def top_k(x, s):
    """Hard thresholding that needs a Python integer for s."""
    kept = jax.lax.top_k(jnp.abs(x), s)[1]
    return jnp.zeros_like(x).at[kept].set(x[kept])


def grid(damping=2.0):
    return {
        "thresholds": {
            "top k": top_k,
            "RT": functools.partial(jsp.reciprocal_threshold, c=0.0),
            "half": functools.partial(jsp.reciprocal_threshold, c=0.5),
        },
        "steps": {
            "sparse": jsp.steps.sparse(),
            "fixed": jsp.steps.fixed(0.1),
            "bold": jsp.steps.sparse(damping, width=2),
        },
        "max_steps": STEPS,
        "progress": False,
    }


def numpy_run(seed, s, threshold, step):
    """The rows of one run, from the formulas."""
    data = make_data(jax.random.key(seed))
    X, y, truth = (np.asarray(a, float) for a in (data.X, data.y, data.theta_star))
    c = {"top k": 1.0, "RT": 0.0, "half": 0.5}[threshold]
    theta, gamma, rows = np.zeros(40), 0.0, []
    for t in range(STEPS + 1):
        loss, grad = np.mean((X @ theta - y) ** 2) / 2, X.T @ (X @ theta - y) / 60
        hits, error = np.count_nonzero(theta * truth), np.sum((theta - truth) ** 2)
        rows.append([t, error, loss, gamma, hits / s, hits / 3])
        gap, squares = loss - float(data.f_star), np.sort(grad**2)[::-1]
        if gap <= 0:
            gamma = 0.0
            continue
        gamma = {
            "sparse": gap / (5 * squares[:s].sum()),
            "fixed": 0.1,
            "bold": gap / (2 * squares[: 2 * s].sum()),
        }[step]
        z = theta - gamma * grad
        tau = np.sort(abs(z))[-s - 1]
        root = np.sqrt(np.maximum(z**2 - tau**2 * (1 - c**2), 0))
        theta = np.where(abs(z) > tau, np.sign(z) * (abs(z) + root) / 2, 0)
    return rows


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame(sweep(make_data, [7, 0, 3], [5, 3], **grid()))


def test_every_labelled_run_matches_numpy(table):
    runs = table.groupby(LABELS)
    assert len(runs) == 3 * 2 * 3 * 3
    measured = ["iteration", "error", "loss", "step_size", "precision", "recall"]
    for labels, rows in runs:
        expected = numpy_run(*labels)
        np.testing.assert_allclose(
            rows[measured], expected, rtol=2e-3, atol=1e-5, err_msg=str(labels)
        )
        taken = np.count_nonzero(np.array(expected)[:, 3])
        assert set(rows.stopped_at) == {taken}


def test_new_seeds_and_settings_compile_nothing(table, compilations):
    other = pd.DataFrame(sweep(make_data, [7, 1, 2], [5, 3], **grid(damping=3.0)))
    assert compilations == []
    same = (other.seed == 7) & (other.step != "bold")
    pd.testing.assert_frame_equal(other[same], table[same])
    assert not np.allclose(other[other.seed == 7].error, table[table.seed == 7].error)


def test_chunks_stay_in_budget_and_lose_nothing(table, monkeypatch, capsys):
    plans, make_plan = [], _chunks.plan
    monkeypatch.setattr(
        _chunks, "plan", lambda *args: plans.append(make_plan(*args)) or plans[-1]
    )
    steps = {"fixed": jsp.steps.fixed(0.1)}
    options = {"steps": steps, "max_steps": STEPS, "history": False, "memory": 50_000}
    chunked = pd.DataFrame(sweep(make_data, [7, 0, 3], range(1, 38), **options))
    (plan,) = plans
    assert plan.seeds == 1
    assert 1 < plan.runs < 37
    usage = plan.program.memory_analysis()
    assert usage.temp_size_in_bytes + usage.argument_size_in_bytes <= 50_000
    assert len(chunked) == 111
    assert capsys.readouterr().err.endswith("111/111 runs\n")
    # Without a history, a run's row is the one at which it stopped.
    both = chunked.merge(table, on=[*LABELS, "iteration", "stopped_at", "status"])
    assert len(both) == 6
    for name in ("error", "loss", "step_size", "precision", "recall"):
        np.testing.assert_allclose(both[f"{name}_x"], both[f"{name}_y"], rtol=1e-3)


def test_refit_with_own_loss_gives_the_ridge_fit_on_the_best_support(capsys):
    def orthogonal(key):
        truth = jnp.array([0.0, 3.0, 0.0, -2.0])
        y = 2 * truth + 0.1 * jax.random.normal(key, (4,))
        return jsp.datasets.Dataset(2 * jnp.eye(4), y, truth, 0.0, jsp.losses.squared)

    options = {"f_hat": None, "refit": True, "effort": 0, "history": False}
    results = sweep(orthogonal, [0], [1, 2], loss=lambda d: d.loss(ridge=1), **options)
    data = orthogonal(jax.random.key(0))
    fits = np.array([[0, 1, 0, 0], [0, 1, 0, 1]]) * data.y / 4
    errors = np.sum((fits - data.theta_star) ** 2, axis=1)
    np.testing.assert_allclose(results["error"], errors, rtol=1e-4)
    assert results["recall"].tolist() == [0.5, 1.0]
    assert results["status"].tolist() == ["CONVERGED"] * 2
    jax.effects_barrier()
    assert "steps" in capsys.readouterr().err


def test_an_intercept_and_a_structure_inside_a_mesh():
    truth = np.array([0.0, 0.0, 3.0, 0.0, 1.0, -1.0])

    def shifted(key):
        X = jax.random.normal(key, (30, 6))
        return jsp.datasets.Dataset(X, X @ truth + 5, truth, 0.0, jsp.losses.squared)

    options = {"f_hat": 0.0, "history": False, "progress": False, "intercept": True}
    structure = jsp.structures.groups([0, 0, 1, 1, 2, 2])
    with jax.set_mesh(jax.make_mesh((1,), ("mine",))):
        results = sweep(shifted, [0], [1, 2], structure=structure, **options)
    assert results["recall"].tolist() == pytest.approx([1 / 3, 1])
    assert results["loss"][1] < 1e-6
    assert results["error"][1] < 1e-5


def test_with_rbg_a_seeds_data_is_its_own_and_a_changed_loss_is_seen():
    scale = np.ones(1)

    def loss(data):
        return lambda theta: jnp.sum(scale * (data.X @ theta - data.y) ** 2)

    options = {"loss": loss, "max_steps": 0, "history": False, "progress": False}
    with jax.default_prng_impl("rbg"):
        wanted = [np.sum(make_data(jax.random.key(seed)).y ** 2) for seed in (3, 5)]
        for scale[0] in 1.0, 2.0:
            found = sweep(make_data, [3, 5], [3], **options)["loss"]
            np.testing.assert_allclose(found, scale * wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"seeds": 5}, TypeError, "seeds must be a list or a range"),
        ({"seeds": [1, 1]}, ValueError, "seeds must be non-empty and distinct"),
        ({"seeds": [2**40]}, ValueError, "seeds must be below"),
        ({"sizes": []}, ValueError, "sizes must be non-empty"),
        ({"sizes": [2.5]}, ValueError, "each of sizes must be"),
        ({"thresholds": [jsp.hard_threshold]}, TypeError, "dict by name"),
        ({"thresholds": {"a": lambda x, s: x[1:]}}, ValueError, "returned shape"),
        ({"steps": {"a": jsp.steps.sparse}}, TypeError, "calling a function"),
        ({"f_hat": "best"}, ValueError, "f_hat must be"),
        ({"history": len}, TypeError, "history must be True or False"),
        ({"intercept": True, "loss": lambda d: d.loss()}, ValueError, "has none"),
        ({"memory": 1000}, ValueError, "a single run needs at least"),
        ({"devices": "all"}, ValueError, "devices must list"),
        ({"devices": 2}, ValueError, "devices must list"),
        ({"make_data": None}, TypeError, "function of a PRNG key"),
        ({"make_data": lambda key: (1, 2)}, TypeError, "must return a jsp.datasets"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        sweep(**{"make_data": make_data, "seeds": [0], "sizes": [3], **change})


SHARDED = """
import re, jax, jsp, pandas as pd
from jsp.experiments import _chunks, sweep

jax.config.update("jax_disable_most_optimizations", True)
plans, make_plan = [], _chunks.plan
_chunks.plan = lambda *args: plans.append(make_plan(*args)) or plans[-1]

def table(**options):
    make_data = lambda key: jsp.datasets.linear(key, 60, 40, 3)
    return pd.DataFrame(sweep(make_data, range(5), range(2, 7), max_steps=8, **options))

pd.testing.assert_frame_equal(table(devices=jax.devices()), table(), rtol=1e-3)
# Five seeds by five levels, on two by two devices: neither count divides.
assert dict(plans[0].mesh.shape) == {"seeds": 2, "runs": 2}, plans[0].mesh
program = plans[0].program.as_text()
assert not re.search("all-gather|all-reduce|all-to-all|collective-permute", program)
"""


def test_four_devices_give_the_results_of_one():
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    result = subprocess.run(
        [sys.executable, "-c", SHARDED],
        cwd=Path(__file__).parents[2],
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stderr


def test_named_options_run_as_they_do_in_solve():
    def halving(point, size):
        return size, size * 0.9

    options = {
        "plain": {},
        "heavy": {"momentum": 0.9, "threshold": jsp.hard_threshold},
        "own": {"f_hat": None, "step": jsp.steps.stateful(lambda theta: 0.5, halving)},
    }
    shared = {"max_steps": STEPS, "f_hat": 0.0}
    table = pd.DataFrame(sweep(make_data, [1], [3], options=options, **shared))
    loss = make_data(jax.random.key(1)).loss()
    for name, own in options.items():
        alone = jsp.solve(loss, loss.zeros(), 3, history=True, **shared | own)
        found = table[table.options == name].loss[:STEPS]
        np.testing.assert_allclose(found, alone.history.value, rtol=1e-3)
    with pytest.raises(TypeError, match=r"options\['a'\] has 'history'"):
        sweep(make_data, [1], [3], options={"a": {"history": True}})


def test_s_star_gives_each_data_set_its_own_size_up_to_the_bound():
    def ragged(key):
        truth = 1.0 * (jnp.arange(8) < jax.random.randint(key, (), 1, 8))
        return jsp.datasets.Dataset(jnp.eye(8), truth, truth, 0.0, jsp.losses.squared)

    results = sweep(ragged, range(12), "s_star", max_s=5, history=False)
    sizes = np.array([ragged(jax.random.key(i)).theta_star.sum() for i in range(12)])
    assert sizes.min() < 5 < sizes.max()
    np.testing.assert_array_equal(results["s"], np.minimum(sizes, 5))
    np.testing.assert_allclose(results["recall"], results["s"] / sizes, rtol=1e-6)
    with pytest.raises(ValueError, match="with a max_s"):
        sweep(ragged, [0], "s_star")
    with pytest.raises(ValueError, match="one budget"):
        sweep(ragged, [0], "s_star", max_s=2, structure=jsp.structures.n_of_m(4))
