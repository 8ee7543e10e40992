"""The versions, settings and hardware that decide what XLA makes of a program."""

import functools
import hashlib
import os
import platform
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.backend import get_compile_options

_PACKAGE = Path(__file__).parents[1]
# The first option halves the time to compile, and the second saves a sixth of what is
# left. The compiled code runs within 5% as fast.
_OLDER_GENERATOR = "xla_cpu_use_fusion_emitters", False
_FEWER_PASSES = "xla_backend_optimization_level", 1
# These settings say only where JAX writes its own files and messages.
_IRRELEVANT_SETTINGS = re.compile("cache|log_|logging|traceback|dump_ir")


def describe(device: Any) -> list[Any] | None:
    """Words for this environment, or None where programs cannot be stored."""
    # On macOS, a jaxlib before 0.10 crashes when it loads a large program.
    crashes = sys.platform == "darwin" and _version(jaxlib.__version__) < (0, 10)
    if crashes or not (source := _source()) or not _processor():
        return None
    settings = {
        name: repr(value)
        for name, value in sorted(jax.config.values.items())
        if not _IRRELEVANT_SETTINGS.search(name)
    }
    return [
        source,
        _processor(),
        (jax.__version__, jaxlib.__version__, np.__version__, sys.version),
        (device.client.platform_version, device.id, device.client.device_count()),
        # XLA reads its flags once, so the variable may no longer say what is in force.
        get_compile_options(num_replicas=1, num_partitions=1).SerializeAsString(),
        os.environ.get("XLA_FLAGS"),
        settings,
    ]


def compiler_options() -> dict[str, Any]:
    """The options for a CPU that this XLA knows and that the user has not set."""
    settings = jax.config.values
    wanted: list[tuple[str, int]] = [_OLDER_GENERATOR]
    level_chosen = settings.get("jax_disable_most_optimizations") or (
        settings.get("jax_optimization_level", "UNKNOWN") != "UNKNOWN"
    )
    # Before 0.10, fewer passes cost a quarter of the warm speed.
    if not level_chosen and _version(jaxlib.__version__) >= (0, 10):
        wanted.append(_FEWER_PASSES)
    flags = os.environ.get("XLA_FLAGS", "")
    return {n: value for n, value in wanted if n not in flags and _is_known(n, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _version(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", text)[:2]))


def _stamps() -> list[tuple[int, int]]:
    return [(stat.st_mtime_ns, stat.st_size) for stat in map(os.stat, _SOURCE_FILES)]


_SOURCE_FILES = sorted(map(str, _PACKAGE.rglob("*.py")))
_STAMPS_AT_IMPORT = _stamps()


def _source() -> str:
    """A digest of jsp's source, or "" if the files may differ from the running code."""
    try:
        unchanged = _STAMPS_AT_IMPORT and _stamps() == _STAMPS_AT_IMPORT
        return _source_digest() if unchanged else ""
    except OSError:
        return ""


@functools.cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for file in _SOURCE_FILES:
        name = file.removeprefix(str(_PACKAGE))
        with open(file, "rb") as opened:
            digest.update(f"\0{name}\0".encode() + opened.read())
    return digest.hexdigest()


@functools.cache
def _processor() -> str:
    """The CPU's model, features and usable cores, or "" if they cannot be told."""
    try:
        if sys.platform == "darwin":
            query = "/usr/sbin/sysctl", "machdep.cpu", "hw.optional"
            model = subprocess.run(query, capture_output=True, text=True).stdout
        else:
            with open("/proc/cpuinfo") as info:
                first = "".join(iter(lambda: info.readline().strip(" \n") + "\n", "\n"))
            wanted = r"^(?:flags|Features|isa|model|cpu family|vendor_id|CPU \w+)\b.*"
            model = "\n".join(re.findall(wanted, first, re.MULTILINE))
    except OSError:
        return ""
    # XLA splits a large kernel by the number of cores that it may use.
    usable = getattr(os, "sched_getaffinity", None)
    cores = len(usable(0)) if usable else os.cpu_count()
    return model and f"{platform.machine()} {cores} {model}"
