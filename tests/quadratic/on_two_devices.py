"""Sharded outputs against one device. `test_devices.py` runs this with two."""

import functools

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jsp

rng = np.random.default_rng(0)
X, columns = (rng.standard_normal(shape, np.float32) for shape in [(40, 24), (24, 16)])
two_of_four = functools.partial(jsp.prune, structure=jsp.structures.n_of_m(4))
CALLS = {
    "encode": lambda signals: jsp.encode(X.T, signals, 3),
    "prune": lambda weights: jsp.prune(weights, X.T @ X, 12),
    "2:4": lambda weights: two_of_four(weights, X.T @ X, 2),
}


def sharded(kind):
    mesh = jax.make_mesh((2,), ("outputs",), axis_types=(kind,))
    return jax.device_put(columns, NamedSharding(mesh, PartitionSpec(None, "outputs")))


def check(result, wanted):
    assert result.addressable_shards[0].data.shape == (len(result), 8), result.sharding
    np.testing.assert_allclose(result, wanted, atol=1e-3)


for name, call in CALLS.items():
    wanted = call(columns)
    program = jax.jit(call).lower(sharded(AxisType.Auto)).compile()
    assert "all-gather" not in program.as_text(), name
    assert "all-to-all" not in program.as_text(), name
    check(program(sharded(AxisType.Auto)), wanted)
    if name == "encode":  # Outside `jit`, it reads the sharding of its argument.
        check(call(sharded(AxisType.Explicit)), wanted)
