"""Entry points, through which this project's packages and anyone else's extend cfenv."""

import contextlib
import importlib
import sys
import threading
from collections.abc import Iterator
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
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
    "commands",
]

_NOUNS = {"policies": "policy", "checkpoints": "checkpoint type", "trainers": "agent"}
_AGENT_MODULES = ("torch", "stable_baselines3", "tensorboard")
_BORROWING = threading.Lock()
_borrowed: list[str] = []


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
