"""The held-out perplexity of a language model, pruned by each method."""

import argparse
import functools
import itertools
import math
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import transformers

import jsp
from benchmarks.measure import duration, markdown, timed
from benchmarks.pruning import peers
from examples import prune_language_model as example
from jsp._quadratic.models.fitting import Sparsity
from jsp._quadratic.models.prune_model import PrunedLayer
from jsp._quadratic.models.walk import prune_layers

_LENGTH = 512  # Tokens in a sequence.
_PEERS = {
    "magnitude": peers.magnitude,
    "wanda": peers.wanda,
    "sparsegpt": peers.sparsegpt,
    "sparsegpt-shared": functools.partial(peers.sparsegpt, shared=True),
}


def by_peer(peer: Callable[..., Any], level: Sparsity, layer: Any, parts: Any) -> Any:
    """A peer gets its inputs block by block as jsp does, and holds no tokens out."""
    (weights,), (gram,) = layer.matrices(), parts.sum(0)
    run = level.run or len(weights)
    pruned = peer(weights.numpy(), gram.numpy(), round((1 - level.share) * run), run)
    layer.write(torch.from_numpy(pruned)[None])
    return PrunedLayer(float((pruned == 0).mean()), math.nan, math.nan)


def row(method: str, sparsity: Any, options: argparse.Namespace) -> list[str]:
    model = transformers.AutoModelForCausalLM.from_pretrained(
        options.model, dtype=torch.float32
    )
    tokenizer = transformers.AutoTokenizer.from_pretrained(options.model)
    test = example.read_batches(tokenizer, options.test, options.test_tokens, _LENGTH)
    if method == "dense":
        return [method, "", "", f"{example.perplexity(model, test):.2f}", ""]
    given = (
        model.base_model,
        example.read_batches(tokenizer, options.text, options.tokens, _LENGTH),
    )
    if method == "jsp":
        seconds, layers = timed(lambda: jsp.prune_model(*given, sparsity))
    else:
        peer = functools.partial(by_peer, _PEERS[method], Sparsity.of(sparsity))
        seconds, layers = timed(lambda: prune_layers(*given, peer, progress=True))
    zeros = sum(layer.sparsity for layer in layers.values()) / len(layers)
    score = f"{example.perplexity(model, test):.2f}"
    return [method, str(sparsity), f"{zeros:.1%}", score, duration(seconds)]


def main() -> None:
    data, methods = Path(os.environ.get("JSP_DATA", ".")), [*_PEERS, "jsp"]
    parser = argparse.ArgumentParser(
        "python -m benchmarks.pruning", description=__doc__
    )
    add = parser.add_argument
    add("--methods", nargs="+", choices=methods, default=methods)
    add(
        "--sparsities",
        nargs="+",
        type=example.share_or_pattern,
        default=[0.5, 0.7, "2:4"],
    )
    add("--model", default="distilbert/distilgpt2")
    add("--text", type=Path, default=data / "wikitext2-valid.txt.gz")
    add("--test", type=Path, default=data / "wikitext2-test.txt.gz")
    add("--tokens", type=int, default=12288)
    add("--test-tokens", type=int, default=5120)
    add("--quick", action="store_true", help="a tiny random model, as a check")
    options = parser.parse_args()
    transformers.logging.disable_progress_bar()
    os.environ["JSP_CACHE"] = "0"  # Times include calibration and compiling.
    with tempfile.TemporaryDirectory() as folder:
        if options.quick:
            example.write_tiny_model(Path(folder))
            options.model, options.tokens, options.test_tokens = folder, 512, 512
            options.text, options.test = Path(example.__file__), Path(__file__)
        for file in options.text, options.test:
            if not file.exists():
                parser.error(f"{file} not found: set JSP_DATA, or --text and --test")
        # Under a pattern, no budget is shared.
        cases = [
            (method, sparsity)
            for method, sparsity in itertools.product(
                options.methods, options.sparsities
            )
            if not (method.endswith("shared") and isinstance(sparsity, str))
        ]
        rows = [row(*case, options) for case in [("dense", None), *cases]]
    print(f"{options.model}, with {os.cpu_count()} CPU cores.\n")
    print(markdown(["method", "sparsity", "zeros", "perplexity", "time"], rows))


if __name__ == "__main__":
    main()
