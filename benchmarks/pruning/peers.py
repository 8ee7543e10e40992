"""Other ways to prune a layer, written from their papers.

Each takes weights of shape (inputs, outputs) and the Gram matrix, and keeps `kept` of
every `run` neighbouring inputs for each output. A run of all the inputs is a plain
budget for each output, and (2, 4) is 2:4.
"""

import numpy as np
from scipy import linalg

_BLOCK = 128  # SparseGPT's paper chooses masks and delays updates in blocks this long.
_DAMPING = 0.01  # Of the mean of the diagonal, as in that paper.


def largest(scores: np.ndarray, kept: int, run: int) -> np.ndarray:
    """Mask the `kept` largest scores in each run of rows of each column."""
    runs = scores.reshape(-1, run, scores.shape[1])
    mask = np.zeros(runs.shape, bool)
    if kept:
        best = np.argpartition(runs, run - kept, axis=1)[:, run - kept :]
        np.put_along_axis(mask, best, True, axis=1)
    return mask.reshape(scores.shape)


def magnitude(weights: np.ndarray, gram: None, kept: int, run: int) -> np.ndarray:
    """Keep the largest weights as they are (Han et al. 2015)."""
    return weights * largest(np.abs(weights), kept, run)


def wanda(weights: np.ndarray, gram: np.ndarray, kept: int, run: int) -> np.ndarray:
    """Rank each weight by its size times its input's norm (Sun et al. 2024)."""
    norms = np.sqrt(np.diag(gram) if gram.ndim == 2 else gram)  # Or its diagonal alone.
    return weights * largest(np.abs(weights) * norms[:, None], kept, run)


def sparsegpt(
    weights: np.ndarray, gram: np.ndarray, kept: int, run: int, *, shared: bool = False
) -> np.ndarray:
    """Prune input by input, and correct those after it (Frantar and Alistarh 2023).

    Each output has its own budget, as in the other methods. With `shared`, all outputs
    share one in each block of inputs, as in the paper. On distilgpt2 that does worse.
    """
    inputs, weights = len(weights), np.array(weights, np.float32, order="C")
    damped = gram + _DAMPING * np.diag(gram).mean() * np.eye(inputs, dtype=gram.dtype)
    # The upper Cholesky factor of the inverse, from one factorisation in reverse order.
    lower = linalg.cholesky(damped[::-1, ::-1], lower=True)
    (invert,) = linalg.get_lapack_funcs(["trtri"], [lower])
    factor = np.ascontiguousarray(invert(lower, lower=True)[0][::-1, ::-1], np.float32)
    pivots, step = np.diag(factor), min(run, _BLOCK)
    for start in range(0, inputs, _BLOCK):
        end = min(start + _BLOCK, inputs)
        errors = np.zeros_like(weights[start:end])
        for i in range(start, end):
            # Updates within the block are delayed too, until a row is needed.
            if i % step == 0:
                stop = min(i + step, end)
                pending = factor[start:i, i:stop].T @ errors[: i - start]
                scores = np.abs((weights[i:stop] - pending) / pivots[i:stop, None])
                if shared and run == inputs:
                    count = round(scores.size * kept / run)
                    mask = largest(scores.reshape(-1, 1), count, scores.size)
                    mask = mask.reshape(scores.shape)
                else:
                    mask = largest(
                        scores, stop * kept // run - i * kept // run, stop - i
                    )
            row = weights[i] - factor[start:i, i] @ errors[: i - start]
            weights[i] = row * mask[i % step]
            errors[i - start] = (row - weights[i]) / pivots[i]
        weights[end:] -= factor[start:end, end:].T @ errors
    return weights
