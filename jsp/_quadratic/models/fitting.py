"""Pruning one layer of a model, at the damping that suits its held-out tokens."""

import dataclasses
import functools
import math
import numbers
import re
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import Array

from jsp._quadratic.models.layers import Layer
from jsp._quadratic.models.prune_model import PrunedLayer
from jsp._quadratic.prune import prune
from jsp._quadratic.shrinkage import LEAST_DAMPING
from jsp._utils.numerics import matmul
from jsp.structures import n_of_m

_DAMPINGS = LEAST_DAMPING * 3.0 ** np.arange(-1, 7)
# A damping is tried on about so many outputs, with so many steps.
_OUTPUTS, _STEPS = 64, 16


@dataclasses.dataclass(frozen=True)
class Sparsity:
    """The `share` of zeros among an output's inputs, or in every `run` of them."""

    share: float
    run: int | None = None

    @classmethod
    def of(cls, sparsity: Any) -> "Sparsity":
        if isinstance(sparsity, str) and (
            found := re.fullmatch(r"\s*(\d+)\s*:\s*(\d+)\s*", sparsity)
        ):
            kept, run = map(int, found.groups())
            if 0 < kept <= run:
                return cls(1 - kept / run, run)
        elif isinstance(sparsity, numbers.Real) and 0 <= float(sparsity) < 1:
            return cls(float(sparsity))
        raise ValueError(
            'sparsity must be a share of zeros below 1, such as 0.5, or "n:m" for n '
            f'weights kept of every m, such as "2:4", got {sparsity!r}'
        )

    def pruned(self, weights: Array, gram: Array, **options: Any) -> Array:
        # A budget for the whole layer gave distilgpt2 a higher perplexity.
        structure = n_of_m(self.run) if self.run else None
        s = max(round((1 - self.share) * (self.run or len(weights))), 1)
        return prune(weights, gram, s, structure=structure, **options)


def chosen_damping(
    weights: Array, fitted: Array, held: Array, sparsity: Sparsity
) -> float:
    """The damping at which the held-out error stops falling, from `prune`'s own on."""
    some = weights[:, :: max(weights.shape[1] // _OUTPUTS, 1)]

    @functools.cache
    def error(place: int) -> float:
        if not 0 <= place < _DAMPINGS.size:
            return math.inf
        found = sparsity.pruned(some, fitted, damping=_DAMPINGS[place], steps=_STEPS)
        return float(energy(found - some, held))

    place = 1
    direction = 1 if error(place + 1) < error(place) else -1
    while error(place + direction) < error(place):
        place += direction
    return float(_DAMPINGS[place])


@jax.jit
def energy(weights: Array, gram: Array) -> Array:
    """‖XW‖²."""
    weights = weights.astype(gram.dtype)
    return (weights * matmul(gram, weights)).sum()


def pruned_layer(
    sparsity: Sparsity, layer: Layer, parts: torch.Tensor | None
) -> PrunedLayer:
    matrices = layer.matrices()
    if sparsity.run and layer.channels % sparsity.run:
        return PrunedLayer(_zeros(matrices), 0.0, math.nan)
    for what, values in ("weights", matrices), ("inputs", parts):
        if values is not None and not values.isfinite().all():
            raise ValueError(f"the {what} of layer {layer.name!r} are not all finite")
    results, lost, total, dampings = [], 0.0, 0.0, []
    for group, weights in enumerate(map(_to_jax, matrices)):
        damping: float | None
        if parts is None:
            gram, damping = jnp.eye(len(weights)), 0.0
        else:
            fitted, held = map(_to_jax, parts[:, group])
            # With too few tokens to hold any out, `prune` judges the matrix itself.
            damping = (
                chosen_damping(weights, fitted, held, sparsity) if held.any() else None
            )
            gram = fitted + held
        result = sparsity.pruned(weights, gram, damping=damping)
        lost += float(energy(result - weights, gram))
        total += float(energy(weights, gram))
        results.append(torch.from_dlpack(result))
        dampings.append(math.nan if damping is None else damping)
    layer.write(pruned := torch.stack(results))
    if parts is None:
        return PrunedLayer(_zeros(pruned), math.nan, math.nan)
    return PrunedLayer(_zeros(pruned), lost / (total or 1), statistics.median(dampings))


def _zeros(weights: torch.Tensor) -> float:
    return 1 - int(weights.count_nonzero()) / weights.numel()


def _to_jax(tensor: torch.Tensor) -> jax.Array:
    """The tensor on JAX's device, by way of the host unless both are on a GPU."""
    shares_device = tensor.is_cuda and jax.default_backend() == "gpu"
    own = (tensor if shares_device else tensor.cpu()).contiguous()
    return jax.device_put(jax.dlpack.from_dlpack(own), jax.local_devices()[0])
