"""A table, and the one writer for each of its formats. Names from result files stay plain text."""

from typing import NamedTuple

from cfenv.benchmark.records import Estimate
from cfenv.benchmark.results import estimate_text, time_text
from cfenv.support.text import latex_text, markdown_text

# Shrinks a table that is wider than its column, if the document has loaded graphicx.
_FITTED = (
    r"\sbox0{%",
    r"}\ifdim\wd0>\linewidth\ifdefined\resizebox\resizebox{\linewidth}{!}{\usebox0}"
    r"\else\usebox0\fi\else\usebox0\fi",
)


class Cell(NamedTuple):
    """A table entry: its text, a smaller text such as an interval, and the number to sort by."""

    text: str
    interval: str = ""
    key: float | None = None

    def __str__(self) -> str:
        return f"{self.text} {self.interval}".strip()


class Table(NamedTuple):
    """Rows whose first `text_columns` cells are words, and whose others are figures."""

    title: str
    note: str
    headings: list[str]
    rows: list[list[Cell]]
    text_columns: int = 1

    def markdown(self) -> str:
        """The rows in Markdown, and then the note."""
        rules = ["---" if i < self.text_columns else "---:" for i in range(len(self.headings))]
        lines = [list(map(markdown_text, self.headings)), rules]
        for row in self.rows:
            lines.append([str(c) if _is_a_figure(c) else markdown_text(str(c)) for c in row])
        body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        return f"{body}\n{markdown_text(self.note)}\n"

    def latex(self) -> str:
        """The rows as a tabular for booktabs, and then the note. Equal first cells form a group."""
        columns = "l" * self.text_columns + "r" * (len(self.headings) - self.text_columns)
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
        lines.append(" & ".join(map(latex_text, self.headings)) + r" \\")
        for place, row in enumerate(self.rows):
            cells = [latex_text(str(cell)) for cell in row]
            if place and row[0] == self.rows[place - 1][0]:
                cells[0] = ""
            elif not place or self.text_columns > 1:
                lines.append(r"\midrule")
            lines.append(" & ".join(cells) + r" \\")
        lines += [r"\bottomrule", r"\end{tabular}" + _FITTED[1]]
        note = rf"\par\smallskip{{\footnotesize {latex_text(self.note)}\par}}"
        return "\n".join([r"\noindent" + _FITTED[0], *lines, note]) + "\n"


def _is_a_figure(cell: Cell) -> bool:
    return cell.key is not None or not str(cell).strip("0123456789 .,+-–±%[]")


def figure_cell(estimate: Estimate | None, decimals: int, sign: str = "") -> Cell:
    """A value with its interval."""
    value, _, interval = estimate_text(estimate, decimals, sign).partition(" ")
    return Cell(value, interval, None if estimate is None else estimate.value)


def time_cell(ratio: float | None) -> Cell:
    """A time over the reference's."""
    return Cell("–") if ratio is None else Cell(time_text(ratio), "", ratio)
