"""Storing an executable, and loading it in a later process."""

import contextlib
import pickle
import re
from typing import Any

import jax
from jax.experimental import serialize_executable

from jsp._tracing import folder, jax_internals


def save(name: str, lowered: jax.stages.Lowered, compiled: jax.stages.Compiled) -> None:
    calls = set(re.findall(r"custom_call\W+([\w.$]+)", lowered.as_text()))
    if not all(map(jax_internals.is_safe_to_load, calls)):
        return
    with contextlib.suppress(Exception):  # What JAX cannot serialise is not stored.
        parts = serialize_executable.serialize(compiled)
        if jax_internals.has_machine_code(parts[0]):
            folder.write(name, pickle.dumps((bool(calls), parts)))


def load(name: str, device: Any) -> jax.stages.Compiled | None:
    content = folder.read(name)
    if content is None:
        return None
    try:
        calls_lapack, (code, takes, gives) = pickle.loads(content)
        if calls_lapack:
            jax_internals.find_lapack()
        return serialize_executable.deserialize_and_load(
            code, takes, gives, backend=device.client, execution_devices=[device]
        )
    except Exception:  # Compiling again repairs any fault in a stored program.
        return None
