"""Keeps the names of earlier releases working. Nothing else in the project uses them."""

import copy
import importlib
import importlib.abc
import importlib.machinery
import pkgutil
import sys
from collections.abc import Callable
from functools import partial, wraps
from operator import attrgetter
from types import ModuleType
from typing import Any

from cfenv.released.names import MOVED, REWORDED, WORDS


def old_attribute(module: str, name: str) -> Any:
    if new := MOVED.get(f"{module}:{name}") or MOVED.get(f"{module}.{name}"):
        return pkgutil.resolve_name(new)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _OldNames(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports a moved module under its old name, and gives today's modules their old names."""

    def __init__(self) -> None:
        self._hosts = {old.split(":")[0] if ":" in old else old.rpartition(".")[0] for old in MOVED}
        self._hosts |= REWORDED.keys()

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name in MOVED:
            return importlib.machinery.ModuleSpec(name, self)
        if name not in self._hosts:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _OldNames))
        spec: Any = next(filter(None, (each.find_spec(name, path) for each in others)), None)
        if spec is not None:
            spec.loader = copy.copy(spec.loader)
            spec.loader.exec_module = partial(self._execute, spec.loader.exec_module)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])

    def _execute(self, execute: Any, module: ModuleType) -> None:
        execute(module)
        complete(module)


def complete(module: ModuleType) -> None:
    """Give a module, and its classes, the names that they have lost."""
    vars(module)["__getattr__"] = partial(old_attribute, module.__name__)
    for old, new in MOVED.items():
        host, _, name = old.partition(":")
        if host == module.__name__ and "." in name:
            kind, member = name.split(".")
            setattr(getattr(module, kind), member, pkgutil.resolve_name(new))
    for name in REWORDED.get(module.__name__, "").split():
        path, _, member = name.rpartition(".")
        owner = getattr(module, path) if path else module
        if isinstance(kind := getattr(owner, member), type):
            owner, member = kind, "__init__"
            for old, new in WORDS.items():
                setattr(kind, old, getattr(kind, new, None) or _attribute(new))
        setattr(owner, member, _taking_old_words(getattr(owner, member)))


def _attribute(name: str) -> property:
    return property(attrgetter(name), lambda self, value: setattr(self, name, value))


def _taking_old_words(function: Callable[..., object]) -> Callable[..., object]:
    @wraps(function)
    def reworded(*arguments: object, **options: object) -> object:
        return function(*arguments, **{WORDS.get(key, key): each for key, each in options.items()})

    return reworded


sys.meta_path.insert(0, _OldNames())
complete(sys.modules[__name__])
