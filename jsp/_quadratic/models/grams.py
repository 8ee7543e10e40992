"""The Gram matrices of a stage's inputs, with a quarter of the tokens held out."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from jsp._quadratic.models.layers import Layer
from jsp._quadratic.models.stages import Stage

PARTS = 4  # One part in so many is held out.


def collected(stage: Stage, batches: Sequence[Any]) -> dict[Layer, Tensor]:
    """For each layer that was called, (fitted and held-out, groups, inputs, inputs).

    Whole batches are held out if there are enough, since a text's tokens are alike.
    """
    grams: dict[Layer, Tensor] = {}

    def add(number: int, layer: Layer, _: Any, args: Any, kwargs: Any) -> None:
        rows = layer.rows(
            _unpadded([*args, *kwargs.values()][0], batches[number], layer)
        )
        if layer not in grams:
            grams[layer] = rows.new_zeros(2, len(rows), rows.shape[2], rows.shape[2])
        count = rows.shape[1]
        held = count // PARTS if len(batches) < PARTS else count * (number % PARTS == 1)
        for gram, own in zip(
            grams[layer], rows.split([count - held, held], 1), strict=True
        ):
            gram.baddbmm_(own.mT, own)

    for number, call in enumerate(stage.calls):
        with contextlib.ExitStack() as hooks:
            for layer in stage.layers:
                hook = functools.partial(add, number, layer)
                hooks.enter_context(
                    layer.module.register_forward_pre_hook(hook, with_kwargs=True)
                )
            call()
    return grams


def _unpadded(x: Tensor, batch: Any, layer: Layer) -> Tensor:
    """The tokens that a tokenizer's mask marks as real."""
    if x.is_nested:  # `nn.TransformerEncoder` has dropped the padding itself.
        return torch.cat(x.unbind())
    mask: Any = batch.get("attention_mask") if isinstance(batch, Mapping) else None
    applies = torch.is_tensor(mask) and layer.module.weight.ndim == 2
    return x[mask.to(x.device) != 0] if applies and mask.shape == x.shape[:-1] else x
