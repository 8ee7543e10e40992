"""`jsp.prune_model`, against plain forward passes of the whole model."""

import copy

import numpy as np
import pytest

import jsp

torch = pytest.importorskip("torch")
nn = torch.nn

from jsp._quadratic.models import layers, walk  # noqa: E402


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner, self.outer, self.calls = nn.Linear(8, 8), nn.Linear(8, 8), 0

    def forward(self, x, scale):
        self.calls += 1
        return x + scale * self.outer(torch.relu(self.inner(x)))


class Network(nn.Module):
    """`skips` lets each block also see all earlier ones."""

    def __init__(self, skips=False):
        super().__init__()
        torch.manual_seed(0)
        self.head, self.embedding = nn.Linear(8, 30), nn.Embedding(30, 8)
        self.head.weight, self.skips = self.embedding.weight, skips
        self.last, self.dropout = nn.Linear(8, 8), nn.Dropout()
        self.blocks = nn.ModuleList(Block() for _ in range(12))

    def forward(self, tokens, attention_mask=None):
        total = x = self.dropout(self.embedding(tokens))
        for number, block in enumerate(self.blocks):
            x = block(total if self.skips else x.mul_(0.9), 1 / (1 + number))
            total = (total + x) / 2
        return self.head(self.last(x))


BATCHES = list(
    torch.randint(30, (5, 2, 20), generator=torch.Generator().manual_seed(0))
)


def inputs_of(model, name, batches=BATCHES):
    seen = []
    hook = lambda _, x: seen.append(x[0].flatten(0, -2).clone())  # noqa: E731
    with model.get_submodule(name).register_forward_pre_hook(hook), torch.no_grad():
        for batch in batches:
            model.eval()(batch)
    return torch.cat(seen)


def grams_of(model, batches):
    """What each layer is given, while it is pruned by halving its weights."""

    def halve(layer, parts):
        layer.write(layer.matrices() / 2)
        return parts.sum(0)

    return walk.prune_layers(model, batches, halve, progress=False)


@pytest.mark.parametrize("skips", [False, True])
def test_each_block_sees_what_the_pruned_blocks_before_it_give(skips):
    model = Network(skips)
    grams = grams_of(model, BATCHES)
    assert "head" not in grams
    # In a chain, the first block does not run again for each later one.
    assert (model.blocks[0].calls >= len(model.blocks) * len(BATCHES)) == skips
    for name in "blocks.0.inner", "blocks.1.inner", "blocks.11.inner", "last":
        X = inputs_of(model, name)
        np.testing.assert_allclose(grams[name][0], X.T @ X, rtol=1e-4, atol=1e-3)


def test_padding_and_labels_are_left_out():
    mask = (torch.arange(20) < 12).expand(2, 20).long()
    padded = grams_of(
        Network(), [{"tokens": b, "attention_mask": mask} for b in BATCHES]
    )
    labelled = grams_of(Network(), [[b[:, :12], "label"] for b in BATCHES])
    np.testing.assert_allclose(padded["last"], labelled["last"], rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    ("sparsity", "dtype"), [(0.75, "float32"), ("2:4", "bfloat16")]
)
def test_the_report_gives_each_layers_zeros_and_error(sparsity, dtype, capsys):
    model = Network().to(getattr(torch, dtype))
    del model.blocks[2:]
    dense, report = (
        copy.deepcopy(model),
        jsp.prune_model(model, iter(BATCHES), sparsity),
    )
    assert "5/5" in capsys.readouterr().err
    assert torch.equal(model.head.weight, dense.head.weight)
    for name in "blocks.1.inner", "last":
        X = inputs_of(model, name).float()
        new, old = (
            m.get_submodule(name).weight.detach().float() for m in (model, dense)
        )
        runs = old.reshape(-1, 4 if sparsity == "2:4" else 8)  # Each keeps two.
        cut = (runs * (runs.abs().argsort(descending=True).argsort() < 2)).view_as(old)
        ours, plain = (
            (X @ (w - old).T).norm() / (X @ old.T).norm() for w in (new, cut)
        )
        assert report[name].error == pytest.approx(float(ours) ** 2, rel=0.02)
        assert ours < plain
        assert report[name].sparsity == (new == 0).float().mean()
        assert report[name].sparsity == (0.5 if sparsity == "2:4" else sparsity)


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.Conv1d(4, 6, 3, padding="same", dilation=2, bias=False), (4, 11)),
        (
            nn.Conv2d(8, 6, (2, 3), 2, 1, groups=2, padding_mode="reflect", bias=False),
            (2, 8, 7, 9),
        ),
        (nn.Conv3d(4, 2, 2, bias=False), (1, 4, 3, 4, 5)),
    ],
)
@torch.no_grad()
def test_a_convolution_is_a_product_with_its_patches(layer, shape):
    x, own = torch.randn(shape), layers.Layer("", layer)
    wanted = layer(x).reshape(
        -1 if len(shape) > 2 else 1, *layer(x).shape[-(layer.weight.ndim - 1) :]
    )
    wanted = wanted.movedim(1, -1).reshape(-1, layer.out_channels)
    found = (own.rows(x) @ own.matrices()).transpose(0, 1).flatten(1)
    np.testing.assert_allclose(found, wanted, atol=1e-5)
    before = layer.weight.clone()
    own.write(2 * own.matrices())
    assert torch.equal(layer.weight, 2 * before)


def test_two_of_four_runs_along_the_channels_and_spares_three():
    model = nn.Sequential(
        nn.Conv2d(3, 4, 2), nn.ReLU(inplace=True), nn.Conv2d(4, 8, (1, 2))
    )
    report = jsp.prune_model(model, torch.randn(4, 3, 9, 9), "2:4", progress=False)
    assert report["0"].sparsity == 0
    assert (model[2].weight.count_nonzero(dim=1) == 2).all()


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_an_encoder_is_calibrated_without_the_padding_that_it_drops():
    torch.manual_seed(0)
    layer = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
    first, x = nn.TransformerEncoder(layer, 2), torch.randn(8, 12, 16)
    second, padding = copy.deepcopy(first), (torch.arange(12) >= 9).expand(8, 12)
    jsp.prune_model(
        first, {"src": x, "src_key_padding_mask": padding}, 0.5, progress=False
    )
    jsp.prune_model(second, x[:, :9], 0.5, progress=False)
    found, wanted = (each.layers[0].linear1.weight for each in (first, second))
    torch.testing.assert_close(found, wanted, atol=1e-3, rtol=0)


def test_a_batch_whose_mask_could_be_a_label_is_refused():
    layer, x = nn.TransformerEncoderLayer(16, 2, 32), torch.ones(8, 12, 16)
    with pytest.raises(ValueError, match="pass each batch as a dict"):
        jsp.prune_model(layer, [(x, x[0], x[1])], 0.5, progress=False)


def test_two_tokens_do_about_as_well_as_magnitudes():
    torch.manual_seed(0)
    layer = nn.Linear(64, 64)
    weight = layer.weight.detach().clone()
    jsp.prune_model(layer, torch.randn(2, 64), 0.5, progress=False)
    dropped = weight.square().sort(dim=1).values[:, :32].sum()
    assert (layer.weight - weight).square().sum() < 1.25 * dropped


def test_few_tokens_get_more_damping_than_many():
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(4000, 64, generator=generator)
    few, many = (
        jsp.prune_model(nn.Linear(64, 64), x, 0.5, progress=False)[""].damping
        for x in (X[:60], X.cumsum(1))
    )
    assert few > 10 * many


def test_an_interruption_leaves_whole_layers_and_no_hooks():
    def stop(layer, parts):
        if layer.name == "blocks.3.outer":
            raise KeyboardInterrupt
        layer.write(0 * layer.matrices())

    model, wanted = Network(), Network()
    with pytest.raises(KeyboardInterrupt):
        walk.prune_layers(model, BATCHES, stop, progress=False)
    for number in range(7):
        block = wanted.blocks[number // 2]
        (block.inner, block.outer)[number % 2].weight.data.zero_()
    assert model.training
    assert torch.equal(model.eval()(BATCHES[0]), wanted.eval()(BATCHES[0]))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"model": {}}, TypeError, "must be a torch.nn.Module"),
        ({"model": nn.ReLU()}, ValueError, "no Linear"),
        ({"batches": []}, ValueError, "batches is empty"),
        ({"batches": torch.full((4, 8), np.nan)}, ValueError, "inputs of layer"),
        ({"sparsity": 50}, ValueError, "share of zeros below 1"),
        ({"sparsity": "4:2"}, ValueError, "share of zeros below 1"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    given = {"model": nn.Linear(8, 8), "batches": torch.ones(4, 8), "sparsity": 0.5}
    with pytest.raises(error, match=message):
        jsp.prune_model(**given | changes)
