"""Importing jsp has no side effects."""

import subprocess
import sys
from pathlib import Path

import jsp

PACKAGE = Path(jsp.__file__).parent

IMPORT = """
import os, sys, warnings
import jax, jax.extend.core, numpy

def settings():
    filters = list(warnings.filters)
    return dict(jax.config.values), dict(os.environ), numpy.geterr(), filters

def packages():
    return {name.split(".")[0] for name in sys.modules} - sys.stdlib_module_names

before, known = settings(), packages()
import jsp
assert settings() == before, "a global setting changed"
assert packages() - known == {"jsp"}, packages() - known
assert "sparse_polyak" in dir(jsp) and jsp.sparse_polyak and "optax" in sys.modules
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a backend has started.
"""


def test_import_changes_no_setting_loads_no_extra_and_starts_no_backend():
    result = subprocess.run(
        [sys.executable, "-c", IMPORT], cwd=PACKAGE.parent, capture_output=True
    )
    assert result.returncode == 0, result.stderr.decode()
    assert not result.stdout


def test_the_changelog_and_the_citation_name_this_version():
    root = Path(__file__).parents[2]
    assert (
        (root / "CHANGELOG.md").read_text().split("## ")[1].startswith(jsp.__version__)
    )
    assert f"version: {jsp.__version__}\n" in (root / "CITATION.cff").read_text()


def test_the_package_is_marked_as_typed():
    assert (PACKAGE / "py.typed").exists()
