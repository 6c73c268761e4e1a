"""For MkDocs: makes the README the site's first page, and brings along the files that pages link to outside docs/."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
_LINK = re.compile(r"(?<=\]\()[^)#:]+(?=[)#])")


def _place(target: str) -> str:
    """Return where a file of the repository lies in the site. A browser would download source, but shows text."""
    return target.removeprefix("docs/") if target.startswith("docs/") else f"source/{target}.txt"


def _target(page: str, link: str) -> str:
    folder = "" if page == "index.md" else posixpath.join("docs", posixpath.dirname(page))
    return posixpath.normpath(posixpath.join(folder, link))


def on_files(files: Files, config: Any) -> Files:
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    targets = {
        _target(page.src_uri, link)
        for page in files.documentation_pages()
        for link in _LINK.findall(page.content_string)
    }
    for target in targets:
        if not target.startswith("docs/") and (ROOT / target).is_file():
            files.append(File.generated(config, _place(target), abs_src_path=str(ROOT / target)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    name = page.file.src_uri
    return _LINK.sub(
        lambda link: posixpath.relpath(_place(_target(name, link[0])), posixpath.dirname(name) or "."),
        markdown,
    )
