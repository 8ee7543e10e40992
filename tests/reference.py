"""Independent answers in plain float64 NumPy. Nothing here imports jsp or JAX."""

import itertools

import numpy as np
from scipy import optimize, special


def _shrink(x, s, new_magnitude):
    x = np.asarray(x, float)
    order = np.argsort(-np.abs(x), kind="stable")
    tau = abs(x[order[s]]) if s < x.size else 0.0
    result = np.zeros_like(x)
    for i in order[:s]:
        result[i] = np.sign(x[i]) * new_magnitude(abs(x[i]), tau) if tau else x[i]
    return result


def hard(x, s):
    return _shrink(x, s, lambda z, tau: z)


def reciprocal(x, s, c=0.0):
    return _shrink(x, s, lambda z, tau: (z + np.sqrt(z**2 - tau**2 * (1 - c**2))) / 2)


def lq(x, s, q=2 / 3):
    k = q * (2 - 2 * q) ** (1 - q) / (2 - q) ** (2 - q)
    lowest = (k * (1 - q)) ** (1 / (2 - q))  # The two roots lie on either side.

    def larger_root(z, tau):
        def equation(u):
            return u + k * u ** (q - 1) - z / tau

        return tau * optimize.brentq(equation, lowest, z / tau + 1, xtol=1e-15)

    return _shrink(x, s, larger_root)


def algorithm_1(
    value_and_grad, theta, s, f_hat, steps, operator=reciprocal, damping=5, width=1
):
    """The iterates θ_0 … θ_(steps − 1), their losses and their step sizes."""
    theta, rows = np.asarray(theta, float), []
    for _ in range(steps):
        value, grad = value_and_grad(theta)
        size = max(value - f_hat, 0) / (damping * np.sum(hard(grad, width * s) ** 2))
        rows.append((theta, value, size))
        theta = operator(theta - size * grad, s)
    return tuple(map(np.array, zip(*rows, strict=True)))


def heavy_ball(value_and_grad, theta, s, f_hat, steps, momentum):
    """`algorithm_1`, with a momentum that restarts when the loss rises."""
    theta, rows = np.asarray(theta, float), []
    last, last_value = theta, np.inf
    for _ in range(steps):
        value, grad = value_and_grad(theta)
        size = max(value - f_hat, 0) / (5 * np.sum(hard(grad, s) ** 2))
        rows.append((theta, value, size))
        push = momentum * (theta - last) * (value <= last_value)
        last, last_value = theta, value
        theta = reciprocal(theta - size * grad + push, s)
    return tuple(map(np.array, zip(*rows, strict=True)))


def squared(X, y):
    def value_and_grad(theta):
        residual = X @ theta - y
        return np.sum(residual**2) / (2 * len(y)), X.T @ residual / len(y)

    return value_and_grad


def logistic(X, y):
    def value_and_grad(theta):
        eta = X @ theta
        value = np.mean(np.logaddexp(0, eta) - y * eta)
        return value, X.T @ (special.expit(eta) - y) / len(y)

    return value_and_grad


def least_squares(X, y, columns):
    """The lowest squared loss on these columns."""
    X = np.asarray(X[:, list(columns)], float)
    return squared(X, y)(np.linalg.lstsq(X, y)[0])[0]


def logistic_fit(X, y, columns):
    """The lowest logistic loss on these columns."""
    X = X[:, list(columns)]
    start = np.zeros(X.shape[1])
    return optimize.minimize(logistic(X, y), start, jac=True, tol=1e-8).fun


def best_subset(X, y, s):
    """The lowest squared loss over every support of size s."""
    subsets = np.array(list(itertools.combinations(range(X.shape[1]), s)))
    gram = (X.T @ X)[subsets[:, :, None], subsets[:, None, :]]
    moments = (X.T @ y)[subsets]
    coef = np.linalg.solve(gram, moments[..., None])[..., 0]
    return (y @ y - np.max(np.sum(coef * moments, axis=1))) / (2 * len(y))


def best_addition(X, y, support):
    """The column whose addition lowers the squared loss most, and the loss then."""
    basis = np.linalg.qr(X[:, support])[0]
    rest, residual = X - basis @ (basis.T @ X), y - basis @ (basis.T @ y)
    norms = np.sum(rest**2, axis=0)
    gains = (residual @ rest) ** 2 / np.where(norms > 1e-9, norms, np.inf)
    return int(gains.argmax()), (residual @ residual - gains.max()) / (2 * len(y))


def best_swap(X, y, support):
    """The lowest squared loss within one swap of `support`, and its support."""
    options = []
    for dropped in support:
        rest = [j for j in support if j != dropped]
        added, value = best_addition(X, y, rest)
        options.append((value, [*rest, added]))
    return min(options)


def forward_then_swaps(X, y, s):
    """The squared loss after forward selection and then exact single swaps."""
    support = []
    for _ in range(s):
        added, value = best_addition(X, y, support)
        support.append(added)
    while (swap := best_swap(X, y, support))[0] < value * (1 - 1e-9):
        value, support = swap
    return value
