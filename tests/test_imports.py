"""Importing jsp has no side effects, and imports between its layers point one way."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import jsp

PACKAGE = Path(jsp.__file__).parent

IMPORT = """
import os, sys, warnings
import jax, jax.experimental.sparse, numpy, optax, scipy.sparse

def settings():
    filters = list(warnings.filters)
    return dict(jax.config.values), dict(os.environ), numpy.geterr(), filters

def packages():
    return {name.split(".")[0] for name in sys.modules} - sys.stdlib_module_names

before, known = settings(), packages()
import jsp
assert settings() == before, "a global setting changed"
assert packages() - known == {"jsp"}, packages() - known
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a backend has started.
"""


def test_import_changes_no_setting_loads_no_extra_and_starts_no_backend():
    result = subprocess.run(
        [sys.executable, "-c", IMPORT], cwd=PACKAGE.parent, capture_output=True
    )
    assert result.returncode == 0, result.stderr.decode()
    assert not result.stdout


# A part may import those on earlier lines and on its own.
LAYERS = [
    {"_selection"},
    {"_thresholds"},
    {"structures"},
    {"steps"},
    {"_core", "losses"},
    {"_descent", "_refit"},
    {"_solve", "_path", "_optax"},
    {"datasets", "estimators", "experiments", "plots", "sharding"},
]


def imports_of_each_part():
    parts = {path.stem for path in PACKAGE.iterdir()} - {"__init__"}
    graph = {}
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        names = []
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{file} has a relative import"
                names += [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
        part = Path(file.relative_to(PACKAGE).parts[0]).stem
        used = {name.split(".")[1] for name in names if name.startswith("jsp.")}
        graph.setdefault(part, set()).update(used & parts - {part})
    return graph


def test_imports_have_no_cycle_and_never_reach_a_later_layer():
    graph, reached = imports_of_each_part(), {}
    for part in graphlib.TopologicalSorter(graph).static_order():
        reached[part] = graph[part].union(*(reached[used] for used in graph[part]))
    assert set().union(*LAYERS[:-1]) <= reached.keys()
    assert "_selection" in reached["_solve"]
    for index, layer in enumerate(LAYERS):
        later = set().union(*LAYERS[index + 1 :])
        for part in layer & reached.keys():
            assert not reached[part] & later, part
    for solver in "_solve", "_path", "_optax":
        assert "losses" not in reached[solver], "solvers know losses by protocol only"


def test_the_package_is_marked_as_typed():
    assert (PACKAGE / "py.typed").exists()
