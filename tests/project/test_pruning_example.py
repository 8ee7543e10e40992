"""The example that prunes a language model and its benchmark, on tiny random models."""

import gzip
import sys

import numpy as np
import pytest

transformers = pytest.importorskip("transformers")

from benchmarks.pruning import __main__ as benchmark  # noqa: E402
from benchmarks.pruning import peers  # noqa: E402
from examples import prune_language_model as example  # noqa: E402

TEXT = "Größe, 大きさ and size. " * 20


def run(folder, *more, text="text.txt"):
    paths = [folder / text, "--model", folder / "dense", "--output", folder / "out"]
    example.main([*map(str, paths), *more])


@pytest.mark.parametrize(("architecture", "inputs_axis"), [("gpt2", 0), ("llama", 1)])
def test_from_pretrained_loads_the_pruned_model(architecture, inputs_axis, tmp_path):
    example.write_tiny_model(tmp_path / "dense", architecture)
    (tmp_path / "text.gz").write_bytes(gzip.compress(TEXT.encode()))
    run(tmp_path, "--sparsity", "2:4", "--length", "64", text="text.gz")
    dense, pruned = (
        transformers.AutoModelForCausalLM.from_pretrained(tmp_path / name).state_dict()
        for name in ("dense", "out")
    )
    assert dense.keys() == pruned.keys()
    for name, tensor in pruned.items():
        if tensor.ndim == 2 and (".h." in name or ".layers." in name):
            runs = tensor.movedim(inputs_axis, -1).reshape(-1, 4)
            assert (runs.count_nonzero(dim=1) == 2).all()
            assert np.corrcoef(tensor.ravel(), dense[name].ravel())[0, 1] > 0.5
        else:
            np.testing.assert_array_equal(tensor, dense[name])


def test_a_stored_truncation_does_not_shorten_the_text(tmp_path):
    import tokenizers

    inner = tokenizers.Tokenizer(tokenizers.models.WordLevel({"a": 0}, "a"))
    inner.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    inner.enable_truncation(128)
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=inner)
    (tmp_path / "text").write_text("a " * 1000)
    assert len(example.read_batches(tokenizer, tmp_path / "text", 800, 100)) == 8


def test_bad_input_is_named_and_nothing_is_written(tmp_path, capsys):
    def refused(message, *more, **text):
        with pytest.raises(SystemExit):
            run(tmp_path, *more, **text)
        assert message in capsys.readouterr().err

    example.write_tiny_model(tmp_path / "dense")
    (tmp_path / "text.txt").write_text(TEXT, "utf-8")
    (tmp_path / "empty.txt").touch()
    (tmp_path / "latin.txt").write_bytes("Größe".encode("latin-1"))
    refused("at least 2", text="empty.txt")
    refused("latin.txt is not UTF-8", text="latin.txt")
    refused("absent.txt", text="absent.txt")
    refused("share of zeros", "--sparsity", "50")
    refused("not an empty folder", "--output", str(tmp_path / "dense"))
    assert not list(tmp_path.glob("out/*"))


def test_the_benchmark_runs(monkeypatch, capsys):
    methods = ["--methods", "magnitude", "wanda", "sparsegpt"]
    monkeypatch.setattr(sys, "argv", ["", "--quick", *methods])
    monkeypatch.setenv("JSP_CACHE", "0")
    benchmark.main()
    assert capsys.readouterr().out.count("| 2:4 | 50.0% |") == 3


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
