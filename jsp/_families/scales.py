"""Weighted measures of location and spread. `shares` are weights that sum to 1."""

import numpy as np

from jsp._families.arrays import scipy

HUBER_CUT = 1.345  # In standard deviations: 95% efficient if the noise is normal.
_CLIPPED_VARIANCE = 0.7102  # E min(z², HUBER_CUT²) for a standard normal z.


def root_mean_square(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """√(Σ shares x²) for each row x, even if x² would overflow or underflow."""
    with np.errstate(over="ignore", under="ignore"):
        result = np.sqrt(np.square(rows) @ shares)
    if (extreme := (result < 1e-140) | np.isinf(result)).any():
        peak = or_one(np.abs(rows[extreme]).max(axis=1))
        result[extreme] = peak * np.sqrt((rows[extreme] / peak[:, None]) ** 2 @ shares)
    return result


def robust_scale(residuals: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each row's standard deviation by Huber's proposal 2, which clips outliers."""

    def scale_of(size: np.ndarray) -> float:
        def excess(log_scale: float) -> float:
            clipped = np.minimum(size / np.exp(log_scale), HUBER_CUT)
            return shares @ clipped**2 - _CLIPPED_VARIANCE

        if shares @ (size > 0) * HUBER_CUT**2 <= 1.01 * _CLIPPED_VARIANCE:
            return shares @ size  # So many zeros would collapse the estimate to 0.
        low, high = np.log(size[size > 0].min() / 2), np.log(2 * size.max())
        return np.exp(scipy("optimize").brentq(excess, low, high))

    return np.array([scale_of(np.abs(row)) for row in residuals])


def quantiles(rows: np.ndarray, shares: np.ndarray, q: float) -> np.ndarray:
    def of(values: np.ndarray) -> float:
        order = np.argsort(values)
        # The margin keeps rounding from deciding a tie, such as an even count's median.
        below = np.cumsum(shares[order])[:-1] < q - 1e-12
        return values[order[np.count_nonzero(below)]]

    return np.array([of(row) for row in rows])


def or_one(values: np.ndarray) -> np.ndarray:
    """`values` with 1 in place of 0, to be safe as divisors."""
    return np.where(values > 0, values, 1.0)
