"""Tables in the terminal, whose cells are plain text."""

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def print_table(
    title: str, headings: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1
) -> None:
    """Print rows; the columns after the first `text_columns` are numbers, aligned right."""
    table = Table(title=Text(title, "bold"), title_justify="left", box=box.SIMPLE_HEAD)
    for column, heading in enumerate(headings):
        justify = "left" if column < text_columns else "right"
        table.add_column(Text(heading), justify=justify, overflow="fold")  # type: ignore[arg-type]
    for row in rows:
        table.add_row(*(Text("".join(c if c.isprintable() else " " for c in cell)) for cell in row))
    console = Console()
    if not console.is_terminal:
        console.width = 160
    console.print(table)
