"""`migrate`: the optimiser states that releases before 0.4.0 stored, as today's."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jsp._polyak.state import PolyakState
from jsp._polyak.training.rule import CONCLUSIVE_CONFLICTS
from jsp._polyak.training.state import TrainingState
from jsp._utils import checks
from jsp._utils.trees import PyTree

# With f̂, a stored radius of this much, or below 0, meant that the losses were noisy.
_NOISY_RADIUS = 5.0

Place = tuple[str, ...]


def migrate(stored: PyTree, template: PyTree) -> PyTree:
    """Put a checkpoint of any release into the form of today's template.

    A state of `sparse_polyak` from before 0.4.0 keeps its count, its last step size,
    `diverged` and the preconditioner's state. Its averages start afresh.
    All other leaves, such as the parameters and the rest of a chain, are copied.

    Args:
        stored: What `pickle` loads, or what Orbax restores without a template.
        template: The same tree as it is built today, such as
            `(params, optimiser.init(params))`.

    Returns:
        A tree with the template's structure, dtypes and devices, and the stored values.

    Raises:
        ValueError: If a leaf of the template is not stored, or has another shape.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jsp import migrate, sparse_polyak
        >>> old = dict(count=7, best_loss=1.0, last_loss=1.5, radius=0.1, step_size=0.5)
        >>> state = migrate(old, sparse_polyak(1).init(jnp.zeros(3)))
        >>> print(state.count, state.step_size, state.diverged)
        7 0.5 False
    """
    leaves = {_place(path): leaf for path, leaf in jax.tree.leaves_with_path(stored)}
    for path, node in jax.tree.leaves_with_path(template, _is_training_state):
        if _is_training_state(node):
            leaves = _new_fields(leaves, _place(path), node) | leaves

    def filled(path: Any, like: Any) -> Any:
        place = _place(path)
        name = "/".join(place)
        if place not in leaves:
            if place[-2:] == ("hyperparams", "weight_decay"):
                return like  # `inject_hyperparams` stores this newer argument too.
            raise ValueError(f"the template has '{name}', which is not stored")
        if not isinstance(like, jax.Array):
            return leaves[place]
        leaf = jnp.asarray(leaves[place], like.dtype)
        if leaf.shape != like.shape:
            raise ValueError(
                f"'{name}' is stored with shape {leaf.shape}, but the template has "
                f"{like.shape}"
            )
        return leaf if checks.is_traced(like) else jax.device_put(leaf, like.sharding)

    return jax.tree.map_with_path(filled, template)


def _is_training_state(node: Any) -> bool:
    return isinstance(node, TrainingState)


def _place(path: Any) -> Place:
    """Orbax gives a named tuple back as a dictionary, so only the keys' names count."""
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _new_fields(
    leaves: Mapping[Place, Any], root: Place, fresh: TrainingState
) -> dict[Place, Any]:
    """The leaves of today's state, if an old one is stored at `root`."""
    old_root = root if fresh.gain is None else (*root, "polyak")
    if (*old_root, "radius") not in leaves:
        return {}
    old = PolyakState(*(leaves[*old_root, name] for name in PolyakState._fields))
    last = fresh.last_step
    if last is not None:
        was_noisy = (old.radius < 0) | (old.radius >= _NOISY_RADIUS)
        last = last._replace(conflicts=was_noisy * CONCLUSIVE_CONFLICTS)
    new = fresh._replace(
        count=old.count,
        step_size=old.step_size,
        diverged=old.diverged,
        last_step=last,
        preconditioner=None,
    )
    return {root + _place(path): leaf for path, leaf in jax.tree.leaves_with_path(new)}
