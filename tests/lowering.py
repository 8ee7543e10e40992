"""Programs for other hardware than this, and what must not be in them."""

import re

import jax
import numpy as np
import pytest
from jax import export


def lowered(function, *args, platforms=("tpu", "cuda")):
    return export.export(jax.jit(function), platforms=platforms)(*args).mlir_module()


def faults(program):
    """The lines that would be slow, refused or inexact on an accelerator."""
    return [
        line
        for line in program.splitlines()
        if re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)|[<x]f64>", line)
        or ("stablehlo.dot" in line and "[HIGHEST, HIGHEST]" not in line)
    ]


def skip_unless_compiled(dtype):
    """XLA cannot compile any use of float16 for a CPU without F16C instructions."""
    try:
        jax.jit(lambda x: x.astype(np.float32) * 3)(np.ones(2, dtype)).tolist()
    except jax.errors.JaxRuntimeError:
        pytest.skip(f"XLA cannot compile {np.dtype(dtype)} for this CPU")
