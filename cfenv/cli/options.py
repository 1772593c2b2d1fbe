"""Options that several commands share."""

import tomllib
from collections.abc import Collection
from typing import Annotated, Any

import typer

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is already there.")]
Workers = Annotated[int, typer.Option(min=1, help="Local processes to use.")]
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
        try:
            fields[name] = tomllib.loads(f"value = {text}")["value"] if parse else text
        except tomllib.TOMLDecodeError:
            fields[name] = text
    return fields
