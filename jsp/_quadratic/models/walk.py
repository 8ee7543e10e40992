"""Visiting a model's layers in turn, each with the Gram matrices of its inputs."""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from tqdm.auto import tqdm

from jsp._quadratic.models import grams
from jsp._quadratic.models.layers import Layer, layers_of
from jsp._quadratic.models.prune_model import PrunedLayer
from jsp._quadratic.models.stages import Call, stages


def prune_layers(
    model: Any,
    batches: Iterable[Any],
    method: Callable[[Layer, torch.Tensor | None], PrunedLayer],
    progress: bool,
) -> dict[str, PrunedLayer]:
    """Apply `method` to each layer in turn, with its Gram matrices if it has any."""
    if not isinstance(model, torch.nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    if not (layers := layers_of(model)):
        raise ValueError("model has no Linear or convolutional layer to prune")
    is_one = isinstance(batches, torch.Tensor | Mapping)
    if not (batches := [batches] if is_one else list(batches)):
        raise ValueError("batches is empty: pass some typical inputs of the model")
    calls, report = [_call(model, batch) for batch in batches], {}
    bar = tqdm(total=len(layers), desc="pruning", unit="layer", disable=not progress)
    with torch.no_grad(), _evaluating(model), bar:
        for stage in stages(model, layers, calls):
            found = grams.collected(stage, batches)
            for layer in stage.layers:
                report[layer.name] = method(layer, found.pop(layer, None))
                bar.update()
    return report


def _call(model: Any, batch: Any) -> Call:
    device = next(model.parameters()).device

    def moved(value: Any) -> Any:
        return value.to(device, copy=True) if torch.is_tensor(value) else value

    if isinstance(batch, Mapping):
        return lambda: model(**{name: moved(value) for name, value in batch.items()})
    given = batch if isinstance(batch, tuple | list) else [batch]
    # A data loader's batch ends in labels, which the model does not take.
    taken = inspect.signature(model.forward).parameters.values()
    if all(each.kind != each.VAR_POSITIONAL for each in taken):
        count = max(sum(map(_is_required, taken)), 1)
        if len(given) > count + 1 and len(taken) > count:
            raise ValueError(
                f"a batch has {len(given)} parts, but the model needs {count}, and the "
                "others may be labels or optional inputs, such as a mask: pass each "
                "batch as a dict of the model's arguments"
            )
        given = given[:count]
    return lambda: model(*map(moved, given))


def _is_required(parameter: inspect.Parameter) -> bool:
    return (
        parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD
    )


@contextlib.contextmanager
def _evaluating(model: Any) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode
