"""Which source files a process has loaded, so that old and new code are never mixed."""

import importlib
import site
import sys
import sysconfig
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

from cfenv.support.files import file_digest

# Each module's file and the hash of its text, by the module's name.
Code: TypeAlias = Mapping[str, list[str]]

OUR_PACKAGES = ("cfenv", "cfenv_agents", "cfenv_baselines", "cfenv_configs")

# A module keeps the hash that it had when it was first seen, until it is imported again.
_first_seen: dict[str, tuple[Any, list[str]]] = {}


def loaded_code(packages: Collection[str] = ()) -> Code:
    """Our modules, those of `packages`, and all that are not installed libraries."""
    code = {}
    for name, file, spec in _modules({*OUR_PACKAGES, *packages}):
        if name not in _first_seen or _first_seen[name][0] is not spec:
            _first_seen[name] = spec, [file, _digest(file)]
        code[name] = _first_seen[name][1]
    return code


def changed_since(earlier: Code, now: Code) -> str | None:
    """A file of `earlier` whose text is no longer the same, if there is one."""
    for name, (file, digest) in earlier.items():
        current = now[name][1] if name in now else _digest(file)
        if current and current != digest:
            return file
    return None


def forget_users_code(packages: Collection[str]) -> None:
    """Make the next import of a user's module read its file again."""
    for name, _, _ in _modules(packages):
        if name.partition(".")[0] not in OUR_PACKAGES:
            del sys.modules[name]
    importlib.invalidate_caches()


def _modules(packages: Collection[str]) -> Iterator[tuple[str, str, Any]]:
    for name, module in list(sys.modules.items()):
        # Lazy modules act on any other way of reading an attribute.
        fields = (
            object.__getattribute__(module, "__dict__") if isinstance(module, type(sys)) else {}
        )
        file = fields.get("__file__")
        if not isinstance(file, str) or not file.endswith(".py") or name.startswith("__"):
            continue
        if name.partition(".")[0] in packages or not _is_library(file):
            yield name, file, fields.get("__spec__")


@cache
def _is_library(file: str) -> bool:
    path, folders = Path(file), _library_folders()
    installed = file.startswith(folders) or bool({"site-packages", "dist-packages"} & {*path.parts})
    return installed or not path.is_absolute()


@cache
def _library_folders() -> tuple[str, ...]:
    return sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()


def _digest(file: str) -> str:
    try:
        return file_digest(Path(file)).hex()[:16]
    except OSError:
        return ""
