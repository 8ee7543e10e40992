"""Lets pages link to the repository's files, so that they read well there too."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
# Pages that live at the top of the repository, and their names in the site.
ADOPTED = {"CHANGELOG.md": "changelog.md", "CONTRIBUTING.md": "contributing.md"}
_ORIGINS = {name: origin for origin, name in ADOPTED.items()}
_CODE_OR_LINK = re.compile(
    r"^ *```.*?^ *```"
    r"|\[(?P<text>[^][]*)\]\((?!\w+:)(?P<to>[^)#\s]+)(?P<anchor>[^)]*)\)",
    re.MULTILINE | re.DOTALL,
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for origin, name in ADOPTED.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / origin)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    here = page.file.src_uri
    folder = posixpath.dirname(_ORIGINS.get(here, f"docs/{here}"))

    def relinked(link: re.Match[str]) -> str:
        if not link["to"]:
            return link[0]
        target = posixpath.normpath(posixpath.join(folder, link["to"]))
        name = _name_in_site(target)
        if name is None:  # A broken link stays, for strict mode to report.
            return link["text"] if (ROOT / target).exists() else link[0]
        to = posixpath.relpath(name, posixpath.dirname(here) or ".")
        return f"[{link['text']}]({to}{link['anchor']})"

    return _CODE_OR_LINK.sub(relinked, markdown)


def _name_in_site(target: str) -> str | None:
    if target.startswith("docs/"):
        return target.removeprefix("docs/")
    if target.startswith(("examples/", "notebooks/")):
        return f"gallery/{Path(target).stem}.md"
    return (ADOPTED | {"README.md": "index.md"}).get(target)
