"""Binding a structure to the parameters' shapes, in NumPy: nothing is compiled."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsp._utils import checks
from jsp._utils.trees import Affine, Packing, PyTree
from jsp.structures._bounds import box_of
from jsp.structures._budgets import Budgets, Neighbours, Shared, Tabled
from jsp.structures._layout import Layout, levels
from jsp.structures._spectrum import Spectrum
from jsp.structures._spreading import codes, spread
from jsp.structures._structure import Description, Structure, check_structure
from jsp.structures._units import Blocks, Labelled, UnitKind


def bind(structure: Structure | None, theta: PyTree) -> Layout:
    """Check `structure` against `theta` and lay it out over the flat vector."""
    structure = check_structure(structure)
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype),
        theta.coef if isinstance(theta, Affine) else theta,
    )
    description, packing = _describe(structure, shapes), Packing.of(shapes)
    free = None
    if description.free is not None:
        free = spread("free", description.free, shapes, False)
        if free.dtype != bool:
            raise TypeError(f"free must be a boolean mask, got dtype {free.dtype}")
    units = _units(structure, description, shapes)
    budgets = _budgets(structure, description, shapes, units, free)
    box = box_of(description, structure.nonnegative, free, shapes)
    if packing.is_complex:
        units, free = _in_pairs(units, free, packing)
    return Layout(units, budgets, free, box, packing.size)


def check_level(structure: Structure | None, s: Any) -> Any:
    """As much of `Layout.level` as can be checked without the parameters."""
    labelled = check_structure(structure).kind in ("per_group", "custom")
    return (levels if labelled else checks.count)("s", s)


def _describe(structure: Structure, shapes: PyTree) -> Description:
    if structure.kind != "custom":
        return Description(
            units=structure.labels if structure.kind == "groups" else None,
            budgets=structure.labels if structure.kind == "per_group" else None,
            free=structure.free,
            lower=structure.lower,
            upper=structure.upper,
        )
    description = structure.options[0](shapes, *structure.settings)
    if not isinstance(description, Description):
        raise TypeError(
            f"describe must return a jsp.structures.Description, got {description!r}"
        )
    return description


def _units(structure: Structure, description: Description, shapes: PyTree) -> UnitKind:
    leaves = jax.tree.leaves(shapes)
    if description.units is not None:
        return Labelled.of(codes("the units' labels", description.units, shapes))
    if structure.kind not in ("rows", "rank"):
        return Blocks(sum(leaf.size for leaf in leaves), 1)
    if len(leaves) != 1 or leaves[0].ndim != 2:
        raise ValueError(
            f"structure {structure.kind}() needs theta to be one matrix, got shapes "
            f"{jax.tree.map(lambda leaf: leaf.shape, shapes)}"
        )
    shape = leaves[0].shape
    return Blocks(*shape) if structure.kind == "rows" else Spectrum(shape)


def _budgets(
    structure: Structure,
    description: Description,
    shapes: PyTree,
    units: UnitKind,
    free: Any,
) -> Budgets:
    if structure.kind == "n_of_m":
        m, axis = structure.options
        return _neighbours(m, axis, shapes, free)
    if description.budgets is None:
        return Shared(units.count)
    of_entry = codes("the budgets' labels", description.budgets, shapes)
    if not isinstance(units, Labelled):
        return Tabled.of(of_entry)
    of_unit = of_entry[units.by_unit[units.starts[:-1]]]
    if (strays := np.flatnonzero(of_unit[units.unit_of] != of_entry)).size:
        raise ValueError(
            f"each unit must lie within one budget, but that of entry {strays[0]} "
            "spans several"
        )
    return Tabled.of(of_unit)


def _neighbours(m: int, axis: int, shapes: PyTree, free: Any) -> Budgets:
    if free is None or checks.is_traced(free):
        free = np.zeros(sum(leaf.size for leaf in jax.tree.leaves(shapes)), bool)
    views: list[tuple[int, ...]] = []
    start = 0
    for path, leaf in jax.tree.leaves_with_path(shapes):
        if free[start : start + leaf.size].all():
            views.append((leaf.size,))
        elif -leaf.ndim <= axis < leaf.ndim and leaf.shape[axis] % m == 0:
            after = math.prod(leaf.shape[axis:][1:])
            views.append((leaf.size // (m * after), m, after))
        else:
            raise ValueError(
                f"n_of_m needs an axis {axis} whose length m = {m} divides, but "
                f"theta{jax.tree_util.keystr(path)} has shape {leaf.shape}: choose "
                "another axis, or make that leaf free"
            )
        start += leaf.size
    return Shared(free.size) if free.all() else Neighbours(m, tuple(views))


def _in_pairs(units: UnitKind, free: Any, packing: Packing) -> tuple[UnitKind, Any]:
    """The same units and mask, where a complex entry takes two places."""
    places = np.repeat(packing.widths, list(map(math.prod, packing.shapes)))
    if free is not None:
        free = (jnp if checks.is_traced(free) else np).repeat(free, places)
    if isinstance(units, Spectrum):
        return dataclasses.replace(units, is_complex=True), free
    if isinstance(units, Blocks) and min(packing.widths) == 2:
        return Blocks(units.count, 2 * units.width), free
    unit_of = units.unit_of if isinstance(units, Labelled) else np.arange(places.size)
    return Labelled.of(np.repeat(unit_of, places)), free
