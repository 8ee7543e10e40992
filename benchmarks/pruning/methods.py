"""Every pruning method and sparsity behind one interface."""

import numpy as np
from jax import Array

from benchmarks.pruning import peers, polyak
from examples.prune_gpt2 import Sparsity, prune_layer

SPARSITIES: dict[str, Sparsity] = {"50%": 0.5, "70%": 0.7, "2:4": (2, 4)}
_PEERS = {
    "magnitude": peers.magnitude,
    "wanda": peers.wanda,
    "sparsegpt": peers.sparsegpt,
    "sparsegpt-shared": lambda *layer: peers.sparsegpt(*layer, shared=True),
    "polyak": polyak.prune,
}
METHODS = [*_PEERS, "jsp"]


def prune(method: str, sparsity: str, weights: Array, gram: Array | None) -> np.ndarray:
    level, inputs = SPARSITIES[sparsity], len(weights)
    if method == "jsp":
        return np.asarray(prune_layer(weights, gram, level))
    pattern = (
        level if isinstance(level, tuple) else (round((1 - level) * inputs), inputs)
    )
    return np.asarray(_PEERS[method](np.asarray(weights), np.asarray(gram), *pattern))
