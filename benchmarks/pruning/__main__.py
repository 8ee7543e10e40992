"""Prune distilgpt2: the perplexity of the whole model, or the errors of its layers."""

import argparse
import functools
import itertools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from benchmarks.measure import duration, markdown, timed
from benchmarks.pruning.methods import METHODS, SPARSITIES, prune
from examples import _gpt2
from examples.prune_gpt2 import gram_of, prune_model, share_of_zeros

_LENGTH = 512  # Tokens in a sequence.


def texts(model: _gpt2.Model, options: argparse.Namespace) -> list[np.ndarray]:
    """Tokens to calibrate on, and other tokens to score on."""
    return [
        _gpt2.read_tokens(model, options.text, options.tokens, _LENGTH),
        _gpt2.read_tokens(model, options.test, options.test_tokens, _LENGTH),
    ]


def squares_of(inputs: _gpt2.Batch) -> np.ndarray:
    return sum(np.einsum("ti,ti->i", x, x) for x in map(np.asarray, inputs))


def prune_all(
    method: str, sparsity: str, model: _gpt2.Model, tokens: np.ndarray
) -> None:
    pruner = functools.partial(prune, method, sparsity)
    if method == "wanda":  # It needs only the Gram matrix's diagonal.
        return prune_model(model, tokens, lambda w, xs: pruner(w, squares_of(xs)))
    if method != "magnitude":
        return prune_model(model, tokens, lambda w, xs: pruner(w, gram_of(xs)))
    ends = tuple(f"{layer}.weight" for layer in _gpt2.LINEAR_LAYERS)
    for name in [name for name in model.tensors if name.endswith(ends)]:
        model.tensors[name] = pruner(model.tensors[name], None)  # It needs no text.


def whole_model(options: argparse.Namespace) -> Iterator[list[str]]:
    """Seconds include calibration and compiling, and leave out the scoring."""
    yield ["method", "sparsity", "zeros", "perplexity", "time"]
    for method in options.methods or [
        "dense",
        "magnitude",
        "wanda",
        "sparsegpt",
        "jsp",
    ]:
        for sparsity in [""] if method == "dense" else options.sparsities:
            model, seconds = _gpt2.load(options.model), ""
            tokens, test = texts(model, options)
            if method != "dense":
                work = functools.partial(prune_all, method, sparsity, model, tokens)
                seconds = duration(timed(work)[0])
            score = f"{_gpt2.perplexity(model, test):.2f}"
            yield [method, sparsity, f"{share_of_zeros(model):.1%}", score, seconds]


def grams(model: _gpt2.Model, tokens: np.ndarray, block: int) -> dict[str, np.ndarray]:
    """Those of one block's layers, in the dense model."""
    found = {}

    def visit(name: str, inputs: _gpt2.Batch) -> None:
        if name.startswith(f"h.{block}."):
            found[name] = gram_of(inputs)

    cut = _gpt2.Model(
        model.folder, model.config | {"n_layer": block + 1}, model.tensors
    )
    _gpt2.hidden_states(cut, tokens, visit)
    return found


def layer_error(pruned: np.ndarray, weights: np.ndarray, gram: np.ndarray) -> float:
    """‖XW − XW₀‖² / ‖XW₀‖²."""
    change = pruned - weights
    return np.sum(change * (gram @ change)) / np.sum(weights * (gram @ weights))


def layers(options: argparse.Namespace) -> Iterator[list[str]]:
    """Errors are on the calibration text, and in brackets on the other text."""
    yield ["layer", "sparsity", "method", "error", "over SparseGPT's", "time"]
    model = _gpt2.load(options.model)
    seen, unseen = (grams(model, each, options.block) for each in texts(model, options))
    others = [name for name in options.methods or METHODS if name != "sparsegpt"]
    for name, sparsity in itertools.product(seen, options.sparsities):
        weights = np.asarray(model[f"{name}.weight"])
        weights = weights[:, :: max(1, weights.shape[1] // options.outputs)]
        errors = {}
        for method in ["sparsegpt", *others]:
            work = functools.partial(prune, method, sparsity, weights, seen[name])
            seconds, pruned = timed(work)
            errors[method] = np.array(
                [layer_error(pruned, weights, gram[name]) for gram in (seen, unseen)]
            )
            yield [
                *(name, sparsity, method),
                "{:.3g} ({:.3g})".format(*errors[method]),
                "{:.2f} ({:.2f})".format(*errors[method] / errors["sparsegpt"]),
                duration(seconds),
            ]


def main() -> None:
    data = Path(os.environ.get("JSP_DATA", "."))
    parser = argparse.ArgumentParser(
        "python -m benchmarks.pruning", description=__doc__
    )
    add = parser.add_argument
    add("table", choices=["model", "layers"])
    add("--methods", nargs="+", choices=["dense", *METHODS])
    add(
        "--sparsities",
        nargs="+",
        choices=SPARSITIES,
        default=list(SPARSITIES),
        metavar="S",
    )
    add("--model", default="distilbert/distilgpt2")
    add("--text", type=Path, default=data / "wikitext2-valid.txt.gz")
    add("--test", type=Path, default=data / "wikitext2-test.txt.gz")
    add("--tokens", type=int, default=12288)
    add("--test-tokens", type=int, default=5120)
    add("--block", type=int, default=2, help="whose layers to measure")
    add("--outputs", type=int, default=10**9, help="about how many of each layer's")
    add("--quick", action="store_true", help="a tiny random model, as a check")
    options = parser.parse_args()
    if options.table == "layers" and "dense" in (options.methods or ()):
        parser.error("dense is a row of the model's table only")
    os.environ["JSP_CACHE"] = "0"  # Times include compiling.
    table = whole_model if options.table == "model" else layers
    with tempfile.TemporaryDirectory() as folder:
        if options.quick:
            _gpt2.write_random_model(Path(folder), blocks=1)
            options.model, options.block = folder, 0
            options.text, options.test = Path(_gpt2.__file__), Path(__file__)
            options.tokens = options.test_tokens = 512
        for file in options.text, options.test:
            if not file.exists():
                parser.error(f"{file} not found: set JSP_DATA, or --text and --test")
        header, *rows = table(options)
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}, with {os.cpu_count()} CPU cores.")
    print(table.__doc__, markdown(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
