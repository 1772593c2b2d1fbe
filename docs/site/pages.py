"""Hooks for `make docs`, which turn pages that read well in the repository into a site.

The README becomes the home page, and each file outside docs/ that a page links to gets a page.
Equations become MathML, which browsers draw without a script.
"""

import html
import os
import re
import sys
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

sys.path.insert(0, str(Path(__file__).parent))

from notebooks import notebook_page
from reference import DIRECTIVE, PAGE, reference

DOCS = Path(__file__).resolve().parent.parent
ROOT = DOCS.parent
_LINK = re.compile(r"\]\((?!https?:|#)([^)#]+)")
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    """Add the pages that come from outside docs/, and point all links at them."""
    waiting = [ROOT / "README.md", *(DOCS / file.src_uri for file in files.documentation_pages())]
    done = set()
    while waiting:
        source = waiting.pop()
        if source in done:
            continue
        done.add(source)
        place = _place(source)
        if source.suffix in (".html", ".svg"):
            text = source.read_text("utf-8")
        else:
            text = _relink(_markdown(source), source, waiting)
        if present := files.get_file_from_path(place):
            files.remove(present)
        files.append(File.generated(config, place, content=text))
    return files


def on_page_content(content: str, **_: Any) -> str:
    """Turn the equations into MathML."""
    return _EQUATION.sub(
        lambda found: convert(
            html.unescape(found[2]), display="block" if found[1] == "div" else "inline"
        ),
        content,
    )


def _place(source: Path) -> str:
    """Where a file or folder of the repository stands in the site."""
    if source == ROOT / "README.md":
        return "index.md"
    if source.is_file() and source.is_relative_to(DOCS):
        return source.relative_to(DOCS).as_posix()
    suffix = "" if source.suffix in (".md", ".html", ".svg") else ".md"
    return f"files/{source.relative_to(ROOT).as_posix()}{suffix}"


def _markdown(source: Path) -> str:
    if source == PAGE:
        return DIRECTIVE.sub(lambda found: reference(*found.groups()), source.read_text("utf-8"))
    if source.suffix == ".md":
        return source.read_text("utf-8")
    if source.suffix == ".ipynb":
        return notebook_page(source)
    shown = sorted(f for f in source.iterdir() if f.is_file()) if source.is_dir() else [source]
    title = f"# {source.relative_to(ROOT).as_posix()}"
    if source.is_relative_to(DOCS):
        # The site has these files already, as they are.
        here = Path(_place(source)).parent
        links = (f"- [{file.name}]({os.path.relpath(_place(file), here)})" for file in shown)
        return "\n".join([title, "", *links])
    blocks = (
        f'```{file.suffix[1:] or "text"} title="{file.name}"\n{file.read_text("utf-8")}```'
        for file in shown
    )
    return "\n\n".join([title, *blocks])


def _relink(text: str, source: Path, waiting: list[Path]) -> str:
    """`text` with its links made for the site. Their targets that need a page join `waiting`."""

    def moved(found: re.Match[str]) -> str:
        target = (source.parent / found[1]).resolve()
        if not target.exists():
            return found[0]  # The strict build reports it.
        if target.name == "leaderboard.md":  # A browser can show the page with plots.
            target = target.with_suffix(".html")
        if target.is_dir() or not target.is_relative_to(DOCS):
            waiting.append(target)
        return "](" + os.path.relpath(_place(target), Path(_place(source)).parent)

    return _LINK.sub(moved, text) if source.suffix in (".md", ".ipynb") else text
