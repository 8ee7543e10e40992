"""Running under a caller's `jax.shard_map` with its default checks.

There, JAX records along which mesh axes each value varies, and a loop must keep that
record fixed. A solver has dozens of loops that start from constants. So it is traced as
if nothing varied, and its results are marked as varying afterwards.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from jsp._utils.trees import PyTree

T = TypeVar("T")


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def axes_of(tree: PyTree) -> frozenset[Any]:
    """The axes along which any leaf varies. A leaf may also be an array's type."""
    axes: frozenset[Any] = frozenset()
    for leaf in jax.tree.leaves(tree):
        aval = jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
        if hasattr(aval, "manual_axis_type"):
            axes |= aval.manual_axis_type.varying
        else:  # Before JAX 0.10.
            axes |= getattr(aval, "vma", frozenset())
    return axes


def along(axes: frozenset[Any], tree: PyTree) -> PyTree:
    """`tree` with the same values, marked as varying along `axes`."""

    def mark(leaf: Any) -> Any:
        if not (missing := tuple(sorted(axes - axes_of(leaf), key=str))):
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    return jax.tree.map(mark, tree)


def call_unmarked(
    axes: frozenset[Any], function: Callable[..., PyTree], *args: PyTree
) -> PyTree:
    """`function(*args)`, traced as if nothing varied. Its results vary along `axes`.

    `function` must exchange nothing between devices, and must not be differentiated.
    """
    # As one `jit` equation, the traced program is replayed without being traced again.
    closed, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(
        *unmarked(args)
    )
    results = jaxpr_as_fun(closed)(*jax.tree.leaves(args))
    return along(axes, jax.tree.unflatten(jax.tree.structure(shapes), results))


def unmarked(tree: PyTree) -> PyTree:
    """The shapes and dtypes in `tree`, as examples to trace with."""

    def outline(leaf: Any) -> Any:
        aval = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

    return jax.tree.map(outline, tree)


def without_checks(trace: Callable[[], T]) -> T:
    """`trace()` with no record kept of what varies. It must not compute.

    Only a `shard_map` can turn the checks off, so one is traced here and thrown away.
    """
    mesh, found = jax.sharding.get_abstract_mesh(), []
    options: Any = {"in_specs": (), "out_specs": P(), "check_vma": False}
    options["axis_names"] = set(mesh.manual_axes)
    nested = jax.shard_map(lambda: found.append(trace()), **options)
    context: Any = contextlib.nullcontext()
    if jax.__version_info__ >= (0, 11):
        # These versions refuse axes that are manual already, so they pose as automatic.
        kinds = dict.fromkeys(mesh.manual_axes, AxisType.Auto)
        context = jax.sharding.use_abstract_mesh(mesh.update_axis_types(kinds))
    with context:
        jax.make_jaxpr(nested)()
    return found[0]
