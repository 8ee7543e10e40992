"""The structures that come with jsp."""

from typing import Any

import jax
import numpy as np

from jsp._utils import checks
from jsp._utils.trees import PyTree, lists_to_arrays
from jsp.structures._structure import Structure


def entries(
    free: PyTree = None,
    nonnegative: bool = False,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
) -> Structure:
    """s counts single entries, over all leaves.

    Under bounds, an entry z that would be clipped to c is ranked by what keeping it
    gains, z² − (z − c)². The operator shrinks z, and the result is clipped.

    Args:
        free: A boolean mask of entries that are never thresholded or counted in s. It
            mirrors the parameters; `True` or `False` stands for a whole leaf or
            subtree, and a mask over a matrix's first axis for whole rows.
        nonnegative: Keep the entries that are not free at or above zero.
        lower: The least value of each entry, free or not: one number, or laid out like
            `free`. None or −inf is no bound. Only a free entry's may be above zero.
        upper: The greatest value, likewise. Only a free entry's may be below zero.

    Returns:
        The structure. Shapes and bounds are checked when it meets the parameters.

    Raises:
        TypeError: If `nonnegative` is not True or False.

    Examples:
        >>> import jsp, numpy as np
        >>> from jsp.structures import entries
        >>> loss_fn = lambda theta: ((theta - np.array([-1.0, 3.0])) ** 2).sum()
        >>> box = entries(lower=-0.5, upper=2.0)
        >>> print(jsp.solve(loss_fn, np.zeros(2), 1, structure=box).theta)
        [0. 2.]
    """
    return _structure("entries", None, free, nonnegative, lower, upper)


def groups(
    labels: PyTree,
    free: PyTree = None,
    nonnegative: bool = False,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
) -> Structure:
    """s counts groups, ranked by Euclidean norm: entries with the same label.

    Args:
        labels: Integers or strings, laid out like `free`. Groups may be scattered and
            of unequal size. Labels fix array shapes, so they cannot be traced.
        free: As in `entries`.
        nonnegative: As in `entries`.
        lower: As in `entries`. A group's gain is the sum of its entries' gains.
        upper: As in `entries`.

    Returns:
        The structure.

    Raises:
        TypeError: If `labels` is None, or `nonnegative` is not True or False.

    Examples:
        >>> import jsp, numpy as np
        >>> from jsp.structures import groups
        >>> loss_fn = lambda theta: ((theta - np.array([2.0, 2.5, 2.0])) ** 2).sum()
        >>> structure = groups(["a", "b", "a"])
        >>> print(jsp.solve(loss_fn, np.zeros(3), 1, structure=structure).theta != 0)
        [ True False  True]
    """
    return _structure("groups", _given(labels), free, nonnegative, lower, upper)


def rows(
    free: PyTree = None,
    nonnegative: bool = False,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
) -> Structure:
    """s counts the rows of a matrix: features shared by all classes or outputs.

    Args:
        free: As in `entries`.
        nonnegative: As in `entries`.
        lower: As in `entries`: a vector gives one bound for each row.
        upper: As in `entries`.

    Returns:
        The structure.

    Raises:
        TypeError: If `nonnegative` is not True or False.

    Examples:
        >>> import jsp, numpy as np
        >>> from jsp.structures import rows
        >>> target = np.array([[2.5, 0.0], [2.0, 2.0]])
        >>> loss_fn = lambda w: ((w - target) ** 2).sum()
        >>> print(jsp.solve(loss_fn, 0 * target, 1, structure=rows()).theta.any(axis=1))
        [False  True]
    """
    return _structure("rows", None, free, nonnegative, lower, upper)


def rank() -> Structure:
    """s bounds the rank of a matrix: operators act on its singular values.

    Returns:
        The structure.

    Raises:
        ValueError: From `solve`, if θ is not one matrix or `refit` is set.

    Examples:
        >>> import jsp, numpy as np
        >>> from jsp.structures import rank
        >>> loss_fn = lambda w: ((w - np.array([[3.0, 1.0], [1.0, 3.0]])) ** 2).sum()
        >>> theta = jsp.solve(loss_fn, np.zeros((2, 2)), 1, structure=rank()).theta
        >>> print(np.linalg.matrix_rank(theta, tol=1e-4))
        1
    """
    return Structure("rank")


def per_group(
    labels: PyTree,
    free: PyTree = None,
    nonnegative: bool = False,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
) -> Structure:
    """At most s entries within each label: a budget for each layer, equation or sector.

    s is one number, or a vector in the order of the sorted labels. The operator acts on
    each label's entries apart.

    Args:
        labels: As in `groups`.
        free: As in `entries`.
        nonnegative: As in `entries`.
        lower: As in `entries`.
        upper: As in `entries`.

    Returns:
        The structure.

    Raises:
        TypeError: If `labels` is None, or `nonnegative` is not True or False.

    Examples:
        >>> import jsp, numpy as np
        >>> from jsp.structures import per_group
        >>> loss_fn = lambda theta: ((theta - np.array([9, 8, 1, 2])) ** 2).sum()
        >>> sectors = per_group(["a", "a", "b", "b"])
        >>> print(jsp.solve(loss_fn, np.zeros(4), 1, structure=sectors).theta != 0)
        [ True False False  True]
    """
    return _structure("per_group", _given(labels), free, nonnegative, lower, upper)


def n_of_m(
    m: int,
    axis: int = 0,
    free: PyTree = None,
    nonnegative: bool = False,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
) -> Structure:
    """At most s of every m neighbours along an axis, in each leaf.

    With m = 4 and s = 2 this is the pattern that GPUs' sparse tensor cores run.

    Args:
        m: The length of a run of neighbours. Runs start at 0, m, 2m and so on.
        axis: The axis along which they lie. m must divide its length in every leaf
            that is not wholly free.
        free: As in `entries`.
        nonnegative: As in `entries`.
        lower: As in `entries`.
        upper: As in `entries`.

    Returns:
        The structure.

    Raises:
        TypeError: If `m` or `axis` is not an integer, or `nonnegative` not a flag.
        ValueError: If `m` is below 1.

    Examples:
        >>> import jsp, numpy as np
        >>> from jsp.structures import n_of_m
        >>> loss_fn = lambda theta: ((theta - np.array([9, 8, 1, 2])) ** 2).sum()
        >>> print(jsp.solve(loss_fn, np.zeros(4), 1, structure=n_of_m(2)).theta != 0)
        [ True False False  True]
    """
    for name, value in ("m", m), ("axis", axis):
        if isinstance(value, bool) or not isinstance(value, int | np.integer):
            raise TypeError(f"{name} must be a Python integer, got {value!r}")
    if m < 1:
        raise ValueError(f"m must be at least 1, got {m}")
    options = int(m), int(axis)
    return _structure("n_of_m", None, free, nonnegative, lower, upper, options)


def _given(labels: PyTree) -> PyTree:
    if labels is None:
        raise TypeError("labels must be integers or strings, got None")
    return labels


def _structure(
    kind: str,
    labels: PyTree,
    free: PyTree,
    nonnegative: Any,
    lower: PyTree,
    upper: PyTree,
    options: tuple[int, ...] = (),
) -> Structure:
    if not isinstance(nonnegative, bool | np.bool_):
        raise TypeError(f"nonnegative must be True or False, got {nonnegative!r}")
    given = {"labels": labels, "free": free, "lower": lower, "upper": upper}
    copies = {name: _copied(name, tree) for name, tree in given.items()}
    return Structure(kind, nonnegative=bool(nonnegative), options=options, **copies)


def _copied(name: str, tree: PyTree) -> PyTree:
    """`tree` with its mutable arrays copied, since the caller may overwrite them."""

    def copy(leaf: Any) -> Any:
        mutable = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)
        return np.array(checks.as_array(leaf, name)) if mutable else leaf

    return jax.tree.map(copy, lists_to_arrays(tree))
