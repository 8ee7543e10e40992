"""Find the 10 features that matter among 5000, from 300 noisy samples."""

import time

import numpy as np

import jsp

SAMPLES, FEATURES, S = 300, 5000, 10


def main() -> None:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((SAMPLES, FEATURES))
    truth = np.zeros(FEATURES)
    planted = rng.choice(FEATURES, S, replace=False)
    truth[planted] = rng.choice([-1, 1], S) * rng.uniform(0.5, 2, S)
    y = X @ truth + 0.5 * rng.standard_normal(SAMPLES)
    print(f"Least squares: {SAMPLES} samples, {FEATURES} features, {S} that matter.\n")

    loss = jsp.losses.squared(X, y)
    fits = {}
    # The paper's algorithm aims at the truth's loss. The refit search needs no target.
    calls = {"Sparse Polyak": {"f_hat": loss(truth)}, "with refit": {"refit": True}}
    for name, options in calls.items():
        start = time.perf_counter()
        solution = jsp.solve(loss, loss.zeros(), S, **options)
        fits[name] = np.asarray(solution.theta)
        seconds = time.perf_counter() - start
        found = np.count_nonzero(fits[name][planted])
        print(f"{name}: {solution}")
        print(f"  found {found} of {S} in {seconds:.1f} s, compilation included")

    columns = {"true": truth, **fits}
    print("\nfeature" + "".join(f"{name:>15}" for name in columns))
    for j in np.flatnonzero(np.any(list(columns.values()), axis=0)):
        print(f"{j:7}" + "".join(f"{theta[j]:15.3f}" for theta in columns.values()))


if __name__ == "__main__":
    main()
