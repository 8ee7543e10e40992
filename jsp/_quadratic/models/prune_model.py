"""`prune_model`: every linear layer of a PyTorch module, pruned in place."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple


class PrunedLayer(NamedTuple):
    """One layer's share of zeros, its relative squared error, and its damping.

    The damping is NaN if there were too few tokens to hold any out.
    """

    sparsity: float
    error: float
    damping: float


def prune_model(
    model: Any, batches: Iterable[Any], sparsity: float | str, *, progress: bool = True
) -> dict[str, PrunedLayer]:
    """Prune a PyTorch module in place, block by block, with `prune`.

    Each block is fitted to the inputs that the pruned blocks before it give. A layer's
    damping is chosen on a quarter of the tokens, which are held out for that. The
    layers are `Linear`, `Conv1d` to `Conv3d` and GPT-2's `Conv1D`. Embeddings, heads
    tied to them, and biases stay as they are. If the call is interrupted, each layer is
    either whole or pruned.

    Args:
        model: A `torch.nn.Module`. It is run in evaluation mode. PyTorch is the extra
            `torch`.
        batches: Typical inputs. Each is a tensor, a dict of keyword arguments such as a
            tokenizer gives, or a tuple that holds `forward`'s required arguments and
            perhaps labels. Tokens whose `attention_mask` is 0 are left out.
        sparsity: The share of zeros for each output, such as 0.5, or "2:4" for two
            kept of every four inputs. Under "2:4", a layer whose inputs or channels do
            not come in fours stays whole.
        progress: Show a bar on standard error.

    Returns:
        For each layer's name, its `sparsity`, its `damping`, and its `error`, which is
        ‖XW − XW₀‖² / ‖XW₀‖² on the batches. A layer that the model never called is
        pruned by magnitude, and has NaN for the last two.

    Raises:
        TypeError: If `model` is no module, or a weight is parametrised or quantised.
        ValueError: If there is no batch or no layer, `sparsity` is out of range, or a
            layer's inputs or weights are not finite.

    Examples:
        >>> import jsp, torch
        >>> model = torch.nn.Sequential(torch.nn.Linear(8, 4), torch.nn.ReLU())
        >>> report = jsp.prune_model(model, [torch.randn(64, 8)], "2:4", progress=False)
        >>> report["0"].sparsity, int(model[0].weight.count_nonzero())
        (0.5, 16)
    """
    # These import PyTorch, which jsp does not otherwise need.
    from jsp._quadratic.models import fitting, walk

    method = functools.partial(fitting.pruned_layer, fitting.Sparsity.of(sparsity))
    return walk.prune_layers(model, batches, method, progress)
