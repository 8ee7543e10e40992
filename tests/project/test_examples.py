"""The scripts in `examples/` run, and find what they planted."""

import itertools
import re

import numpy as np
import pytest
from problems import assert_close
from scipy import special

from examples import ising, piecewise


def printed(name):
    """Run a script as a user would. `make docs` then shows this run."""
    pytest.importorskip("nbclient")
    from docs._hooks.execution import ROOT, execute

    return execute(ROOT / "examples" / f"{name}.py").cells[0].outputs[0].text


def test_the_demo_recovers_every_feature():
    assert printed("demo").count("found 10 of 10") == 2


def test_the_ising_loss_is_the_pseudo_likelihood():
    theta = np.array([0.5, -1.0, 0.25])  # Pairs (0, 1), (0, 2) and (1, 2).

    def energy(x):
        return theta @ [a * b for a, b in itertools.combinations(x, 2)]

    spins = np.array([1.0, 1.0, -1.0])
    flips = spins * (1 - 2 * np.eye(3))
    wanted = -sum(special.log_expit(energy(spins) - energy(flip)) for flip in flips)
    assert_close(ising.pseudo_likelihood(theta, spins[None]), wanted)


def test_the_ising_graph_is_recovered():
    assert "found 25 of 25 edges" in printed("ising")


def best_segmentation(signal, jumps):
    """The lowest misfit with this many jumps, by dynamic programming."""
    sums = np.r_[0, np.cumsum(signal)]
    start, end = np.indices((sums.size, sums.size))
    gain = (sums[end] - sums[start]) ** 2 / np.maximum(end - start, 1)
    gain = np.where(end > start, gain, -np.inf)
    best = gain[0]
    for _ in range(jumps):
        best = np.max(best[:, None] + gain, axis=0)
    return (signal @ signal - best[-1]) / (2 * signal.size)


def test_the_piecewise_fit_equals_dynamic_programming():
    for seed in range(5):
        truth, signal = piecewise.simulate(seed)
        solution = piecewise.fit(signal, piecewise.JUMPS)
        assert_close(solution.value, best_segmentation(signal, piecewise.JUMPS))
        assert_close(np.flatnonzero(solution.theta), np.flatnonzero(truth), atol=5)


def test_the_piecewise_script_prints_the_jumps(capsys):
    piecewise.main()
    assert "found jumps" in capsys.readouterr().out


@pytest.mark.usefixtures("optimised")
def test_a_refit_from_zero_retrieves_more_phases_than_iht_from_a_spectral_start():
    lines = printed("phase_retrieval").splitlines()
    refit, iht = (int(line.split()[-4]) for line in lines)
    assert refit > iht > 0


@pytest.mark.usefixtures("optimised")
def test_in_the_phase_diagram_momentum_and_an_own_target_recover_more():
    rows = (line.rsplit(maxsplit=3) for line in printed("phase_diagram").splitlines())
    found = {row[0]: float(row[-1]) for row in list(rows)[2:]}
    assert found["Algorithm 1"] < found["momentum"] < found["no f̂"]
    assert found["Algorithm 1"] < found["OMP"] < found["refit"]


@pytest.mark.usefixtures("optimised")
def test_a_learnt_dictionary_denoises_best():
    lines = printed("denoise").splitlines()[1:]
    noisy, unlearnt, learnt = (float(line.split()[-2]) for line in lines)
    assert noisy + 3 < unlearnt < learnt


def test_the_genome_wide_study_finds_each_cause_once_ancestry_is_adjusted_for():
    from examples.genome import CAUSES

    output = printed("genome")
    naive = int(re.search(r"without components: (\d+)", output)[1])
    chosen = sorted(map(int, re.findall(r"^snp(\d+)", output, re.MULTILINE)))
    assert [j // 25 for j in chosen] == [j // 25 for j in CAUSES]  # Their blocks.
    assert naive > len(CAUSES)
