"""Prune any causal language model, and save it for `from_pretrained`.

    python -m examples.prune_language_model some.txt --output pruned --sparsity 2:4

With no arguments, it prunes a tiny random model and downloads nothing. It needs
`pip install torch transformers`.
"""

import argparse
import gzip
import inspect
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import transformers

import jsp


def read_batches(tokenizer: Any, file: Path, count: int, length: int) -> list[Any]:
    """Up to `count` tokens of a text, as sequences spread evenly over all of it."""
    opener = gzip.open if file.suffix == ".gz" else open
    try:
        with opener(file, "rt", encoding="utf-8-sig") as lines:
            text = lines.read()
    except UnicodeDecodeError as error:
        raise ValueError(f"{file} is not UTF-8 text: {error}") from None
    tokens = torch.tensor(tokenizer(text, truncation=False, verbose=False).input_ids)
    if (length := min(length, count, len(tokens))) < 2:
        raise ValueError(f"{file} gives {length} tokens, and at least 2 are needed")
    sequences = tokens[: len(tokens) // length * length].reshape(-1, 1, length)
    wanted = min(count // length, len(sequences))
    return list(sequences[torch.arange(wanted) * len(sequences) // wanted])


@torch.no_grad()
def perplexity(model: Any, batches: list[Any]) -> float:
    return float(torch.stack([model(b, labels=b).loss for b in batches]).mean().exp())


def run(options: argparse.Namespace) -> None:
    output = options.output
    if output.exists() and (output.is_file() or any(output.iterdir())):
        raise ValueError(f"{output} is not an empty folder, and would be overwritten")
    model = transformers.AutoModelForCausalLM.from_pretrained(options.model)
    tokenizer = transformers.AutoTokenizer.from_pretrained(options.model)
    longest = getattr(model.config, "max_position_embeddings", options.length)
    sizes = options.tokens, min(options.length, longest)
    batches = read_batches(tokenizer, options.text, *sizes)
    test = options.test and read_batches(tokenizer, options.test, *sizes)
    output.mkdir(parents=True, exist_ok=True)  # Fail now, and not after the work.
    print(f"calibrating on {sum(batch.numel() for batch in batches):,} tokens")
    if test:
        print(f"perplexity before: {perplexity(model, test):.2f}")
    # The base model has all but the head, which is best left whole even if not tied.
    layers = jsp.prune_model(model.base_model, batches, options.sparsity).values()
    model.save_pretrained(output)
    tokenizer.save_pretrained(output)
    zeros = sum(layer.sparsity for layer in layers) / len(layers)
    print(f"wrote {len(layers)} pruned layers, which are {zeros:.1%} zeros")
    if test:
        print(f"perplexity after: {perplexity(model, test):.2f}")


def write_tiny_model(folder: Path, architecture: str = "llama") -> None:
    """A random model of two blocks, with a tokenizer of bytes."""
    tokenizer = transformers.ByT5Tokenizer(extra_ids=0)
    config = transformers.AutoConfig.for_model(
        architecture,
        vocab_size=len(tokenizer),
        hidden_size=16,
        intermediate_size=64,
        num_hidden_layers=2,
        num_attention_heads=2,
        bos_token_id=None,
        eos_token_id=1,
    )
    transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def demonstrate() -> None:
    print("No arguments, so this is a tiny random model. Try --help.")
    with tempfile.TemporaryDirectory() as name:
        dense, pruned, text = (Path(name, part) for part in ("dense", "pruned", "text"))
        write_tiny_model(dense)
        text.write_text(inspect.getsource(argparse), "utf-8")
        main(
            [*map(str, [text, "--model", dense, "--output", pruned, "--tokens", 2048])]
        )


def share_or_pattern(text: str) -> float | str:
    return text if ":" in text else float(text)


def main(arguments: Sequence[str] = ()) -> None:
    transformers.logging.disable_progress_bar()
    if not arguments:
        return demonstrate()
    parser = argparse.ArgumentParser(
        "python -m examples.prune_language_model",
        description=__doc__.splitlines()[0],
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("text", type=Path, help="text to calibrate on, in UTF-8, plain or .gz")
    add("--output", type=Path, required=True, help="a new or empty folder")
    add("--model", default="distilbert/distilgpt2", help="a folder, or a hub name")
    add("--sparsity", type=share_or_pattern, default=0.5, help="a share, or n:m")
    add("--tokens", type=int, default=16384, help="the most to read from each text")
    add("--length", type=int, default=512, help="tokens in a sequence")
    add("--test", type=Path, help="other text, on which to report the perplexity")
    try:
        run(parser.parse_args(arguments))
    except (OSError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main(sys.argv[1:])
