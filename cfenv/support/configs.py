"""Finding and reading the TOML files of tasks, suites and training runs."""

import os
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any, Literal, TypeAlias

import tomli_w

from cfenv.support.files import check_version, read_text
from cfenv.support.validation import Settings, unknown

Kind: TypeAlias = Literal["tasks", "suites", "training"]

FORMAT_VERSION = 2
# TOML has no None. Version 2 has this text for it, and is written only where that is needed.
_NONE = "<None>"
MAX_BYTES = 1_000_000
_SUITES = (
    *("main-v1", "learning-v1"),
    *("core-v1", "field-v1", "city-v1", "frontier-v2", "traffic-v1", "partial-v1"),
    *("transfer-v1", "pilots-v1", "downlink-v1", "frontier-v1"),
    *("quick", "quick-traffic", "quick-partial", "quick-pilots", "quick-downlink"),
)
# The tasks that a newcomer meets first.
FIRST_TASKS = "lsfd-mr", "max-min", "deadlines", "local-city", "pilot-choice", "downlink"
_NOUNS = {"tasks": "task", "suites": "suite", "training": "training config"}


def folder() -> Path:
    """Where the shipped configs are."""
    return Path(str(resources.files("cfenv_configs")))


def suite_order(name: str) -> tuple[int, str]:
    """A key that sorts suites as a newcomer should meet them."""
    return _SUITES.index(name) if name in _SUITES else len(_SUITES), name


def _shipped(kind: Kind) -> dict[str, Path]:
    return {path.stem: path for path in sorted((folder() / kind).glob("*.toml"))}


def names(kind: Kind) -> list[str]:
    """The names of the configs that ship with the package."""
    return list(_shipped(kind))


def find(kind: Kind, name: str | os.PathLike[str]) -> Path:
    """The file of a shipped config's name, or the path itself."""
    if not isinstance(name, str | os.PathLike):
        raise ValueError(f"the {_NOUNS[kind]} is {name!r}: give a name or the path of a TOML file")
    shipped = _shipped(kind)
    if name in shipped:
        return shipped[str(name)]
    path = Path(name).expanduser()
    if path.suffix.lower() == ".toml" or path.is_file():
        return path
    raise unknown(_NOUNS[kind], os.fspath(name), shipped)


def read(path: Path) -> dict[str, Any]:
    """A TOML file's table, less its `format_version`, which is 1 if left out."""
    try:
        table = tomllib.loads(read_text(path, MAX_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}. Fix that line") from None
    check_version(path, table.pop("format_version", 1), FORMAT_VERSION)
    return _exchanged(table, _NONE, None)


def to_toml(settings: Settings) -> str:
    """Settings as a file that `read` opens."""
    defaults = type(settings).model_fields
    fields = {
        name: str(value) if isinstance(value, Path) else value
        for name, value in settings.model_dump().items()
        if value is not None or defaults[name].default is not None
    }
    table = _exchanged(fields, None, _NONE)
    version = 1 if table == _exchanged(fields, None, None) else FORMAT_VERSION
    return tomli_w.dumps({"format_version": version, **table})


def _exchanged(value: object, old: str | None, new: str | None) -> Any:
    """`value` with `new` wherever it has `old`."""
    if isinstance(value, dict):
        return {key: _exchanged(each, old, new) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_exchanged(each, old, new) for each in value]
    return new if value == old else value
