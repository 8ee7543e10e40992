"""Running a model as far as one of its blocks, with no knowledge of its forward pass.

The model itself is called, so each block gets its own masks and positions. A hook ends
the call after the block. Where the blocks of a list feed only each other, the earlier
ones are skipped: they return an output that was kept from the last stage.
"""

import collections
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import torch
from torch import nn

from jsp._quadratic.models.layers import Layer

Call = Callable[[], Any]  # The model on one batch.
_LISTS = nn.ModuleList, nn.Sequential


class Stage(NamedTuple):
    """The layers of one block, and for each batch a call that runs through them."""

    layers: list[Layer]
    calls: Sequence[Call]


class _Finished(BaseException):
    """It ends a call early. A model's own `except Exception` does not catch it."""


def stages(model: nn.Module, layers: list[Layer], calls: list[Call]) -> Iterator[Stage]:
    """The stages in the order of the forward pass. Run each before taking the next."""
    sizes = {layer.module: layer.module.weight.numel() for layer in layers}
    lists = list(_lists(model, sizes))
    order: list[nn.Module] = []
    with contextlib.ExitStack() as hooks:
        for block in itertools.chain(*lists):
            hook = block.register_forward_hook(lambda own, *_: order.append(own))
            hooks.enter_context(hook)
        calls[0]()
    counts, left = collections.Counter(order), dict.fromkeys(layers)
    first = {block: place for place, block in reversed(list(enumerate(order)))}
    for blocks in sorted(
        lists, key=lambda own: min(first.get(b, len(order)) for b in own)
    ):
        is_chain = all(counts[b] == 1 for b in blocks) and _is_chain(blocks, calls[0])
        kept: list[dict[int, Any]] = [{} for _ in calls]
        for number, block in enumerate(blocks):
            inside = set(block.modules())
            if not (own := [layer for layer in left if layer.module in inside]):
                continue
            left = {layer: None for layer in left if layer.module not in inside}
            if is_chain:
                runs = [
                    functools.partial(_resumed, call, blocks, number, outputs)
                    for call, outputs in zip(calls, kept, strict=True)
                ]
            else:
                runs = [
                    functools.partial(_until, c, block, counts[block]) for c in calls
                ]
            yield Stage(own, runs)


def _lists(module: nn.Module, sizes: dict[Any, int]) -> Iterator[list[nn.Module]]:
    """The outermost lists of blocks. A layer outside them is a list of its own."""

    def size(part: nn.Module) -> int:
        return sum(sizes.get(each, 0) for each in part.modules())

    def is_body(part: nn.Module) -> bool:
        """Whether a member of a list is no block, but holds the list that matters."""
        has_list = any(isinstance(each, _LISTS) for each in part.modules())
        return isinstance(part, nn.ModuleList) or (
            has_list and 2 * size(part) > size(module)
        )

    children = list(module.children())
    if module in sizes:
        yield [module]
    elif (
        isinstance(module, _LISTS) and size(module) and not any(map(is_body, children))
    ):
        yield children
    else:
        for child in children:
            yield from _lists(child, sizes)


def _until(call: Call, block: nn.Module, count: int = 1) -> Any:
    """The output of the block's call of this number, at which the model's call ends."""
    counter = itertools.count(1)

    def end(block: nn.Module, inputs: Any, output: Any) -> None:
        if next(counter) == count:
            raise _Finished(output)

    try:
        with block.register_forward_hook(end):
            call()
    except _Finished as finished:
        return finished.args[0]


def _resumed(
    call: Call, blocks: Sequence[nn.Module], number: int, kept: dict[int, Any]
) -> Any:
    """Run up to a block. `kept` holds at most one earlier block's number and output.

    It then holds those of the block before this one, which has been pruned by now.
    """

    def keep(block: nn.Module, inputs: Any, output: Any) -> None:
        kept.clear()
        kept[number - 1] = _cloned(output)

    with contextlib.ExitStack() as changes:
        for last, output in kept.items():
            for block in blocks[: last + 1]:
                changes.enter_context(_returning(block, output))
        if number:
            changes.enter_context(blocks[number - 1].register_forward_hook(keep))
        return _until(call, blocks[number])


def _is_chain(blocks: Sequence[nn.Module], call: Call) -> bool:
    """Whether skipping leaves the last block's output as it is, on one batch."""
    if len(blocks) < 3:
        return False
    wanted, kept = _until(call, blocks[-1]), dict[int, Any]()
    try:
        for number in range(1, len(blocks)):
            found = _resumed(call, blocks, number, kept)
        for ours, true in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
            if isinstance(true, torch.Tensor):
                torch.testing.assert_close(ours, true)
    except Exception:  # The model's own code may object in any way to a skipped block.
        return False
    return True


@contextlib.contextmanager
def _returning(block: nn.Module, output: Any) -> Iterator[None]:
    own = vars(block).get("forward")  # Some libraries wrap it for each instance.
    try:
        block.forward = lambda *_, **__: _cloned(output)
        yield
    finally:
        vars(block).pop("forward", None)
        if own is not None:
            block.forward = own


def _cloned(output: Any) -> Any:
    """A copy, since the next operation may work in place."""
    return jax.tree.map(lambda a: a.clone() if torch.is_tensor(a) else a, output)
