"""What several commands share: options, and tables in the terminal."""

import tomllib
from collections.abc import Collection, Sequence
from typing import Annotated, Any, Literal

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cfenv.support.text import one_line

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is already there.")]
Workers = Annotated[int, typer.Option(min=1, help="Local processes to use.")]
AsSeeds = Annotated[
    bool, typer.Option("--as-seeds", help="The policies are training seeds of one method.")
]
Read = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="An option for reading your networks: axes=BMK."),
]
HeldOut = Annotated[
    float | None,
    typer.Option(
        help="The share of your networks for testing: a fifth by default, or 0 for no split."
    ),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to use instead.")
]


def assignments(
    option: str, pairs: list[str] | None, *, parse: bool = True, reserved: Collection[str] = ()
) -> dict[str, Any]:
    """NAME=VALUE pairs as a dict. With `parse`, a value that reads as TOML is read so."""
    fields: dict[str, Any] = {}
    for pair in pairs or []:
        name, equals, text = (part.strip() for part in pair.partition("="))
        if not name or not equals:
            raise ValueError(f"{option} is {pair!r}: write it as NAME=VALUE")
        if name in reserved:
            raise ValueError(f"{option} cannot change {name}: see --help for its own option")
        fields[name] = parsed(text) if parse else text
    return fields


def parsed(text: str) -> object:
    """A value that reads as TOML, or else the text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def reading_options(pairs: list[str] | None) -> dict[str, Any]:
    """What `--read` gives, as arguments of `load_networks`. A variable is variables.FIELD=NAME."""
    options: dict[str, Any] = {}
    for name, value in assignments("--read", pairs).items():
        first, _, field = name.replace("-", "_").partition(".")
        if first in ("variable", "variables") and field:
            options.setdefault("variables", {})[field] = value
        else:
            options[name.replace("-", "_")] = value
    return options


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
