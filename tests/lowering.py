"""Programs lowered for GPUs and TPUs, and what must not be in them."""

import re

import jax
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
