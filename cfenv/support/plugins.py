"""Entry points, through which this project's packages and anyone else's extend cfenv."""

import contextlib
import importlib
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, TypeAlias

from cfenv.support.validation import missing_extra, unknown

Group: TypeAlias = Literal[
    "objectives",
    "receivers",
    "channels",
    "choices",
    "dynamics",
    "knowledge",
    "policies",
    "solvers",
    "checkpoints",
    "models",
    "trainers",
    "learners",
    "commands",
]

_NOUNS = {"policies": "policy", "checkpoints": "checkpoint type", "trainers": "agent"}
_NOUNS["learners"] = "learner"
_AGENT_MODULES = ("torch", "stable_baselines3", "tensorboard")
_BORROWING = threading.Lock()
_borrowed: list[str] = []
_is_reading_strangers = ContextVar("is_reading_strangers", default=False)
# The modules that the user has had imported, which other people's files may then name too.
_trusted: set[str] = set()


@cache
def registered(group: Group) -> dict[str, EntryPoint]:
    """The entry points in `cfenv.<group>`, by name."""
    return {point.name: point for point in entry_points(group=f"cfenv.{group}")}


def load(group: Group, name: str) -> Any:
    """The object behind an entry point."""
    if name not in registered(group):
        raise unknown(_NOUNS.get(group, group), name, registered(group))
    with needing_agents(f"the {_NOUNS.get(group, group)} {name!r}"):
        return registered(group)[name].load()


@contextlib.contextmanager
def needing_agents(feature: str) -> Iterator[None]:
    """If an import in the block lacks a library of the `agents` extra, say how to install it."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] in _AGENT_MODULES:
            raise missing_extra(feature, "agents") from None
        raise


@contextlib.contextmanager
def search_path_restored() -> Iterator[None]:
    """Undo `search_working_directory` once the last thread has left such a block."""
    folder = str(Path.cwd())
    with _BORROWING:
        added = folder in _borrowed or folder not in sys.path
        _borrowed.extend([folder] * added)
    try:
        yield
    finally:
        with _BORROWING:
            if added:
                _borrowed.remove(folder)
                if folder not in _borrowed and folder in sys.path:
                    sys.path.remove(folder)


def search_working_directory() -> None:
    """Let imports find the working directory, which a console script leaves off the path."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    importlib.invalidate_caches()


@contextlib.contextmanager
def importing_nothing() -> Iterator[None]:
    """For reading other people's files: within the block, what they name runs no code."""
    token = _is_reading_strangers.set(True)
    try:
        yield
    finally:
        _is_reading_strangers.reset(token)


def require_trust(name: str) -> None:
    """Refuse to run the code `name` if only another person's file asks for it."""
    if _is_reading_strangers.get() and name not in _trusted:
        raise ValueError(
            f"a file names {name!r}, which would run code: if you trust it, add --module {name}"
        )


def import_module(name: str) -> ModuleType:
    """A user's module, which may be in the working directory."""
    name = name.removesuffix(".py")
    require_trust(name)
    search_working_directory()
    try:
        module = importlib.import_module(name)
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"{name!r} cannot be imported ({type(error).__name__}: {error}): "
            "run from the module's folder, or fix the module"
        ) from error
    _trusted.add(name)
    return module
