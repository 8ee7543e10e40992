"""Forward selection and exact single swaps for least squares, in plain NumPy."""

import numpy as np

_DEPENDENT = 1e-10  # A column with less of its squared norm left adds nothing.


def forward(X: np.ndarray, y: np.ndarray, s: int) -> list[int]:
    """Add, s times, the column that lowers the loss most."""
    support: list[int] = []
    norms = np.sum(X**2, axis=0)
    for _ in range(s):
        basis = np.linalg.qr(X[:, support]).Q
        rest = X - basis @ (basis.T @ X)
        support.append(int(_gain(y @ rest, np.sum(rest**2, axis=0), norms).argmax()))
    return support


def swap(X: np.ndarray, y: np.ndarray, start: list[int] | np.ndarray) -> float:
    """Make the best single swap until none helps, and return ‖y − Xθ‖² / 2n."""
    support, best, norms = np.array(start), np.inf, np.sum(X**2, axis=0)
    while True:
        basis, triangle = np.linalg.qr(X[:, support])
        residual = y - basis @ (basis.T @ y)
        value = float(residual @ residual) / (2 * len(y))
        if value >= best * (1 - 1e-12):
            return best
        best = value
        # Row i is the direction, within the basis, that only column i provides.
        own = np.linalg.inv(triangle)
        own /= np.linalg.norm(own, axis=1, keepdims=True)
        inside = basis.T @ X
        own_X, own_y = own @ inside, (own @ (basis.T @ y))[:, None]
        left = norms - np.sum(inside**2, axis=0) + own_X**2
        change = _gain(residual @ X + own_y * own_X, left, norms) - own_y**2
        leaving, entering = np.unravel_index(change.argmax(), change.shape)
        support[leaving] = entering


def _gain(overlap: np.ndarray, left: np.ndarray, norms: np.ndarray) -> np.ndarray:
    return overlap**2 / np.where(left > _DEPENDENT * norms, left, np.inf)
