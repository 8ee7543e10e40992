"""Prune every linear layer in GPT-2's blocks, and write the model as safetensors.

    python -m examples.prune_gpt2 calibration.txt --output pruned --sparsity 2:4

With no arguments, it prunes a tiny random model and downloads nothing. It needs
`pip install huggingface_hub safetensors tokenizers tqdm`.
"""

import argparse
import contextlib
import inspect
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from jax import Array
from tqdm import tqdm

import jsp
from examples import _gpt2

Pruner = Callable[[Array, _gpt2.Batch], Array]  # Of a layer's weights and inputs.
Sparsity = float | tuple[int, int]  # A share of zeros, or n kept of every m.


def prune_layer(weights: Array, gram: np.ndarray, sparsity: Sparsity) -> Array:
    if isinstance(sparsity, tuple):
        kept, run = sparsity
        return jsp.prune(weights, gram, kept, structure=jsp.structures.n_of_m(run))
    return jsp.prune(weights, gram, round((1 - sparsity) * len(weights)))


def gram_of(inputs: _gpt2.Batch) -> np.ndarray:
    """XᵀX. NumPy sees that it is symmetric, and so does half the work."""
    X = np.concatenate(inputs)
    return X.T @ X


def prune_model(model: _gpt2.Model, tokens: np.ndarray, pruner: Pruner) -> None:
    """Prune each layer for the inputs that the pruned layers before it give."""
    layers = len(_gpt2.LINEAR_LAYERS) * model.config["n_layer"]
    with tqdm(total=layers, desc="pruning", unit="layer") as bar:

        def visit(name: str, inputs: _gpt2.Batch) -> None:
            bar.set_postfix_str(name)
            key = model.key(f"{name}.weight")
            pruned = pruner(model[key], inputs)
            model.tensors[key] = np.asarray(pruned, model.tensors[key].dtype)
            bar.update()

        _gpt2.hidden_states(model, tokens, visit)


def share_of_zeros(model: _gpt2.Model) -> float:
    """Among the weights of the blocks' linear layers."""
    ends = tuple(f"{layer}.weight" for layer in _gpt2.LINEAR_LAYERS)
    layers = [tensor for name, tensor in model.tensors.items() if name.endswith(ends)]
    return 1 - sum(map(np.count_nonzero, layers)) / sum(map(np.size, layers))


def parse_sparsity(text: str) -> Sparsity:
    with contextlib.suppress(ValueError):
        if ":" in text:
            kept, run = map(int, text.split(":"))
            if 0 < kept <= run:
                return kept, run
        elif 0 <= float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(
        f"expected a share of zeros below 1, such as 0.5, or n:m, such as 2:4, "
        f"got {text!r}"
    )


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m examples.prune_gpt2",
        description=__doc__.splitlines()[0],
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("text", type=Path, help="text to calibrate on, in UTF-8, plain or .gz")
    add("--output", type=Path, required=True, help="a new or empty folder")
    add("--model", default="distilbert/distilgpt2", help="a folder, or a hub name")
    add("--sparsity", type=parse_sparsity, default=0.5, help="a share, or n:m")
    add("--tokens", type=int, default=16384, help="the most to read from each text")
    add("--length", type=int, default=512, help="tokens in a sequence")
    add("--test", type=Path, help="other text, on which to report the perplexity")
    return parser


def run(options: argparse.Namespace) -> None:
    output = options.output
    if output.exists() and (output.is_file() or any(output.iterdir())):
        raise ValueError(f"{output} is not an empty folder, and would be overwritten")
    if min(options.tokens, options.length) < 2:
        raise ValueError("--tokens and --length must be at least 2")
    model = _gpt2.load(options.model)
    sizes = options.tokens, options.length
    tokens = _gpt2.read_tokens(model, options.text, *sizes)
    test = _gpt2.read_tokens(model, options.test, *sizes) if options.test else None
    output.mkdir(parents=True, exist_ok=True)  # Fail now, and not after the work.
    print(f"calibrating on {tokens.size:,} tokens")
    if test is not None:
        print(f"perplexity before: {_gpt2.perplexity(model, test):.2f}")
    prune_model(
        model, tokens, lambda w, x: prune_layer(w, gram_of(x), options.sparsity)
    )
    _gpt2.save(model, output)
    print(f"wrote a model whose linear layers are {share_of_zeros(model):.1%} zeros")
    if test is not None:
        print(f"perplexity after: {_gpt2.perplexity(model, test):.2f}")


def demonstrate() -> None:
    print("No arguments, so this is a tiny random model. Try --help.")
    with tempfile.TemporaryDirectory() as name:
        folder, text = Path(name), Path(name, "text.txt")
        _gpt2.write_random_model(folder / "dense")
        text.write_text(inspect.getsource(_gpt2), "utf-8")
        paths = ["--model", folder / "dense", "--output", folder / "pruned"]
        main([*map(str, [text, *paths, "--test", __file__]), "--tokens", "1024"])


def main(arguments: Sequence[str] = ()) -> None:
    if not arguments:
        return demonstrate()
    parser = make_parser()
    try:
        run(parser.parse_args(arguments))
    except (OSError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main(sys.argv[1:])
