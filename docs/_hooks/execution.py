"""Runs a notebook or an example script, and keeps the result for the next build."""

import hashlib
import importlib.metadata
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from nbformat import NotebookNode, v4
from traitlets.config import Config

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "build" / "gallery"
TIMEOUT = 600  # Seconds, for a cell or a script.


def execute(file: Path) -> NotebookNode:
    """Run the file and keep the result. A script becomes a notebook of one cell."""
    result = _result_of(file)
    environment = os.environ | {"JSP_CACHE": "0", "PYTHONPATH": str(ROOT)}
    environment.pop("MPLBACKEND", None)
    run = _run_notebook if file.suffix == ".ipynb" else _run_script
    with tempfile.TemporaryDirectory() as folder:
        notebook = run(file, folder, environment)
    RESULTS.mkdir(parents=True, exist_ok=True)
    for stale in RESULTS.glob(f"{file.stem}-*"):
        stale.unlink()
    nbformat.write(notebook, result)
    return notebook


def executed(file: Path) -> NotebookNode:
    """The last result, unless the file, jsp or JAX has changed since."""
    result = _result_of(file)
    return nbformat.read(result, as_version=4) if result.exists() else execute(file)


def _result_of(file: Path) -> Path:
    digest = hashlib.sha256(importlib.metadata.version("jax").encode())
    for source in file, *sorted(ROOT.glob("jsp/**/*.py")):
        digest.update(source.read_bytes())
    return RESULTS / f"{file.stem}-{digest.hexdigest()[:16]}.ipynb"


def _run_notebook(file: Path, folder: str, environment: dict[str, str]) -> NotebookNode:
    notebook = nbformat.read(file, as_version=4)
    config = Config()
    if os.name == "posix":  # Sockets in a private folder, in place of open ports.
        config.KernelManager.update(transport="ipc", ip=os.path.join(folder, "kernel"))
    client = nbclient.NotebookClient(notebook, timeout=TIMEOUT, config=config)
    return client.execute(cwd=folder, env=environment)


def _run_script(file: Path, folder: str, environment: dict[str, str]) -> NotebookNode:
    done = subprocess.run(
        [sys.executable, "-m", f"examples.{file.stem}"],
        cwd=folder,
        env=environment | {"PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=TIMEOUT,
    )
    if done.returncode:
        raise RuntimeError(f"{file.name} failed:\n{done.stderr}")
    output = v4.new_output("stream", name="stdout", text=done.stdout)
    cell = v4.new_code_cell(file.read_text(encoding="utf-8"), outputs=[output])
    return v4.new_notebook(cells=[cell])
