"""Makes a page of each executed notebook and example."""

import ast
import base64
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from execution import ROOT, executed
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbformat import NotebookNode

SOURCES = [
    *sorted(ROOT.glob("notebooks/*.ipynb")),
    *sorted(ROOT.glob("examples/[!_]*.py")),
]
AT_ONCE = 3  # Each mostly compiles, on one core, and waits a little for its kernel.
_NOTEBOOK_LINK = re.compile(r"^- (\[.*?\]\(\.\./notebooks/(\w+)\.ipynb\)): ", re.M)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def add(name: str, content: str | bytes) -> None:
        files.append(File.generated(config, f"gallery/{name}", content=content))

    with ThreadPoolExecutor(AT_ONCE) as pool:
        results = list(pool.map(executed, SOURCES))
    for source, notebook in zip(SOURCES, results, strict=True):
        if source.suffix == ".ipynb":
            page = _notebook_page(source.stem, notebook, add)
        else:
            page = _script_page(source.stem, notebook.cells[0])
        add(f"{source.stem}.md", page)
        add(source.name, source.read_bytes())
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """In the gallery's list, show each notebook's first figure."""
    if page.file.src_uri != "gallery.md":
        return markdown
    card = r"- \1\n\n    [![A figure from it](gallery/\2-1.png)](gallery/\2.md)\n\n    "
    markdown = _NOTEBOOK_LINK.sub(r"\n" + card, markdown)
    markdown = markdown.replace("<!-- cards -->", '<div class="grid cards" markdown>')
    return markdown.replace("<!-- end of cards -->", "</div>")


def _script_page(name: str, cell: NotebookNode) -> str:
    summary = (ast.get_docstring(ast.parse(cell.source)) or "").splitlines()[0]
    parts = [
        f"# {name}.py",
        summary,
        f"Run `python -m examples.{name}` in a clone, or [download it]({name}.py).",
        _output(cell.outputs[0].text),
        _code(cell.source),
    ]
    return "\n\n".join(parts)


def _notebook_page(
    name: str, notebook: NotebookNode, add: Callable[[str, bytes], None]
) -> str:
    parts, figures = [], 0
    for cell in notebook.cells[1:]:  # The first only installs jsp.
        if cell.cell_type == "markdown":
            parts.append(cell.source.replace("](../docs/", "](../"))
            continue
        parts.append(_code(cell.source))
        for output in cell.outputs:
            data = output.get("data", {})
            if "image/png" in data:
                figures += 1
                add(f"{name}-{figures}.png", base64.b64decode(data["image/png"]))
                parts.append(f"![Figure {figures}]({name}-{figures}.png)")
            elif data:
                parts.append(_output(data["text/plain"]))
            elif output.name == "stdout":  # Bars and warnings go to standard error.
                parts.append(_output(output.text))
    return "\n\n".join([*parts, f"[Download this notebook]({name}.ipynb)"])


def _code(source: str) -> str:
    return f"```python\n{source.rstrip()}\n```"


def _output(text: str) -> str:
    return f"``` {{.text .output .no-copy}}\n{text.rstrip()}\n```"
