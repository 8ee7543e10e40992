"""PyTorch's linear maps, as matrices of shape (inputs, outputs) with their inputs."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor, nn

_CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d


@dataclasses.dataclass(frozen=True, eq=False)
class Layer:
    """A module that has a matrix for each of its groups, which is mostly one.

    A convolution's inputs are ordered with the channels last, since hardware takes 2:4
    along the channels.
    """

    name: str
    module: Any

    @property
    def channels(self) -> int:
        """The inputs of a group at one position."""
        return int(self.module.weight.shape[0 if _is_gpt2s(self.module) else 1])

    def matrices(self) -> Tensor:
        """The weights as (groups, inputs, outputs)."""
        weight = self.module.weight.detach()
        if _is_gpt2s(self.module):
            return weight[None]
        return weight.movedim(1, -1).flatten(1).unflatten(0, (self._groups, -1)).mT

    def write(self, matrices: Tensor) -> None:
        """One copy, so that an interruption leaves the layer either whole or pruned."""
        weight = self.module.weight
        if _is_gpt2s(self.module):
            weight.copy_(matrices[0])
        else:
            shape = weight.movedim(1, -1).shape
            weight.copy_(matrices.mT.reshape(shape).movedim(-1, 1))

    def rows(self, x: Tensor) -> Tensor:
        """What the matrices multiply, as (groups, rows, inputs) in float32 or wider."""
        x = x.to(torch.promote_types(x.dtype, torch.float32))
        if not isinstance(self.module, _CONVOLUTIONS):
            return x.reshape(1, -1, x.shape[-1])
        patches = self._patches(x if x.ndim == self.module.weight.ndim else x[None])
        shape = self._groups, self.channels, -1
        return (
            patches.flatten(2)
            .unflatten(1, shape)
            .permute(1, 0, 4, 3, 2)
            .flatten(3)
            .flatten(1, 2)
        )

    @property
    def _groups(self) -> int:
        return self.module.groups if isinstance(self.module, _CONVOLUTIONS) else 1

    def _patches(self, x: Tensor) -> Tensor:
        """The result of a like convolution whose kernels each pick out one entry."""
        own, count = self.module, math.prod(self.module.kernel_size)
        names = "kernel_size", "stride", "padding", "dilation", "padding_mode"
        picker = nn.utils.skip_init(
            _CONVOLUTIONS[len(own.kernel_size) - 1],
            own.in_channels,
            own.in_channels * count,
            groups=own.in_channels,
            bias=False,
            device=x.device,
            dtype=x.dtype,
            **{name: getattr(own, name) for name in names},
        )
        kernels = torch.eye(count).repeat(own.in_channels, 1)
        picker.weight.copy_(kernels.reshape(picker.weight.shape))
        return picker(x)


def layers_of(model: nn.Module) -> list[Layer]:
    """The layers to prune. Of several with one weight, that is the first."""
    embeddings = nn.Embedding, nn.EmbeddingBag
    taken = {id(m.weight) for m in model.modules() if isinstance(m, embeddings)}
    found = []
    for name, module in model.named_modules():
        if not (isinstance(module, (nn.Linear, *_CONVOLUTIONS)) or _is_gpt2s(module)):
            continue
        weight = module.weight
        if not (isinstance(weight, nn.Parameter) and weight.is_floating_point()):
            raise TypeError(
                f"layer {name!r} does not store its weight as plain floats: remove its "
                "parametrisation or quantisation first"
            )
        if id(weight) not in taken:
            taken.add(id(weight))
            found.append(Layer(name, module))
    return found


def _is_gpt2s(module: nn.Module) -> bool:
    """Whether this is transformers' `Conv1D`, a `Linear` that is stored transposed."""
    return type(module).__name__ == "Conv1D" and hasattr(module, "nf")
