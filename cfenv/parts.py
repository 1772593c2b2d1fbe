"""The parts that a task is put together from, and the registry that finds them by name."""

import importlib
from collections.abc import Iterable
from typing import Any, ClassVar, TypeVar

from pydantic import BeforeValidator

from cfenv import plugins
from cfenv.validation import unknown

Registered = TypeVar("Registered")

_NOUNS = {
    "objectives": "objective",
    "receivers": "receiver",
    "channels": "channel model",
    "dynamics": "dynamics",
}
_registry: dict[tuple[str, str], "Part"] = {}
# Those that came with a task from another process, and give way to its next version.
_adopted: set[tuple[str, str]] = set()


class Part:
    """What objectives, receivers, channel models and dynamics have in common.

    One instance serves every environment and thread, so it must keep no state of its own.

    Attributes:
        name: what tasks call it.
        version: raise it when the part's numbers change, so that old and new results are never
            ranked together.
    """

    group: ClassVar[plugins.Group]
    name: str = ""
    version: int = 1

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of this package's own."""
        return type(self).__module__.startswith("cfenv.")

    def __repr__(self) -> str:
        return f"<{_NOUNS[self.group]} {self.name!r}>"


def register(part: Registered) -> Registered:
    """Make a part available under its `name`. This also works as a class decorator.

    Running the same definition again replaces it, as happens in a notebook. A package can declare
    an entry point instead, in the group `cfenv.objectives`, `cfenv.receivers`, `cfenv.channels`
    or `cfenv.dynamics`.

    Args:
        part: a subclass of `Objective`, `Receiver`, `ChannelModel` or `Dynamics`, or an instance.

    Returns:
        `part` itself.
    """
    instance = _instance(part)
    if not isinstance(instance.name, str) or not instance.name or ":" in instance.name:
        raise ValueError(
            f"{type(instance).__name__}.name is {instance.name!r}: give it one, without a colon"
        )
    key = instance.group, instance.name
    old = instance if key in _adopted else _registry.get(key, instance)
    if old is not instance and (old.is_built_in or type(old).__name__ != type(instance).__name__):
        raise ValueError(
            f"the {_NOUNS[instance.group]} name {instance.name!r} belongs to "
            f"{type(old).__name__}: give {type(instance).__name__} another"
        )
    _registry[key] = instance
    _adopted.discard(key)
    return part


def find(group: plugins.Group, name: Any) -> Any:
    """The part with this name. `name` may also be "module:Class", or the part itself."""
    if isinstance(name, str) and (group, name) in _registry:
        return _registry[group, name]
    if isinstance(name, str):
        if name in plugins.registered(group):
            part = _instance(plugins.load(group, name), group)
            part.name = name
        elif ":" in name:
            part = _instance(_imported(name), group)
        else:
            raise unknown(_NOUNS[group], name, names(group))
        _registry[group, name] = register(part)
        return part
    return register(_instance(name, group))


def names(group: plugins.Group) -> list[str]:
    """The names of all parts of one kind, registered or installed."""
    here = [name for kind, name in _registry if kind == group and ":" not in name]
    return list(dict.fromkeys([*here, *plugins.registered(group)]))


def named(group: plugins.Group) -> BeforeValidator:
    """The check of a settings field that holds a part's name, and also accepts the part."""

    def name_of(value: Any) -> str:
        part = find(group, value)
        return value if isinstance(value, str) else part.name

    return BeforeValidator(name_of)


def adopt(named_parts: Iterable[tuple[str, Part]]) -> None:
    """Take in parts from another process, unless this one has defined its own by their names."""
    for name, part in named_parts:
        for key in {(part.group, name), (part.group, part.name)}:
            if key not in _registry or key in _adopted:
                _registry[key] = part
                _adopted.add(key)


def _instance(part: Any, group: plugins.Group | None = None) -> Part:
    kind = part if isinstance(part, type) else type(part)
    if not issubclass(kind, Part) or group not in (None, kind.group):
        wanted = "part" if group is None else _NOUNS[group]
        raise ValueError(
            f"{part!r} is not a valid {wanted}: give a name, or a subclass (see docs/extending.md)"
        )
    try:
        return part() if isinstance(part, type) else part
    except TypeError as error:
        raise ValueError(f"{kind.__name__} cannot be made ({error}): complete it") from None


def _imported(name: str) -> Any:
    module, _, attribute = name.partition(":")
    plugins.search_working_directory()
    try:
        return getattr(importlib.import_module(module.removesuffix(".py")), attribute)
    except Exception as error:
        raise ValueError(
            f"{name!r} cannot be imported ({type(error).__name__}: {error}): "
            "run from the module's folder, or fix the module"
        ) from error
