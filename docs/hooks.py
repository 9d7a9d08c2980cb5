"""For MkDocs: links that serve a git host and the site alike, and our style of docstring."""

import re
from pathlib import Path
from typing import Any

from griffe import Extension, Object
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
}
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#]+")
NAMES = re.compile(r"^ +\w+(, \w+)+:", re.MULTILINE)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the top-level pages, and as plain text any other file that a page links to."""
    docs = ROOT / "docs"

    def in_site(path: Path) -> str:
        if path.is_relative_to(docs):
            return path.relative_to(docs).as_posix()
        name = path.relative_to(ROOT).as_posix()
        uri = PAGES.get(name, f"{name}.txt")
        if name not in PAGES and path.is_file() and uri not in files.src_uris:
            files.append(File.generated(config, uri, abs_src_path=str(path)))
        return uri

    def relinked(page: Path) -> str:
        text = page.read_text(encoding="utf-8")
        return LINK.sub(lambda link: in_site((page.parent / link[0]).resolve()), text)

    for file in files.documentation_pages():
        file.content_string = relinked(docs / file.src_uri)
    for name, uri in PAGES.items():
        files.append(File.generated(config, uri, content=relinked(ROOT / name)))
    return files


class SharedEntries(Extension):
    """In an entry such as "origin, destination: ...", a space would make the second name a type."""

    def on_instance(self, *, obj: Object, **_: Any) -> None:
        if docstring := obj.docstring:
            docstring.value = NAMES.sub(lambda x: x[0].replace(", ", ",\xa0"), docstring.value)
