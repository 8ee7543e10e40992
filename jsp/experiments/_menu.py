"""Letting each `vmap` lane use its own operator and step rule.

All the runs on one data set can then be lanes of one program, and share each pass over
X, which costs far more than anything else in an iteration.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._utils.trees import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Menu:
    """Pytrees to choose among by a traced index.

    Every lane computes every kind of item. Items that differ only in their leaves are
    of one kind, so that ten dampings of a rule cost no more than one.
    """

    kinds: tuple[PyTree, ...]  # The items of each kind, stacked.
    kind_of: Any
    row_of: Any

    @classmethod
    def of(cls, items: Sequence[PyTree]) -> "Menu":
        members: dict[Any, list[PyTree]] = {}
        kind_of, row_of = [], []
        for item in items:
            leaves, treedef = jax.tree.flatten(item)
            kind = treedef, *((np.shape(a), jnp.result_type(a)) for a in leaves)
            members.setdefault(kind, []).append(item)
            kind_of.append(list(members).index(kind))
            row_of.append(len(members[kind]) - 1)
        kinds = tuple(
            jax.tree.map(lambda *leaves: np.stack(leaves), *alike)
            for alike in members.values()
        )
        return cls(kinds, np.array(kind_of, np.int32), np.array(row_of, np.int32))

    def at(self, index: Array) -> list[PyTree]:
        """An item of each kind. That of `items[index]`'s kind is that item."""
        row = self.row_of[index]
        return [
            jax.tree.map(lambda a: a.at[row].get(mode="clip"), k) for k in self.kinds
        ]

    def pick(self, index: Array, results: Sequence[Array]) -> Array:
        """Of the results of the items `at` this index, that of `items[index]`."""
        return lax.select_n(self.kind_of[index], *results)
