"""Budgets: the sets of units of which at most s stay, each thresholded apart."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._utils.trees import split, take

OnBudget = Callable[[Array, Array], Array]  # Takes one budget's values and its s.

# Budgets share a table, and so a compiled selection, while padding at most doubles it.
_PADDED_SIZE = 2
_SMALL_TABLE = 4096  # Up to this size, padding costs less than another selection.


class Budgets(Protocol):
    """Splits one value per unit into budgets."""

    @property
    def sizes(self) -> Any:
        """The number of units in each budget."""

    @property
    def of_unit(self) -> Any:
        """The budget that each unit draws on, or None if there is only one."""

    def each(self, function: OnBudget, values: Array, s: Array) -> list[Array]:
        """`function` on every budget: one array for each batch of budgets."""

    def merge(self, results: list[Array]) -> Array:
        """One value per unit again, from `each` of a function that keeps the shape."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Shared:
    """One budget for all `count` units."""

    count: int
    of_unit = None

    @property
    def sizes(self) -> np.ndarray:
        return np.array([self.count], np.int32)

    def each(self, function: OnBudget, values: Array, s: Array) -> list[Array]:
        return [function(values, jnp.minimum(s, self.count))]

    def merge(self, results: list[Array]) -> Array:
        return results[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tabled:
    """Budgets of any size, scattered anywhere, as the padded rows of a few tables."""

    of_unit: Any
    sizes: Any
    tables: tuple[Any, ...]  # Indices of units, padded with one out of range.
    rows: tuple[Any, ...]  # For each table, the budget in each of its rows.
    place: Any  # Where each unit lies in the tables, laid end to end.

    @classmethod
    def of(cls, of_unit: np.ndarray) -> "Tabled":
        sizes = np.bincount(of_unit).astype(np.int32)
        by_budget, starts = np.argsort(of_unit, kind="stable"), sizes.cumsum() - sizes
        rows, tables = _like_sized(sizes), []
        for budgets in rows:
            within = np.arange(sizes[budgets].max())
            units = by_budget.take(starts[budgets, None] + within, mode="clip")
            used = within < sizes[budgets, None]
            tables.append(np.where(used, units, of_unit.size).astype(np.int32))
        cells = np.concatenate([table.ravel() for table in tables])
        place = np.empty(of_unit.size + 1, np.int32)
        place[cells] = np.arange(cells.size)
        return cls(of_unit.astype(np.int32), sizes, tuple(tables), rows, place[:-1])

    def each(self, function: OnBudget, values: Array, s: Array) -> list[Array]:
        limits = jnp.minimum(s, self.sizes)
        return [
            jax.vmap(function)(take(values, table), limits[rows])
            for table, rows in zip(self.tables, self.rows, strict=True)
        ]

    def merge(self, results: list[Array]) -> Array:
        return jnp.concatenate([result.ravel() for result in results])[self.place]


def _like_sized(sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Split the budgets, largest first, into runs that need little padding."""
    left, runs = np.argsort(-sizes, kind="stable").astype(np.int32), []
    while left.size:
        padded = int(sizes[left[0]]) * np.arange(1, left.size + 1)
        fits = padded <= np.maximum(_PADDED_SIZE * sizes[left].cumsum(), _SMALL_TABLE)
        run, left = np.split(left, [np.flatnonzero(fits)[-1] + 1])
        runs.append(run)
    return tuple(runs)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Neighbours:
    """Runs of m neighbours along an axis, reached by reshaping: no index is stored.

    Each leaf is viewed as (before, m, after). A wholly free leaf is (size,).
    """

    m: int
    views: tuple[tuple[int, ...], ...]

    @property
    def sizes(self) -> np.ndarray:
        return np.full(sum(self._runs), self.m, np.int32)

    @property
    def of_unit(self) -> Array:
        runs = jnp.arange(sum(self._runs), dtype=jnp.int32)
        return self.merge([jnp.broadcast_to(runs, (self.m, runs.size))])

    @property
    def _runs(self) -> list[int]:
        return [view[0] * view[2] if len(view) == 3 else 0 for view in self.views]

    def each(self, function: OnBudget, values: Array, s: Array) -> list[Array]:
        leaves = split(values, map(math.prod, self.views))
        # With the runs along the last axis, each operation works on long vectors.
        columns = [
            leaf.reshape(view).swapaxes(0, 1).reshape(self.m, -1)
            for leaf, view, runs in zip(leaves, self.views, self._runs, strict=True)
            if runs
        ]
        on_runs = jax.vmap(function, in_axes=(1, None), out_axes=-1)
        return [on_runs(jnp.concatenate(columns, axis=1), jnp.minimum(s, self.m))]

    def merge(self, results: list[Array]) -> Array:
        parts = zip(split(results[0], self._runs), self.views, strict=True)
        return jnp.concatenate(
            [
                part.reshape(self.m, view[0], view[2]).swapaxes(0, 1).ravel()
                if part.size
                else jnp.zeros(math.prod(view), part.dtype)
                for part, view in parts
            ]
        )
