"""Options that several commands share."""

import tomllib
from collections.abc import Collection
from typing import Annotated, Any

import typer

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
        try:
            fields[name] = tomllib.loads(f"value = {text}")["value"] if parse else text
        except tomllib.TOMLDecodeError:
            fields[name] = text
    return fields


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
