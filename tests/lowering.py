"""Programs for other hardware than this, and what must not be in them."""

import re

import jax
import numpy as np
import pytest
from jax import export
from jax.interpreters import mlir
from jaxlib.mlir import ir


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


def waits(program, within_scans=False):
    """The branches and open-ended loops in a program lowered for one platform.

    Each makes a GPU wait for the host. `within_scans` counts only those inside a loop
    of fixed length.
    """
    with mlir.make_ir_context():
        body = ir.Module.parse(program).body.operations
        functions = {f.name.value: f for f in body if f.operation.name == "func.func"}

        def visit(operation, counts):
            name = operation.operation.name
            if name == "func.call":
                yield from visit(functions[operation.callee.value], counts)
            is_scan = name == "stablehlo.while" and _has_fixed_length(operation)
            is_loop = name == "stablehlo.while" and not is_scan
            is_branch = name == "stablehlo.case" and _depends_on_data(operation)
            if counts and (is_loop or is_branch):
                yield name
            for region in operation.regions:
                for inner in region.blocks[0].operations:
                    yield from visit(inner, counts or is_scan)

        return list(visit(functions["main"], not within_scans))


def _has_fixed_length(loop):
    """Whether the condition only compares a counter with a constant."""
    *_, compare, _ = condition = list(loop.regions[0].blocks[0].operations)
    counts_up = len(condition) <= 3 and "compare LT" in " ".join(str(compare).split())
    return counts_up and _is_constant(compare.operands[-1])


def _is_constant(value):
    return getattr(value.owner, "name", "") == "stablehlo.constant"


def _depends_on_data(branch):
    """The choice of platform leaves a single branch, or several behind a constant."""
    return len(branch.regions) > 1 and not _is_constant(branch.operands[0])


def skip_unless_compiled(dtype):
    """XLA cannot compile any use of float16 for a CPU without F16C instructions."""
    try:
        jax.jit(lambda x: x.astype(np.float32) * 3)(np.ones(2, dtype)).tolist()
    except jax.errors.JaxRuntimeError:
        pytest.skip(f"XLA cannot compile {np.dtype(dtype)} for this CPU")
