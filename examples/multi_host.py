"""Fit one model across processes, each of which loads only its own rows.

With no arguments, this starts two processes on this machine, on CPU devices. On a
cluster, run it once per host, with the first host's IP address:

    python -m examples.multi_host --coordinator ADDRESS:PORT --processes N --index I
"""

import argparse
import os
import socket
import subprocess
import sys

import jax
import numpy as np

import jsp

FEATURES, S = 301, 5


def load_rows(index: int) -> tuple[np.ndarray, np.ndarray]:
    """Stands for reading this process's file. Files need not be of one length."""
    rng = np.random.default_rng(index)
    X = rng.standard_normal((401 + 50 * index, FEATURES), dtype=np.float32)
    truth = np.zeros(FEATURES)
    truth[[3, 70, 150, 222, 300]] = 2.0, -1.5, 1.0, -1.0, 0.5
    return X, X @ truth + 0.5 * rng.standard_normal(len(X))


def connect(coordinator: str, processes: int, index: int) -> None:
    jax.distributed.initialize(
        coordinator,
        processes,
        index,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10,  # When to give up on a process that has died.
    )


def fit() -> None:
    """What every process runs. All of them get the same, whole solution."""
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
    X, y = jsp.sharding.place_local(load_rows(jax.process_index()), mesh, rows="rows")
    loss = jsp.losses.squared(X, y)
    for refit in False, True:
        solution = jsp.solve(loss, loss.zeros(), S, refit=refit)
        theta = np.asarray(solution.theta)
        if jax.process_index() == 0:
            print(f"{X}, refit={refit}: {solution}")
            for j in np.flatnonzero(theta):
                print(f"  theta[{j}] = {theta[j]:.6f}")


def start_locally(script: str, *arguments: str, **options: object) -> list:
    """Start a script twice on the CPU, as two hosts that talk over loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, script, *arguments, "--coordinator", coordinator]
    env = os.environ | {"JAX_PLATFORMS": "cpu", "no_grpc_proxy": "127.0.0.1"}
    return [
        subprocess.Popen([*command, "--index", str(index)], env=env, **options)
        for index in range(2)
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--coordinator", metavar="ADDRESS:PORT")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--index", type=int)
    options = parser.parse_args(arguments)
    if options.coordinator and options.index is not None:
        connect(options.coordinator, options.processes, options.index)
        return fit()
    if options.coordinator or options.index is not None or options.processes != 2:
        parser.error("on a cluster, give both --coordinator and --index")
    hosts = start_locally(__file__)
    try:
        if any(host.wait() for host in hosts):
            sys.exit("a process failed")
    finally:
        for host in hosts:
            host.kill()
            host.wait()


if __name__ == "__main__":
    main()
