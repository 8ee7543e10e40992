"""Draws the README's figure. In a clone, run `python -m docs.images.overview`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

import jsp
from examples import ising, piecewise

TRUTH, FOUND = "0.7", "C0"


def draw_regression(ax: Axes) -> None:
    rng = np.random.default_rng(0)
    X, truth = rng.standard_normal((300, 5000)), np.zeros(5000)
    planted = rng.choice(5000, 10, replace=False)
    truth[planted] = rng.choice([-1, 1], 10) * rng.uniform(0.5, 2, 10)
    loss = jsp.losses.squared(X, X @ truth + 0.5 * rng.standard_normal(300))
    theta = np.asarray(jsp.solve(loss, loss.zeros(), 10, refit=True).theta)
    ax.axhline(0, color=TRUTH, linewidth=1)
    ax.plot(planted, truth[planted], "o", color=TRUTH, markersize=9, label="truth")
    ax.vlines(np.flatnonzero(theta), 0, theta[theta != 0], FOUND, linewidth=1)
    ax.plot(np.flatnonzero(theta), theta[theta != 0], ".", color=FOUND, label="jsp")
    ax.set(title="10 features of 5000", xlabel="feature", ylabel="coefficient")


def draw_signal(ax: Axes) -> None:
    truth, signal = piecewise.simulate(seed=0)
    theta = np.asarray(piecewise.fit(signal, piecewise.JUMPS).theta)
    ax.plot(signal, ".", color="0.3", markersize=1)
    ax.plot(np.cumsum(truth), color=TRUTH, linewidth=4)
    ax.plot(np.cumsum(theta), color=FOUND, linewidth=1.2)
    ax.set(title=f"{piecewise.JUMPS} jumps in a noisy signal", xlabel="position")


def draw_graph(ax: Axes) -> None:
    truth, spins = ising.simulate(seed=0)
    theta = np.asarray(ising.fit(spins, ising.EDGES).theta)
    nodes = np.exp(2j * np.pi * np.arange(ising.NODES) / ising.NODES)
    pairs = nodes[np.array(np.triu_indices(ising.NODES, 1))]
    for couplings, colour, width in (truth, TRUTH, 4), (theta, FOUND, 1.2):
        edges = pairs[:, couplings != 0]
        ax.plot(edges.real, edges.imag, color=colour, linewidth=width)
    ax.plot(nodes.real, nodes.imag, "o", color="0.3", markersize=4)
    ax.set(title=f"{ising.EDGES} edges of a graph", aspect="equal")
    ax.set_axis_off()


if __name__ == "__main__":
    figure, axes = plt.subplots(
        1, 3, figsize=(10, 2.3), width_ratios=[3, 3, 2], layout="constrained"
    )
    for draw, ax in zip((draw_regression, draw_signal, draw_graph), axes, strict=True):
        draw(ax)
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)
