"""Tables in the terminal, whose cells are plain text."""

from collections.abc import Sequence
from typing import Literal

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cfenv.support.text import one_line


def print_table(
    title: str,
    headings: Sequence[str],
    rows: Sequence[Sequence[str]],
    text_columns: int = 1,
    note: str = "",
) -> None:
    """Print rows; the columns after the first `text_columns` are numbers, aligned right."""
    table = Table(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
    for column, heading in enumerate(headings):
        justify: Literal["left", "right"] = "left" if column < text_columns else "right"
        table.add_column(Text(one_line(heading)), justify=justify, overflow="fold")
    for row in rows:
        table.add_row(*(Text(one_line(cell)) for cell in row))
    console = Console()
    if not console.is_terminal:
        console.width = 160
    console.print(Text.assemble((one_line(title), "bold"), "  ", one_line(note)), table)
