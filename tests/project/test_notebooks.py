import importlib.machinery
import importlib.metadata
import importlib.util
import json
import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
LONG_RUNNING = "2_paper_figure", "4_optax_network", "6_your_device"


def cells(file):
    return json.loads(file.read_text(encoding="utf-8"))["cells"]


@pytest.mark.notebook
@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_notebook_runs_and_draws(file, request):
    pytest.importorskip("nbclient")
    if file.stem in LONG_RUNNING:
        request.getfixturevalue("optimised")
    from docs._hooks.execution import execute

    notebook = execute(file)  # `make docs` then shows this run, and does not repeat it.
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2


def test_notebooks_start_alike_and_store_no_output():
    assert len(NOTEBOOKS) == 6
    assert len({"".join(cells(file)[0]["source"]) for file in NOTEBOOKS}) == 1
    assert not any(cell.get("outputs") for file in NOTEBOOKS for cell in cells(file))


@pytest.fixture
def first_cell(monkeypatch):
    """Run the first cell against a mock of pip, and return the commands it gave."""

    def run(folder, *, found=None, source="", returncode=0):
        commands = []

        def pip(command, **options):
            commands.append(command)
            return subprocess.CompletedProcess(command, returncode, "", "a conflict")

        code = "".join(cells(NOTEBOOKS[0])[0]["source"])
        with monkeypatch.context() as patch:
            patch.chdir(folder)
            patch.setattr(subprocess, "run", pip)
            patch.setattr(importlib.util, "find_spec", lambda name: found)
            exec(code.replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
        return commands

    return run


def test_first_cell_leaves_an_installed_jsp_alone(first_cell):
    assert first_cell(ROOT, found=importlib.util.find_spec("jsp")) == []


def test_first_cell_installs_the_checkout_and_pins_jax(first_cell):
    (command,) = first_cell(ROOT / "notebooks")
    assert str(ROOT.resolve()) in command
    for name in ("jax", "jaxlib"):
        assert f"{name}=={importlib.metadata.version(name)}" in command


def test_first_cell_takes_the_readers_source_or_asks_for_one(first_cell, tmp_path):
    # A clone in a folder named jsp imports as an empty namespace package.
    namespace = importlib.machinery.ModuleSpec("jsp", None)
    (command,) = first_cell(tmp_path, found=namespace, source="given.whl")
    assert "given.whl" in command
    with pytest.raises(RuntimeError, match="set SOURCE"):
        first_cell(tmp_path)
    with pytest.raises(RuntimeError, match="a conflict"):
        first_cell(tmp_path, source="given.whl", returncode=1)


def test_in_colab_the_first_cell_installs_an_uploaded_wheel(tmp_path):
    """The new environment lacks jsp, and borrows this one's other packages."""
    pytest.importorskip("hatchling")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    environment, borrowed = tmp_path / "env", tmp_path / "borrowed"
    venv.create(environment)
    for folder in borrowed, tmp_path / "content":
        folder.mkdir()
    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if not package.name.startswith(("jsp", "jax_sparse_polyak")):
            (borrowed / package.name).symlink_to(package)
    colab = f"""
import importlib.util, pathlib, sys, types
assert importlib.util.find_spec("jsp") is None
chosen = {{"{wheel.stem} (1).whl": pathlib.Path({str(wheel)!r}).read_bytes()}}
sys.modules["google.colab"] = types.SimpleNamespace(output=None)  # JAX asks for it.
sys.modules["google.colab.files"] = types.SimpleNamespace(upload=lambda: chosen)
"""
    first = "".join(cells(NOTEBOOKS[0])[0]["source"])
    done = subprocess.run(
        [environment / "bin/python", "-c", f"{colab}{first}\nimport jsp; print(jsp)"],
        cwd=tmp_path / "content",
        env=os.environ | {"PYTHONPATH": str(borrowed), "PIP_NO_INDEX": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert str(environment) in done.stdout
