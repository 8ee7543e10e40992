"""Taking the arrays out of any pytree, and putting them back."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax

from jsp._tracing.keys import Held
from jsp._utils.trees import PyTree


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without some of its leaves, as a static argument."""

    treedef: Any
    rest: tuple[Held | None, ...]  # An entry is None where a leaf was taken out.
    # The nodes' classes are compared too, since some versions of JAX find the treedefs
    # of two dataclasses with the same fields equal.
    kinds: tuple[type, ...]

    @classmethod
    def of(
        cls, treedef: Any, leaves: Sequence[Any], taken: Iterable[bool]
    ) -> "Skeleton":
        pairs = zip(leaves, taken, strict=True)
        rest = tuple(None if is_taken else Held(leaf) for leaf, is_taken in pairs)
        return cls(treedef, rest, tuple(_node_types(treedef)))

    def fill(self, leaves: Iterable[Any]) -> PyTree:
        given = iter(leaves)
        return self.treedef.unflatten(
            next(given) if held is None else held.item for held in self.rest
        )

    def taken(self, tree: PyTree) -> list[Any]:
        """The leaves of `tree` at the places where the original's were taken out."""
        pairs = zip(self.treedef.flatten_up_to(tree), self.rest, strict=True)
        return [leaf for leaf, held in pairs if held is None]


def split(tree: PyTree, takes: Callable[[Any], bool]) -> tuple[list[Any], Skeleton]:
    leaves, treedef = jax.tree.flatten(tree)
    skeleton = Skeleton.of(treedef, leaves, map(takes, leaves))
    pairs = zip(leaves, skeleton.rest, strict=True)
    return [leaf for leaf, held in pairs if held is None], skeleton


def _node_types(treedef: Any) -> Iterator[type]:
    if (node := treedef.node_data()) is not None:
        yield node[0]
        for child in treedef.children():
            yield from _node_types(child)
