import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jsp._utils import checks, snapshots


@pytest.mark.parametrize("shape", [(), (0,), (5,), (7, 3), (2051, 1100)])
def test_a_snapshot_survives_a_refilled_buffer(shape):
    buffer = snapshots.aligned_empty(shape, np.float32)
    buffer[...] = np.random.default_rng(0).standard_normal(shape)
    before, taken = buffer.copy(), snapshots.snapshot(buffer)
    buffer[...] = 0
    np.testing.assert_array_equal(taken, before, strict=True)


def test_an_aligned_buffer_and_a_jax_array_are_not_copied():
    buffer = snapshots.private_copy(np.ones((100, 30)), np.float32)
    array = snapshots.adopt(buffer)
    assert array.unsafe_buffer_pointer() == buffer.ctypes.data
    assert snapshots.snapshot(array, np.float32) is array


@pytest.mark.parametrize("dtype", [">f8", ">f4", ">i4", "bool", jnp.bfloat16])
def test_any_byte_order_and_memory_order_is_read(dtype):
    values = np.array([[1, 0, 1], [0, 0, 1]])
    stored = np.asfortranarray(values.astype(dtype))
    np.testing.assert_array_equal(snapshots.snapshot(stored), values)
    np.testing.assert_array_equal(jnp.asarray(checks.real_array("y", stored)), values)


def test_a_snapshot_inside_jit_is_a_constant():
    def concrete(x):
        assert not checks.is_traced(snapshots.snapshot(np.ones(3)))
        return x

    jax.eval_shape(concrete, 1.0)


MASKED = np.ma.array([1.0, 2.0], mask=[False, True])
DURATIONS = np.array([1, "NaT"], "timedelta64[s]")


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (MASKED, "mask"),
        ([MASKED, MASKED], "mask"),
        ([[1.0, np.ma.masked]], "mask"),
        (np.ma.masked, "mask"),
        (DURATIONS, "NaT"),
        (list(DURATIONS), "NaT"),
        (pd.Series(DURATIONS), "NaT"),
    ],
)
def test_hidden_missing_values_are_refused(value, cause):
    with pytest.raises(ValueError, match=f"^y has .*{cause}"):
        checks.real_array("y", value)
    with pytest.raises(ValueError, match=f"^y has .*{cause}"):
        snapshots.snapshot(value, name="y")


def test_a_mask_that_hides_nothing_is_dropped():
    array = checks.real_array("y", np.ma.array([1.0, 2.0], mask=[False, False]))
    assert type(array) is np.ndarray
    assert array.tolist() == [1.0, 2.0]
