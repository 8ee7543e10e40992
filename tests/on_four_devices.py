"""Sharded data against one device. `test_sharding.py` runs this with four devices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from genotypes import calls, imputed, trait, written
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from lowering import faults, lowered
from problems import as_design, centred_design

import jsp
from benchmarks.speed.devices import array_bytes, collectives, modelled_bytes
from jsp.sharding import place, place_local

N, D, S = 603, 1001, 4  # Neither divides by 2, and a block is large enough to gather.
SPLITS = {
    "rows": ({"rows": ("a", "b")}, (4, 1)),
    "features": ({"features": ("a", "b")}, (1, 4)),
    "both": ({"rows": "a", "features": "b"}, (2, 2)),
}
close = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-5)


def mesh(kind=AxisType.Explicit):
    return jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))


def put(array, kind, *spec):
    return jax.device_put(array, NamedSharding(mesh(kind), P(*spec)))


@functools.cache
def data(n=N, d=D):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d), dtype=np.float32)
    signal = X[:, [0, d // 3, d // 2, d - 1]] @ [1, -2, 1.5, -1]
    return X, (signal + 1 + rng.standard_normal(n) / 2).astype(np.float32)


def fit(loss, refit=False, **options):
    """Few enough steps that each still lowers the loss by more than rounding."""
    steps = {} if refit else {"f_hat": 0.0, "max_steps": 20}
    return jsp.solve(loss, loss.zeros(), S, refit=refit, **steps, **options)


@functools.cache
def on_one_device(refit, n=N, d=D):
    return fit(jsp.losses.squared(*data(n, d)), refit)


def compiled(function, *args):
    program = jax.jit(function).lower(*args).compile()
    return program(*args), program.as_text()


def assert_same(solution, wanted, refit=False):
    # A refit keeps the lower of two losses. On unit columns, float32 cannot tell those
    # apart for values that differ by less than √(8 ε f).
    atol = np.sqrt(8 * np.finfo(np.float32).eps * wanted.value) if refit else 1e-5
    jax.tree.map(functools.partial(close, atol=atol), solution.theta, wanted.theta)
    close(solution.value, wanted.value)
    assert solution.status == wanted.status


def assert_x_stays_put(program, n, d, vectors):
    """No array beyond a device's block, and no exchange beyond a few vectors."""
    assert 0.24 * 4 * n * d < max(array_bytes(program)) < 0.26 * 4 * n * d
    largest = max(exchange.size for exchange in collectives(program))
    assert largest <= 4 * vectors * (max(n, d) + 8) < 4 * n * d / 8


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("split", SPLITS)
def test_matches_one_device_and_never_gathers_x(split, refit):
    (X, y), (axes, grid) = data(), SPLITS[split]
    placed = place(X, mesh(), **axes)
    assert max(s.data.size for s in placed.blocks.addressable_shards) < 0.26 * X.size
    loss = jsp.losses.squared(placed, y)
    solution, program = compiled(functools.partial(fit, refit=refit), loss)
    assert_same(solution, on_one_device(refit), refit)
    assert solution.theta.is_fully_replicated
    # A refit exchanges the columns of its support and of 64 candidates.
    assert_x_stays_put(program, N, D, vectors=S + 64 if refit else 1)
    if not refit:
        sent = sum(each.size for each in collectives(program) if each.repeated)
        assert sent == modelled_bytes(N, D, *grid)


def test_traffic_doubles_when_x_grows_fourfold():
    def traffic(n, d):
        X, y = data(n, d)
        loss = jsp.losses.squared(place(X, mesh(), **SPLITS["both"][0]), y)
        return sum(each.size for each in collectives(compiled(fit, loss)[1]))

    assert traffic(2 * N, 2 * D) <= 2 * traffic(N, D)


def test_a_gathered_x_would_be_seen():
    def gather(X):
        whole = NamedSharding(mesh(AxisType.Auto), P())
        return jax.lax.with_sharding_constraint(X, whole)

    X = data(600, 1000)[0]
    program = compiled(gather, put(X, AxisType.Auto, "a", "b"))[1]
    assert max(each.size for each in collectives(program)) == X.nbytes


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_arrays_that_the_user_has_sharded(kind):
    X, y = data(600, 1000)
    X, y = put(X, kind, "a", "b"), put(y, kind, "a")
    solution, program = compiled(fit, jsp.losses.squared(X, y))
    assert_same(solution, on_one_device(False, 600, 1000))
    assert_x_stays_put(program, 600, 1000, vectors=1)
    start = put(np.zeros(1000, np.float32), kind, "b")
    solution = jsp.solve(own_loss, start, S, 0.0, args=(X, y), max_steps=20)
    assert_same(solution, on_one_device(False, 600, 1000))


def test_a_users_sharded_array_is_read_in_place():
    X = put(data(600, 1000)[0], AxisType.Explicit, "a", "b")
    blocks = as_design(X, X.dtype).blocks
    for ours, theirs in zip(
        blocks.addressable_shards, X.addressable_shards, strict=True
    ):
        assert ours.data.unsafe_buffer_pointer() == theirs.data.unsafe_buffer_pointer()


@pytest.mark.parametrize("source", ["placed", "array", "transposed"])
def test_columns_are_centred_as_on_one_device(source):
    X = data(600, 1000)[0] + np.float32(1e4) * (np.arange(1000) % 333 == 0)
    given = {
        "placed": lambda: place(X[:599], mesh(), **SPLITS["both"][0]),
        "array": lambda: put(X, AxisType.Auto, "a", "b"),
        "transposed": lambda: put(X.T, AxisType.Auto, "b", "a"),
    }[source]()
    design, shift = centred_design(given, X.dtype, transposed=source == "transposed")
    X = X[: design.shape[0]]
    close(shift, centred_design(X, X.dtype)[1], rtol=2e-7)

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, 0))
    def normal_product(design, coef):
        eta = design.times_sparse(coef)
        return design.correlate(eta * design.spread(jnp.ones((1, len(X))))[1])

    coefs, centred = np.eye(1000, dtype=np.float32)[[999, 1], None], X - shift
    close(normal_product(design, coefs), coefs @ centred.T @ centred, atol=1e-3)


@pytest.mark.parametrize("split", SPLITS)
def test_looking_ahead_takes_the_plain_steps_and_gathers_no_x(split):
    X, y = data()
    loss = jsp.losses.squared(place(X, mesh(), **SPLITS[split][0]), y)
    solution, text = compiled(functools.partial(fit, max_s=S), loss)
    close(solution.theta, on_one_device(False).theta)
    assert f"f32[32,{D}]" in text  # The gradients of a block.
    assert max(each.size for each in collectives(text)) < X.nbytes / 4


def test_a_frame_of_mixed_or_nullable_columns_is_placed():
    frame = pd.DataFrame({"a": [True, False], "b": pd.array([2, 3], "Int64"), "c": 0.5})
    close(place(frame, mesh(), rows="a") @ np.ones(3), [3.5, 3.5])
    with pytest.raises(ValueError, match="X has masked"):
        place(np.ma.masked_equal(np.eye(4), 0), mesh(), rows="a")


def own_loss(theta, X, y):
    return jnp.mean((X @ theta - y) ** 2) / 2


def test_a_loss_made_inside_jit_from_sharded_arrays():
    X, y = data(600, 1000)
    arrays = put(X, AxisType.Auto, "a", "b"), put(y, AxisType.Auto, "a")
    solution, program = compiled(lambda *a: fit(jsp.losses.squared(*a)), *arrays)
    assert_same(solution, on_one_device(False, 600, 1000))
    assert_x_stays_put(program, 600, 1000, vectors=32)


@pytest.mark.parametrize("refit", [False, True])
def test_a_users_own_loss_on_a_placed_x(refit):
    def solve(X, y):
        options = {"refit": True} if refit else {"f_hat": 0.0, "max_steps": 20}
        return jsp.solve(own_loss, jnp.zeros(D), S, args=(X, y), **options)

    X, y = data()
    solution, program = compiled(solve, place(X, mesh(), **SPLITS["both"][0]), y)
    assert_same(solution, on_one_device(refit), refit)
    if not refit:
        assert_x_stays_put(program, N, D, vectors=1)


def test_weights_intercepts_outputs_structures_and_vmap_keep_their_true_sizes():
    X, y = data(101, 33)
    counts = np.abs(np.stack([y, y[::-1]], axis=1)).round()
    options = {"offset": y / 9, "weights": np.arange(101) % 3, "intercept": True}
    structure = jsp.structures.rows(free=np.arange(33) == 32)

    def sweep(X):
        loss = jsp.losses.poisson(X, counts, ridge=0.1, **options)
        run = functools.partial(jsp.solve, structure=structure, max_steps=10)
        return jax.vmap(lambda s: run(loss, loss.zeros(), s).theta)(jnp.arange(1, 4))

    jax.tree.map(close, sweep(place(X, mesh(), **SPLITS["both"][0])), sweep(X))


@pytest.mark.parametrize("shape", [(1, 1), (5, 3)])
def test_more_devices_than_rows_or_features(shape):
    X, y = (a.astype(int) for a in data(*shape))
    theta = np.arange(1.0, 1 + shape[1])
    for axes, _ in SPLITS.values():
        placed = place(X, mesh(), **axes)
        close(placed @ theta, X @ theta)
    close(jsp.losses.squared(placed, y)(theta), own_loss(theta, X, y))


def test_padding_is_finite_wherever_the_loss_is():
    X, y = place_local((np.ones((5, 1)), np.ones(5)), mesh(), rows=("a", "b"))
    close(jsp.losses.glm(X, y, lambda eta: -jnp.log(eta))([2.0]), -np.log(2) - 2)


def test_a_matrix_on_disk_is_read_a_block_at_a_time():
    class OnDisk:
        shape, dtype = (N, D), np.dtype(np.float32)

        def __getitem__(self, index):
            reads.append(data()[0][index].size)
            return data()[0][index]

    reads = []
    place(OnDisk(), mesh(), **SPLITS["both"][0])
    assert sum(reads) == N * D
    assert max(reads) < 0.26 * N * D


@pytest.mark.parametrize("form", ["cpu", "default"])
@pytest.mark.parametrize("size", [1000, 2**17])
def test_selection_over_a_sharded_vector_is_exact_with_ties(size, form, monkeypatch):
    if form == "default":  # An accelerator's. No other test has traced these sizes.
        size += 4
        monkeypatch.setattr(
            jax.lax, "platform_dependent", lambda *args, default, cpu: default(*args)
        )
    rng = np.random.default_rng(0)
    tied = rng.integers(-3, 4, size).astype(np.float32)
    start = put(tied, AxisType.Auto, ("a", "b"))
    program = jax.jit(jsp.hard_threshold).lower(start, 1).compile()
    for x in tied, rng.standard_normal(size, dtype=np.float32):
        order = np.argsort(-abs(x), kind="stable")
        for s in 0, 1, 7, size // 5, size // 2, size:
            wanted = np.zeros_like(x)
            wanted[order[:s]] = x[order[:s]]
            kept = program(jax.device_put(x, start.sharding), s)
            np.testing.assert_array_equal(kept, wanted)
    if form == "cpu":
        assert max(array_bytes(program.as_text())) < tied.nbytes * 0.6
    assert max(each.size for each in collectives(program.as_text())) < tied.nbytes / 8


def test_a_sharded_solve_lowers_for_accelerators():
    X, y = data()
    loss = jsp.losses.squared(place(X, mesh(), **SPLITS["both"][0]), y)
    refit = functools.partial(fit, refit=True)
    # JAX 0.7.0 cannot export a `shard_map` for several platforms at once.
    for platform in "tpu", "cuda":
        assert not faults(lowered(refit, loss, platforms=[platform]))


def test_explicit_axes_that_cannot_be_honoured_name_the_fix():
    X, y = data(600, 1000)
    sharded, params = put(X, AxisType.Explicit, "a"), put(y, AxisType.Explicit, "a")
    optimiser, placed = jsp.sparse_polyak(S), place(X, mesh(), rows="a")
    with pytest.raises(ValueError, match=r"X is traced.*AxisType\.Auto"):
        jax.jit(jsp.losses.squared)(sharded, y)
    with pytest.raises(ValueError, match=r"params.*AxisType\.Auto"):
        optimiser.update(params, optimiser.init(y), params, value=1.0)
    set_mesh = getattr(jax, "set_mesh", None) or jax.sharding.use_mesh  # JAX 0.7.0
    with set_mesh(mesh()), pytest.raises(ValueError, match=r"set_mesh.*Auto"):
        jsp.losses.squared(placed, y)


def test_bad_placements_are_refused():
    X, y = data(5, 3)
    for axes in {}, {"rows": "c"}, {"rows": "a", "features": "a"}:
        with pytest.raises(ValueError, match="distinct axes out of"):
            place(X, mesh(), **axes)
    placed = place(X, mesh(), rows="a")
    for call, error, message in [
        (lambda: place(X, jax.devices(), rows="a"), TypeError, "Mesh"),
        (lambda: place(y, mesh(), rows="a"), ValueError, "samples, features"),
        (lambda: place(X * 1j, mesh(), rows="a"), TypeError, "real numbers"),
        (lambda: place(scipy.sparse.eye(3), mesh(), rows="a"), TypeError, "dense"),
        (lambda: jax.jit(lambda X: place(X, mesh()))(X), TypeError, "outside jit"),
        (lambda: place_local(X, mesh(), rows="a"), TypeError, "tuple"),
        (lambda: place_local((X, y[1:]), mesh(), rows="a"), ValueError, "one row"),
        (lambda: jsp.losses.squared(placed, np.ones(6)), ValueError, "one row"),
        (lambda: placed @ np.ones(4), ValueError, "cannot multiply"),
        (lambda: np.asarray(placed), TypeError, "never gathered"),
    ]:
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize("split", SPLITS)
def test_packed_calls_are_split_as_a_dense_matrix_is(split, tmp_path, x64):
    table, age = calls(203, 301), np.linspace(40, 70, 203)
    bed, dense = written(tmp_path / "a.bed", table), imputed(table)
    X = jsp.matrices.hstack([bed[:, :200], age, bed[:, 200:]])
    y = sum(trait(dense, [10, 150, 290])) + age / 5
    dense = np.c_[dense[:, :200], age, dense[:, 200:]]
    placed = place(X, mesh(), **SPLITS[split][0])
    codes = placed.blocks.codes
    assert codes.addressable_shards[0].data.nbytes == codes.nbytes / 4 < dense.size / 12
    close(placed @ np.eye(302), dense)
    losses = (jsp.losses.squared(each, y, intercept=True) for each in (placed, dense))
    ours, wanted = (jsp.solve(f, f.zeros(), 4, 0.4, max_steps=8) for f in losses)
    close(ours.theta.coef, wanted.theta.coef)
    close(ours.theta.intercept, wanted.theta.intercept)
    alone = place(bed, mesh(), **SPLITS[split][0])  # It has no column of floats.
    losses = (jsp.losses.squared(each, y) for each in (alone, imputed(table)))
    close(*(loss(jnp.ones(301)) for loss in losses))
    local, _ = place_local((X, y), mesh(), rows="a")
    close(local @ np.ones(302), dense.sum(axis=1))
