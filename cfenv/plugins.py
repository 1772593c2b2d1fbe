"""Entry points, through which this project's packages and anyone else's extend cfenv."""

import importlib
import sys
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, Literal, TypeAlias

from cfenv.validation import missing_extra, unknown

Group: TypeAlias = Literal[
    "objectives",
    "receivers",
    "channels",
    "dynamics",
    "policies",
    "checkpoints",
    "models",
    "trainers",
    "commands",
]

_NOUNS = {"policies": "policy", "checkpoints": "checkpoint type", "trainers": "agent"}
_AGENT_MODULES = ("torch", "stable_baselines3", "safetensors", "tensorboard")


@cache
def registered(group: Group) -> dict[str, EntryPoint]:
    """The entry points in `cfenv.<group>`, by name."""
    return {point.name: point for point in entry_points(group=f"cfenv.{group}")}


def load(group: Group, name: str) -> Any:
    """The object behind an entry point."""
    if name not in registered(group):
        raise unknown(_NOUNS.get(group, group), name, registered(group))
    try:
        return registered(group)[name].load()
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] in _AGENT_MODULES:
            raise missing_extra(f"the {_NOUNS.get(group, group)} {name!r}", "agents") from None
        raise


def search_working_directory() -> None:
    """Let imports find the working directory, which a console script leaves off the path."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    importlib.invalidate_caches()
