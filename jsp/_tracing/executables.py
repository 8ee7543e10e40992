"""Storing an executable, and loading it in a later process."""

import contextlib
import pickle
import re
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jsp._tracing import folder

# A stored call out of XLA can crash the process that loads it, if its target has not
# been set up there. Only these calls are stored, and the tests load each of them.
_LAPACK_CALL = re.compile(r"lapack_[sd](potrf|trsm|getrf|gesdd|syevd|geqrf|orgqr)_ffi")
_OBJECT_FILES = (b"\x7fELF\x02", b"\xcf\xfa\xed\xfe")  # The first bytes of ELF, Mach-O.


def save(name: str, lowered: jax.stages.Lowered, compiled: jax.stages.Compiled) -> None:
    calls = set(re.findall(r"custom_call\W+([\w.$]+)", lowered.as_text()))
    if not all(map(_LAPACK_CALL.fullmatch, calls)):
        return
    with contextlib.suppress(Exception):  # What JAX cannot serialise is not stored.
        parts = serialize_executable.serialize(compiled)
        # An executable from JAX's own cache is serialised without its machine code.
        if any(magic in parts[0] for magic in _OBJECT_FILES):
            folder.write(name, pickle.dumps((bool(calls), parts)))


def load(name: str, device: Any) -> jax.stages.Compiled | None:
    content = folder.read(name)
    if content is None:
        return None
    try:
        calls_lapack, (code, takes, gives) = pickle.loads(content)
        if calls_lapack:
            _find_lapack()
        return serialize_executable.deserialize_and_load(
            code, takes, gives, backend=device.client, execution_devices=[device]
        )
    except Exception:  # Whatever went wrong, compiling again puts it right.
        return None


def _find_lapack() -> None:
    """JAX looks up LAPACK's routines when it first lowers a call to any of them."""
    matrix = jax.ShapeDtypeStruct((1, 1), np.float32)
    jax.jit(_cholesky).trace(matrix).lower(lowering_platforms=("cpu",))


def _cholesky(matrix: jax.Array) -> jax.Array:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
