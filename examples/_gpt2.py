"""GPT-2 in JAX, read from and written to a folder in the Hugging Face format."""

import dataclasses
import functools
import gzip
import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from safetensors.numpy import load_file, save_file
from tokenizers import Tokenizer

LINEAR_LAYERS = ("attn.c_attn", "attn.c_proj", "mlp.c_fc", "mlp.c_proj")
_WEIGHTS = "model.safetensors"
_NEEDED = (_WEIGHTS, "config.json", "tokenizer.json")
_OPTIONAL = (
    "generation_config.json",
    "merges.txt",
    "special_tokens_map.json",
    "tokenizer_config.json",
    "vocab.json",
)
# The forward pass below covers these values of the configuration, and no others.
_SUPPORTED = {
    "model_type": "gpt2",
    "activation_function": "gelu_new",
    "scale_attn_weights": True,
    "scale_attn_by_inverse_layer_idx": False,
    "tie_word_embeddings": True,
}

Batch = list[Array]  # One (length, features) array for each sequence.


@dataclasses.dataclass
class Model:
    """The tensors of a checkpoint, under the names that its file gives them."""

    folder: Path
    config: dict[str, Any]
    tensors: dict[str, np.ndarray]

    def key(self, name: str) -> str:
        """Some checkpoints put "transformer." before every name, and some do not."""
        return name if name in self.tensors else f"transformer.{name}"

    def __getitem__(self, name: str) -> Array:
        return jnp.asarray(self.tensors[self.key(name)], jnp.float32)

    def layer(self, name: str) -> tuple[Array, Array]:
        return self[f"{name}.weight"], self[f"{name}.bias"]


def load(source: str | Path) -> Model:
    """Read a folder, or else download the model of that name from the hub."""
    folder = Path(source)
    if not folder.is_dir():
        from huggingface_hub import snapshot_download

        files = [*_NEEDED, *_OPTIONAL]
        folder = Path(snapshot_download(str(source), allow_patterns=files))
    if missing := [name for name in _NEEDED if not (folder / name).exists()]:
        raise ValueError(f"{source} has no {' and no '.join(missing)}")
    config = json.loads((folder / "config.json").read_text("utf-8"))
    for name, value in _SUPPORTED.items():
        if config.get(name, value) != value:
            raise ValueError(
                f"only models with {name} = {value} are supported, but {source} has "
                f"{config[name]}"
            )
    return Model(folder, config, load_file(folder / _WEIGHTS))


def save(model: Model, folder: Path) -> None:
    """Write the tensors, with the configuration and the tokenizer beside them."""
    folder.mkdir(parents=True, exist_ok=True)
    # safetensors writes an array's memory as it lies, whatever its strides.
    tensors = {name: np.asarray(t, order="C") for name, t in model.tensors.items()}
    save_file(tensors, folder / _WEIGHTS, metadata={"format": "pt"})
    for name in {*_NEEDED, *_OPTIONAL} - {_WEIGHTS}:
        if (model.folder / name).exists():
            shutil.copyfile(model.folder / name, folder / name)


def read_tokens(model: Model, file: Path, count: int, length: int) -> np.ndarray:
    """Up to `count` tokens of a text, as sequences spread evenly over all of it."""
    opener = gzip.open if file.suffix == ".gz" else open
    try:
        with opener(file, "rt", encoding="utf-8-sig") as lines:
            text = lines.read()
    except UnicodeDecodeError as error:
        raise ValueError(f"{file} is not UTF-8 text: {error}") from None
    tokenizer = Tokenizer.from_file(str(model.folder / "tokenizer.json"))
    if hasattr(tokenizer, "compile"):  # From version 1 on, only the result encodes.
        tokenizer = tokenizer.compile()
    tokens = np.array(tokenizer.encode(text).ids, np.int32)
    if tokens.size < 2:
        raise ValueError(f"{file} has {tokens.size} tokens, and at least 2 are needed")
    length = min(length, count, tokens.size, model.config["n_positions"])
    sequences = tokens[: tokens.size // length * length].reshape(-1, length)
    wanted = min(count // length, len(sequences))
    return sequences[np.arange(wanted) * len(sequences) // wanted]


def hidden_states(
    model: Model, tokens: np.ndarray, visit: Callable[[str, Batch], None] | None = None
) -> Batch:
    """Run all sequences through one layer after another.

    `visit(name, inputs)` is called before each linear layer, and may replace its
    weights in the model. The layers after it then see the effect.
    """

    def linear(name: str, inputs: Batch) -> Batch:
        if visit is not None:
            visit(name, inputs)
        layer = model.layer(name)
        return [_affine(x, *layer) for x in inputs]

    def normalise(name: str, inputs: Batch) -> Batch:
        layer, epsilon = model.layer(name), model.config["layer_norm_epsilon"]
        return [_layer_norm(x, *layer, epsilon) for x in inputs]

    words, places = model["wte.weight"], model["wpe.weight"][: tokens.shape[1]]
    states = [words[sequence] + places for sequence in tokens]
    for block in (f"h.{i}" for i in range(model.config["n_layer"])):
        xs = linear(f"{block}.attn.c_attn", normalise(f"{block}.ln_1", states))
        xs = [_attend(x, model.config["n_head"]) for x in xs]
        states = list(map(jnp.add, states, linear(f"{block}.attn.c_proj", xs)))
        xs = linear(f"{block}.mlp.c_fc", normalise(f"{block}.ln_2", states))
        xs = list(map(_gelu, xs))
        states = list(map(jnp.add, states, linear(f"{block}.mlp.c_proj", xs)))
    return normalise("ln_f", states)


def perplexity(model: Model, tokens: np.ndarray) -> float:
    """Of each token but the first of its sequence, given those before it."""
    words, states = model["wte.weight"], hidden_states(model, tokens)
    losses = [_loss(x, words, row) for x, row in zip(states, tokens, strict=True)]
    return float(np.exp(np.mean(losses)))


_gelu = jax.jit(jax.nn.gelu)


@jax.jit
def _affine(x: Array, weight: Array, bias: Array) -> Array:
    return x @ weight + bias


@jax.jit
def _layer_norm(x: Array, gain: Array, bias: Array, epsilon: float) -> Array:
    centred = x - x.mean(axis=1, keepdims=True)
    return centred / jnp.sqrt(x.var(axis=1, keepdims=True) + epsilon) * gain + bias


@functools.partial(jax.jit, static_argnames="heads")
def _attend(x: Array, heads: int) -> Array:
    query, key, value = x.reshape(len(x), 3, heads, -1).transpose(1, 2, 0, 3)
    scores = query @ key.mT / query.shape[-1] ** 0.5
    shares = jax.nn.softmax(jnp.where(jnp.tri(len(x), dtype=bool), scores, -jnp.inf))
    return (shares @ value).swapaxes(0, 1).reshape(len(x), -1)


@jax.jit
def _loss(states: Array, words: Array, tokens: Array) -> Array:
    logits = states[:-1] @ words.T
    right = jnp.take_along_axis(logits, tokens[1:, None], axis=1)[:, 0]
    return jnp.mean(jax.nn.logsumexp(logits, axis=1) - right)


def write_random_model(folder: Path, width: int = 16, blocks: int = 2) -> None:
    """A tiny model with random weights and one token for each byte."""
    config = _SUPPORTED | {"n_embd": width, "n_layer": blocks, "n_head": 2}
    config |= {"n_positions": 64, "vocab_size": 256, "layer_norm_epsilon": 1e-5}
    shapes = {"wte.weight": (256, width), "wpe.weight": (64, width)}
    layers = {"ln_f": (width,)}
    for i in range(blocks):
        layers |= {f"h.{i}.ln_1": (width,), f"h.{i}.ln_2": (width,)}
        sizes = (1, 3), (1, 1), (1, 4), (4, 1)
        for name, (inputs, outputs) in zip(LINEAR_LAYERS, sizes, strict=True):
            layers[f"h.{i}.{name}"] = inputs * width, outputs * width
    for name, shape in layers.items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[-1:]}
    rng = np.random.default_rng(0)
    tensors = {
        f"transformer.{name}": rng.standard_normal(shape, np.float32) / width**0.5
        for name, shape in shapes.items()
    }
    folder.mkdir(parents=True, exist_ok=True)
    save_file(tensors, folder / _WEIGHTS, metadata={"format": "pt"})
    (folder / "config.json").write_text(json.dumps(config), "utf-8")
    (folder / "tokenizer.json").write_text(json.dumps(_byte_tokenizer()), "utf-8")


def _byte_tokenizer() -> dict[str, Any]:
    """GPT-2's tokenizer with no merges. It writes unprintable bytes from U+0100 on."""
    letters = [*range(33, 127), *range(161, 173), *range(174, 324)]
    vocabulary = {chr(letter): token for token, letter in enumerate(letters)}
    split = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": True}
    return {
        "version": "1.0",
        "added_tokens": [],
        "pre_tokenizer": split,
        "decoder": split,
        "model": {"type": "BPE", "vocab": vocabulary, "merges": []},
    }
