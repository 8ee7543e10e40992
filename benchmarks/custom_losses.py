"""Support recovery on the two custom-loss examples, beside skscope's solvers.

python -m benchmarks.custom_losses [--seeds 10] [--problem ising]
"""

import argparse
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from examples import ising, piecewise

PEERS = ("ScopeSolver", "FobaSolver")


class Problem(NamedTuple):
    simulate: Callable
    loss_fn: Callable
    fit: Callable
    s: int
    free: list[int]


PROBLEMS = {
    "ising": Problem(
        ising.simulate, ising.pseudo_likelihood, ising.fit, ising.EDGES, []
    ),
    "piecewise": Problem(
        piecewise.simulate, piecewise.misfit, piecewise.fit, piecewise.JUMPS, [0]
    ),
}


def fit_peer(solver: type, problem: Problem, data: np.ndarray, size: int) -> np.ndarray:
    # Its sparsity counts the preselected entries; s leaves the free ones out.
    peer = solver(size, problem.s + len(problem.free), preselect=problem.free)
    return peer.solve(problem.loss_fn, data, jit=True)


def score(
    problem: Problem, theta: np.ndarray, truth: np.ndarray, data: np.ndarray
) -> tuple[float, float]:
    """The share of the true support that was found, and the loss."""
    found, planted = (np.delete(t, problem.free) != 0 for t in (theta, truth))
    if found.sum() != problem.s:
        print(f"note: a fit has {found.sum()} non-zeros, not {problem.s}")
    return found[planted].mean(), float(jax.jit(problem.loss_fn)(theta, data))


def compare(name: str, peers: dict[str, Callable], seeds: int) -> None:
    problem = PROBLEMS[name]
    scores = {solver: [] for solver in ("jsp", *peers)}
    for seed in range(seeds):
        truth, data = problem.simulate(seed)
        fits = {"jsp": np.asarray(problem.fit(data, problem.s).theta)}
        fits |= {peer: fit(problem, data, truth.size) for peer, fit in peers.items()}
        for solver, theta in fits.items():
            scores[solver].append(score(problem, theta, truth, data))
    lowest = np.min([np.array(rows)[:, 1] for rows in scores.values()], axis=0)
    for solver, rows in scores.items():
        shares, values = np.transpose(rows)
        exact, wins = np.sum(shares == 1), np.sum(values <= lowest * 1.0001)
        print(
            f"| {name} | {solver} | {shares.mean():.1%} | {exact}/{seeds} "
            f"| {values.mean():.4f} | {wins}/{seeds} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--problem", choices=PROBLEMS)
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    try:
        import skscope
    except ImportError:
        raise SystemExit("this needs skscope: pip install --group peers") from None
    peers = {
        name: functools.partial(fit_peer, getattr(skscope, name)) for name in PEERS
    }
    print("| problem | solver | support found | exact | mean loss | lowest loss |")
    print("|---|---|---|---|---|---|")
    for name in [options.problem] if options.problem else PROBLEMS:
        compare(name, peers, options.seeds)


if __name__ == "__main__":
    main()
