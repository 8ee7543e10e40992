"""A recovery phase diagram from one sweep: how many non-zeros can n measurements find?

Each seed draws its own n and s*, so one program covers the whole plane. A file name as
argument saves the plot.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, orthogonal_mp

import jsp

D, MOST_ROWS, SEEDS = 200, 120, 300
DENSEST = 0.55  # The largest s* / n.
OPTIONS = {
    "Algorithm 1": {"f_hat": 0.0},
    "momentum": {"f_hat": 0.0, "momentum": 0.9},
    "no f̂": {"f_hat": None},
    "refit": {"f_hat": None, "refit": True, "effort": 0},
}


def make_data(key: jax.Array) -> jsp.datasets.Dataset:
    """Exact measurements. Shapes are fixed, so the rows past n are zeros."""
    keys = jax.random.split(key, 4)
    n = jax.random.randint(keys[0], (), MOST_ROWS // 4, MOST_ROWS + 1)
    s_star = jnp.ceil(n * jax.random.uniform(keys[1], maxval=DENSEST))
    X = (
        jax.random.normal(keys[2], (MOST_ROWS, D))
        * (jnp.arange(MOST_ROWS) < n)[:, None]
    )
    truth = jax.random.normal(keys[3], (D,)) * (jnp.arange(D) < s_star)
    return jsp.datasets.Dataset(X, X @ truth, truth, jnp.zeros(()), jsp.losses.squared)


def outcomes(seeds: int) -> pd.DataFrame:
    """For each seed and method: n, s, and whether θ* was found to 1%."""
    results = jsp.experiments.sweep(
        make_data,
        range(seeds),
        "s_star",
        options=OPTIONS,
        max_s=int(DENSEST * MOST_ROWS) + 1,
        history=False,
        progress=False,
    )
    data = jax.device_get(
        jax.vmap(make_data)(jax.vmap(jax.random.key)(np.arange(seeds)))
    )
    sizes = np.count_nonzero(data.theta_star, axis=1)
    # Orthogonal matching pursuit runs on the same draws.
    errors = [
        np.sum((pursued(X, y, s) - truth) ** 2)
        for X, y, truth, s in zip(data.X, data.y, data.theta_star, sizes, strict=True)
    ]
    greedy = {"seed": range(seeds), "s": sizes, "options": "OMP", "error": errors}
    table = pd.concat([pd.DataFrame(results), pd.DataFrame(greedy)])
    table["n"] = data.X.any(axis=2).sum(axis=1)[table.seed]
    table["found"] = table.error < 1e-4 * np.sum(data.theta_star**2, axis=1)[table.seed]
    return table


def pursued(X: np.ndarray, y: np.ndarray, s: int) -> np.ndarray:
    norms = np.linalg.norm(X.astype(float), axis=0)
    return orthogonal_mp(X / norms, y.astype(float), n_nonzero_coefs=s) / norms


def boundary(runs: pd.DataFrame, n: np.ndarray) -> np.ndarray:
    """The s / n at which half of the runs succeed, by logistic regression."""
    shares = np.column_stack([runs.n / D, runs.s / runs.n])
    fit = LogisticRegression(C=1e4).fit(shares, runs.found)
    return -(fit.intercept_ + fit.coef_[0, 0] * n / D) / fit.coef_[0, 1]


def main(figure: str | None = None) -> None:
    methods = list(outcomes(SEEDS).groupby("options", sort=False))
    n = np.array([40, 70, 100])
    print(f"The s found half of the time, among {D} features, in 500 steps:")
    halves = {name: n * boundary(runs, n) for name, runs in methods}
    print(pd.DataFrame(halves, [f"n = {k}" for k in n]).round(1).T.to_string())
    if figure is not None:
        draw(methods).savefig(figure, dpi=130)


def draw(methods: list[tuple[str, pd.DataFrame]]) -> Any:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(
        1, len(methods), figsize=(12, 3), sharey=True, layout="constrained"
    )
    n = np.array([MOST_ROWS // 4, MOST_ROWS])
    for ax, (name, runs) in zip(axes, methods, strict=True):
        for found, style in (True, "C0o"), (False, "C3x"):
            own = runs[runs.found == found]
            label = "found" if found else "missed"
            ax.plot(own.n / D, own.s / own.n, style, markersize=2.5, label=label)
        ax.plot(n / D, boundary(runs, n), "k", label="even odds")
        ax.set(title=name, xlabel="n / d", ylim=(0, DENSEST + 0.03))
    axes[0].set_ylabel("s* / n")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else None)
