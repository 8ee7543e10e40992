"""Selection against a stable sort, in its form for a CPU and in that for the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import lowered, waits

from jsp._polyak import selection


def by_sorting(magnitudes, s):
    order = np.argsort(
        -np.nan_to_num(magnitudes, nan=np.inf, posinf=1e38), kind="stable"
    )
    return np.isin(np.arange(len(order)), order[:s]) & (magnitudes != 0)


def vectors(size, dtype):
    rng = np.random.default_rng(size)
    normal = abs(rng.standard_normal(size))
    return np.array(
        [
            normal,
            normal.round(),
            np.ones(size),
            np.zeros(size),
            normal * (rng.random(size) < 0.1),
            10 ** rng.uniform(-30, 30, size),
            1 + np.finfo(dtype).eps * rng.integers(200, size=size),
            rng.choice([0, 1, np.inf, np.nan], size),
        ],
        dtype,
    )


@pytest.fixture(params=["cpu", "default"])
def largest(request, monkeypatch):
    def on_platform(*args, **forms):
        return forms[request.param](*args)

    monkeypatch.setattr(jax.lax, "platform_dependent", on_platform)
    return lambda magnitudes, s: selection.largest.__wrapped__(magnitudes, s)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("size", "dtype"),
    [(1, np.float32), (261, np.float32), (64, np.float64), (257, np.float64)],
)
def test_every_level_matches_a_stable_sort(largest, size, dtype):
    rows, levels = vectors(size, dtype), np.arange(size + 2, dtype=np.int32)
    masks = jax.jit(jax.vmap(jax.vmap(largest, (None, 0)), (0, None)))(rows, levels)
    wanted = [[by_sorting(row, s) for s in levels] for row in rows]
    np.testing.assert_array_equal(masks, wanted)


def test_half_precision_holds_more_entries_than_it_has_values():
    mask = selection.largest(jnp.ones(70_000, jnp.bfloat16), 66_000)
    np.testing.assert_array_equal(mask, np.arange(70_000) < 66_000)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [100, 5000, 10**8])
def test_an_accelerator_selects_with_no_loop_branch_or_sort(size, dtype):
    shapes = jax.ShapeDtypeStruct((size,), dtype), jax.ShapeDtypeStruct((), np.int32)
    for platform in "cuda", "tpu":
        program = lowered(selection.largest, *shapes, platforms=[platform])
        assert not waits(program)
        assert "stablehlo.while" not in program
        assert "stablehlo.sort" not in program


def test_a_vector_that_is_counted_in_rows(largest):
    """Past a million entries, an accelerator counts each row of a table apart."""
    for vector in vectors(2**20 + 3, np.float32)[:2]:
        for s in 1, 1000, 700_000:
            np.testing.assert_array_equal(largest(vector, s), by_sorting(vector, s))


@pytest.mark.parametrize(("size", "length"), [(1, 3), (100, 100), (40_001, 1000)])
def test_first_true_lists_positions_and_pads(size, length):
    rng = np.random.default_rng(0)
    masks = rng.random((5, size)) < np.array([0, 0.01, 0.1, 0.7, 1])[:, None]
    found = jax.jit(jax.vmap(lambda mask: selection.first_true(mask, length)))(masks)
    for mask, positions in zip(masks, found, strict=True):
        wanted = np.r_[np.flatnonzero(mask), [size] * length][:length]
        np.testing.assert_array_equal(positions, wanted)
