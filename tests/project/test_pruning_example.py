"""The example that prunes GPT-2 and its benchmark, on a tiny random model."""

import gzip
import json
import sys

import numpy as np
import pytest
from scipy import special

pytest.importorskip("safetensors")
pytest.importorskip("tokenizers")
pytest.importorskip("tqdm")

from safetensors.numpy import load_file

from benchmarks.pruning import __main__ as benchmark
from benchmarks.pruning import peers
from examples import _gpt2, prune_gpt2


@pytest.fixture
def folder(tmp_path):
    _gpt2.write_random_model(tmp_path / "dense")
    (tmp_path / "text.txt").write_text("Größe, 大きさ and size. " * 20, "utf-8")
    return tmp_path


def run(folder, *more, text="text.txt"):
    paths = [folder / text, "--model", folder / "dense", "--output", folder / "out"]
    prune_gpt2.main([*map(str, paths), *more])


def test_it_writes_the_same_model_with_sparse_linear_layers(folder, capsys):
    (folder / "text.gz").write_bytes(gzip.compress((folder / "text.txt").read_bytes()))
    run(folder, "--sparsity", "2:4", text="text.gz")
    assert "8/8" in capsys.readouterr().err
    dense, pruned = (
        load_file(folder / f / "model.safetensors") for f in ("dense", "out")
    )
    assert dense.keys() == pruned.keys()
    for name, tensor in pruned.items():
        assert (tensor.shape, tensor.dtype) == (dense[name].shape, dense[name].dtype)
        if ".h." in name and tensor.ndim == 2:
            runs = tensor.reshape(-1, 4, tensor.shape[1])
            assert (np.count_nonzero(runs, axis=1) == 2).all()
            assert np.corrcoef(tensor.ravel(), dense[name].ravel())[0, 1] > 0.5
        else:
            np.testing.assert_array_equal(tensor, dense[name])
    for name in "config.json", "tokenizer.json":
        assert (folder / "out" / name).read_bytes() == (
            folder / "dense" / name
        ).read_bytes()


def test_perplexity_equals_that_of_a_plain_gpt2(folder):
    model = _gpt2.load(folder / "dense")
    (tokens,) = _gpt2.read_tokens(model, folder / "text.txt", 64, 64)
    t = {name.removeprefix("transformer."): x for name, x in model.tensors.items()}

    def norm(x, name):
        x = (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-5)
        return x * t[f"{name}.weight"] + t[f"{name}.bias"]

    def linear(x, name):
        return x @ t[f"{name}.weight"] + t[f"{name}.bias"]

    def head(q, k, v):
        return [
            special.softmax(k[: i + 1] @ q[i] / 8**0.5) @ v[: i + 1] for i in range(64)
        ]

    x = np.float64(t["wte.weight"][tokens] + t["wpe.weight"])
    for h in "h.0", "h.1":
        parts = np.split(linear(norm(x, f"{h}.ln_1"), f"{h}.attn.c_attn"), 6, axis=1)
        x += linear(
            np.hstack([head(*parts[::2]), head(*parts[1::2])]), f"{h}.attn.c_proj"
        )
        z = linear(norm(x, f"{h}.ln_2"), f"{h}.mlp.c_fc")
        z *= (1 + np.tanh((2 / np.pi) ** 0.5 * (z + 0.044715 * z**3))) / 2
        x += linear(z, f"{h}.mlp.c_proj")
    logs = special.log_softmax(norm(x, "ln_f") @ t["wte.weight"].T, axis=1)
    wanted = np.exp(-logs[np.arange(63), tokens[1:]].mean())
    assert _gpt2.perplexity(model, tokens[None]) == pytest.approx(wanted, rel=1e-5)


def test_bad_input_is_named_before_any_work(folder, capsys):
    def refused(message, *more, **text):
        with pytest.raises(SystemExit):
            run(folder, *more, **text)
        assert message in capsys.readouterr().err

    (folder / "empty.txt").touch()
    (folder / "latin.txt").write_bytes("Größe".encode("latin-1"))
    refused("has 0 tokens", text="empty.txt")
    refused("latin.txt is not UTF-8", text="latin.txt")
    refused("absent.txt", text="absent.txt")
    refused("share of zeros", "--sparsity", "50")
    refused("at least 2", "--tokens", "0")
    refused("not an empty folder", "--output", str(folder / "dense"))
    refused("has no model.safetensors", "--model", str(folder))
    (folder / "dense" / "config.json").write_text(json.dumps({"model_type": "llama"}))
    refused("has llama")
    assert not (folder / "out").exists()


def test_with_no_arguments_it_prunes_a_tiny_model(capsys):
    prune_gpt2.main()
    assert "50.0% zeros" in capsys.readouterr().out


@pytest.mark.parametrize("table", ["model", "layers"])
def test_the_benchmark_runs(table, monkeypatch, capsys):
    methods = ["--methods", "magnitude", "wanda", "sparsegpt"]
    monkeypatch.setattr(sys, "argv", ["", table, "--quick", *methods])
    benchmark.main()
    assert capsys.readouterr().out.count("wanda") == (3 if table == "model" else 12)


@pytest.mark.parametrize(
    ("kept", "run", "shared"), [(128, 256, False), (128, 256, True), (2, 4, False)]
)
def test_sparsegpt_equals_optimal_brain_surgeon_input_by_input(kept, run, shared):
    rng = np.random.default_rng(0)
    X, dense = rng.standard_normal((300, 256)), rng.standard_normal((256, 3))
    inverse = np.linalg.inv(X.T @ X + 0.01 * np.mean(np.sum(X**2, 0)) * np.eye(256))
    rows = []
    for i in range(256):  # The first row of the inverse, over the inputs from i on.
        rows.append(inverse[i].copy())
        inverse -= np.outer(inverse[i], inverse[i]) / inverse[i, i]
    wanted, step, pivots = dense.copy(), min(run, 128), np.diag(rows)
    for i in range(256):
        if i % step == 0:
            costs = wanted[i : i + step] ** 2 / pivots[i : i + step, None]
            dropped = costs < np.median(costs, axis=None if shared else 0)
        wanted -= np.outer(rows[i], wanted[i] * dropped[i % step] / pivots[i])
    np.testing.assert_allclose(
        peers.sparsegpt(dense, X.T @ X, kept, run, shared=shared), wanted, atol=1e-4
    )
