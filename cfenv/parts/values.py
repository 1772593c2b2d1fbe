"""A part's parameters: finding them, and writing them down for fingerprints and files."""

import copy
import dataclasses
import hashlib
import inspect
import os
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")
_LONGEST_LISTED = 64


def parameter_names(kind: type) -> list[str]:
    """The arguments of a class."""
    if kind.__init__ is object.__init__:  # type: ignore[misc]
        return []
    arguments = inspect.signature(kind).parameters.values()
    return [
        each.name for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def parameters_of(part: Any) -> dict[str, Any]:
    """The arguments that `part` was made with, from its attributes of the same names.

    If it keeps one under another name, all of its attributes stand in for them.
    """
    found = {}
    for name in parameter_names(type(part)):
        attribute = next((each for each in (name, f"_{name}") if hasattr(part, each)), None)
        if attribute is None:
            return {key: value for key, value in vars(part).items() if key != "name"}
        found[name] = getattr(part, attribute)
    return {name: value for name, value in found.items() if name != "name"}


def detached(part: Value) -> Value:
    """A copy that no later change to the parameters of `part` reaches, if it has any."""
    if not parameter_names(type(part)):
        return part
    twin = copy.copy(part)
    for key, value in getattr(twin, "__dict__", {}).items():
        if isinstance(value, list | dict | np.ndarray):
            vars(twin)[key] = copy.deepcopy(value)
    return twin


def written(value: object) -> Any:
    """A parameter as JSON and TOML hold it. What they cannot hold becomes a text that names it."""
    if isinstance(value, np.ndarray) and value.size > _LONGEST_LISTED:
        return f"<array {hashlib.sha256(value.tobytes()).hexdigest()[:16]}>"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, list | tuple):
        return list(map(written, value))
    if isinstance(value, dict):
        return {str(key): written(each) for key, each in value.items()}
    if isinstance(value, complex | os.PathLike):
        return str(value)
    if hasattr(value, "__qualname__"):
        return f"<{value.__qualname__}>"
    known = dataclasses.is_dataclass(value) or hasattr(value, "group")
    return f"<{type(value).__qualname__}{f' {written(parameters_of(value))}' if known else ''}>"
