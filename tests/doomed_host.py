"""One of two hosts with two devices each, which save a state and then never finish."""

import argparse

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jsp
from examples import multi_host

SAVED_STEPS = 10


def run(loss, max_steps, **options):
    """With an unreachable target and no tolerance, only `max_steps` ends this."""
    step = jsp.steps.fixed(0.1)
    return jsp.solve(
        loss, loss.zeros(), 5, 0.0, step=step, tol=0, max_steps=max_steps, **options
    )


def check_placement(mesh, index):
    X, y = multi_host.load_rows(index)
    with pytest.raises(ValueError, match=r"number of features: \[301, 300\]"):
        jsp.sharding.place_local((X[:, index:], y), mesh, rows="hosts")
    with pytest.raises(ValueError, match="within one process"):
        jsp.sharding.place_local((X, y), mesh, rows="within", features="hosts")
    whole = np.concatenate([multi_host.load_rows(i)[0] for i in range(2)])
    theta = np.linspace(-1, 1, whole.shape[1], dtype=np.float32)
    error = jax.jit(lambda X: abs(X @ theta - whole @ theta).max())
    assert error(jsp.sharding.place_local((X,), mesh, rows=mesh.axis_names)[0]) < 1e-3
    assert error(jsp.sharding.place(whole, mesh, features="hosts")) < 1e-3


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("folder")
    parser.add_argument("--coordinator", required=True)
    parser.add_argument("--index", type=int, required=True)
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", 2)
    multi_host.connect(options.coordinator, 2, options.index)
    # Reversed, so that the order of the blocks is not that of the processes.
    devices = np.reshape(jax.devices()[::-1], (2, 2))
    mesh = jax.sharding.Mesh(devices, ("hosts", "within"))
    check_placement(mesh, options.index)
    data = multi_host.load_rows(options.index)
    data = jsp.sharding.place_local(data, mesh, rows="hosts", features="within")
    loss = jsp.losses.squared(*data)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(options.folder, run(loss, SAVED_STEPS).state)
    endless = jax.jit(lambda loss: run(loss, 2**31 - 1)).lower(loss).compile()
    print("running", flush=True)
    print(endless(loss))


if __name__ == "__main__":
    main()
