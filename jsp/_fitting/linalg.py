"""Factorising Hessians that may be singular, and block-diagonal matrices.

A block-diagonal matrix is a list of runs. Each has shape (blocks, width, width).
"""

from collections.abc import Iterator

import numpy as np

# A parameter repeats others if no more than this share of its curvature is its own.
# Rounding leaves about a hundredth of this share to an exact repeat.
RESOLUTION = 1e-12
_SMALL_ORDER = 48  # Above this, matrix products are quicker than LAPACK's inverse.
_TINY = 1e-150  # Its reciprocal can still be squared.

Blocks = list[np.ndarray]


def floors(diagonal: np.ndarray, resolution: float = RESOLUTION) -> np.ndarray:
    """The pivots at or below which parameters repeat others."""
    return resolution * abs(diagonal) + _TINY


def inverse_root(hessian: np.ndarray, floor: np.ndarray | None = None) -> np.ndarray:
    """The lower triangular T with TᵀT = H⁻¹.

    A parameter that repeats earlier ones is left out: its row and column are zero.
    """
    order = len(hessian)
    floor = floors(hessian.diagonal()) if floor is None else floor
    if order <= 1:
        return hessian**-0.5 if (hessian > floor).all() else np.zeros((order, order))
    if order <= _SMALL_ORDER and (root := _small_root(hessian, floor)) is not None:
        return root
    half = order // 2
    root = np.zeros((order, order))
    root[:half, :half] = first = inverse_root(hessian[:half, :half], floor[:half])
    white = first @ hessian[:half, half:]
    left = hessian[half:, half:] - white.T @ white
    root[half:, half:] = second = inverse_root(left, floor[half:])
    root[half:, :half] = -(second @ white.T) @ first
    return root


def _small_root(hessian: np.ndarray, floor: np.ndarray) -> np.ndarray | None:
    """`inverse_root` by one Cholesky, or None if that cannot isolate the repeats."""
    # A ridge of the order of rounding lets the factorisation go on past a repeat.
    factor = _cholesky(hessian + np.diag(floor / 100))
    repeats = (factor.diagonal() ** 2 <= floor).nonzero()[0]
    if not repeats.size:
        return np.linalg.inv(factor)
    if repeats.size == len(factor) or (factor[:, repeats] ** 2 > floor[:, None]).any():
        return None
    factor[repeats], factor[:, repeats], factor[repeats, repeats] = 0, 0, 1
    root = np.linalg.inv(factor)
    root[repeats], root[:, repeats] = 0, 0
    return root


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The Cholesky factor, or zeros if the matrix is not positive definite."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.zeros(matrix.shape)


def runs(widths: np.ndarray) -> list[np.ndarray]:
    """For blocks in order of width, each run's positions as (blocks, width)."""
    if not widths.size or widths[-1] == 1:
        return [np.arange(widths.size)[:, None]]
    distinct, counts = np.unique(widths, return_counts=True)
    ends = np.cumsum(distinct * counts)
    return [
        np.arange(end - width * count, end).reshape(count, width)
        for width, count, end in zip(distinct, counts, ends, strict=True)
    ]


def diagonal_blocks(matrix: np.ndarray, positions: list[np.ndarray]) -> Blocks:
    return [matrix[at[:, :, None], at[:, None]] for at in positions]


def block_roots(blocks: Blocks, floor: np.ndarray) -> Blocks:
    """The inverse root of each block, with `floor` added to its diagonal."""
    roots = []
    for _, raised, own in _raised(blocks, floor):
        if raised.shape[1] == 1:
            roots.append(raised**-0.5)
        elif (factor := _cholesky(raised)).any():
            roots.append(np.linalg.inv(factor))
        else:  # Rounding has left an eigenvalue below zero.
            values, vectors = np.linalg.eigh(raised)
            values = np.maximum(values[..., None], own.max(axis=1, keepdims=True))
            roots.append(vectors.swapaxes(1, 2) * values**-0.5)
    return roots


def block_forms(blocks: Blocks, floor: np.ndarray, values: np.ndarray) -> np.ndarray:
    """vᵀB⁻¹v for each block B, raised by `floor`, summed over the columns of v."""
    forms = []
    for at, raised, _ in _raised(blocks, floor):
        own = values[at].reshape(*raised.shape[:2], values.shape[1])
        try:
            solved = (
                own / raised if raised.shape[1] == 1 else np.linalg.solve(raised, own)
            )
        except np.linalg.LinAlgError:  # Softmax has no curvature along a common shift.
            solved = np.linalg.pinv(raised, hermitian=True) @ own
        forms.append((own * solved).sum(axis=(1, 2)))
    return abs(np.concatenate(forms))


def _raised(
    blocks: Blocks, floor: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    first = 0
    for run in blocks:
        count, width, _ = run.shape
        at, first = slice(first, first + count * width), first + count * width
        own = floor[at].reshape(count, width, 1)
        raised = np.maximum(run, 0) if width == 1 else run.copy()
        raised.reshape(count, width * width, 1)[:, :: width + 1] += own
        yield at, raised, own


def block_times(blocks: Blocks, matrix: np.ndarray) -> np.ndarray:
    """The block-diagonal matrix times `matrix`."""
    if len(blocks) == 1 and blocks[0].shape[1] == 1:
        return blocks[0][:, 0].astype(matrix.dtype, copy=False) * matrix
    result, first = np.empty(matrix.shape, matrix.dtype), 0
    for run in blocks:
        count, width, _ = run.shape
        at = slice(first, first + count * width)
        part = matrix[at].reshape(count, width, matrix.shape[1])
        product = run * part if width == 1 else run.astype(matrix.dtype) @ part
        result[at], first = product.reshape(count * width, matrix.shape[1]), at.stop
    return result


def block_sums(values: np.ndarray, widths: np.ndarray, axis: int = 0) -> np.ndarray:
    """Sums over the blocks along an axis."""
    if values.shape[axis] == widths.size:
        return values
    return np.add.reduceat(values, np.cumsum(widths) - widths, axis)


def block_grams(vectors: np.ndarray, like: Blocks) -> Iterator[np.ndarray]:
    """For each run of `like`, the diagonal blocks of `vectors`ᵀ `vectors`."""
    first = 0
    for run in like:
        count, width, _ = run.shape
        part, first = vectors[:, first : first + count * width], first + count * width
        if width == 1:
            yield np.einsum("ij,ij->j", part, part)[:, None, None]
        else:
            part = part.reshape(len(vectors), count, width).swapaxes(0, 1)
            yield part.swapaxes(1, 2) @ part
