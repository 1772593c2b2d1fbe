"""Text that stays text in Markdown, LaTeX and spreadsheets."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # Straight after a line break, these would be read as its arguments.
    "[": "{[}",
    "*": "{*}",
    "–": "--",
}


def one_line(text: str) -> str:
    """`text` with line breaks and control characters as spaces."""
    return "".join(character if character.isprintable() else " " for character in text)


def markdown_text(text: str) -> str:
    """`text` without markup or links."""
    escaped = re.sub(r"([\\`*_\[\]|#~$!@]|:(?=\S)|(?<=www)\.)", r"\\\1", one_line(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def spreadsheet_text(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running the cell as a formula."""
    plain = one_line(text)
    return f"'{plain}" if plain.lstrip().startswith(("=", "+", "-", "@")) else plain


def latex_text(text: str) -> str:
    """`text` without commands."""
    return "".join(_LATEX.get(character, character) for character in one_line(text))


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Rows of numbers and texts as a CSV file. None is an empty cell."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(
        [spreadsheet_text(v) if isinstance(v, str) else v for v in row] for row in rows
    )
    return out.getvalue()
