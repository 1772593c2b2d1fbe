"""The registry that finds parts by name, and the names that carry their parts."""

import contextlib
import inspect
import pickle
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Self, TypeVar

from pydantic import GetPydanticSchema
from pydantic_core import core_schema

from cfenv.parts.base import NOUNS, Part, check_own_attributes, is_ours
from cfenv.parts.values import detached, parameter_names, parameters_of, written
from cfenv.support import plugins
from cfenv.support.validation import unknown

Registered = TypeVar("Registered")
# A class stands here only if it cannot be made without arguments.
_registry: dict[tuple[str, str], Part | type[Part]] = {}
# Those that came with a task from another process, and give way to its next version.
_adopted: set[tuple[str, str]] = set()


class PartName(str):
    """What a task's field holds for a part: its name, which carries the part itself."""

    part: Any

    def __new__(cls, name: str, part: Part) -> Self:
        held = super().__new__(cls, name)
        held.part = part
        return held

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """The part's parameters, as files hold them."""
        return written(parameters_of(self.part))

    @property
    def changed_parameters(self) -> dict[str, Any]:
        """Those that are not their class's defaults, so that a new one changes no fingerprint."""
        usual: dict[str, Any] = {}
        with contextlib.suppress(TypeError):
            usual = written(parameters_of(type(self.part)())) if self.parameters else {}
        return {k: v for k, v in self.parameters.items() if k not in usual or usual[k] != v}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PartName) or self.part is other.part:
            return super().__eq__(other)
        alike = type(self.part) is type(other.part) and self.parameters == other.parameters
        return alike and super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        same = self.__eq__(other)
        return same if same is NotImplemented else not same

    __hash__ = str.__hash__

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        # Another process may never have run the script or the notebook that defined the part.
        import cloudpickle

        return _received, (str(self), cloudpickle.dumps(self.part))


def _received(name: str, pickled: bytes) -> PartName:
    part = pickle.loads(pickled)
    adopt([(name, part)])
    return PartName(name, part)


def register(part: Registered) -> Registered:
    """Make a part available under its `name`. This also works as a class decorator.

    Running the same definition again replaces it, as happens in a notebook. A package can declare
    an entry point instead, in the group `cfenv.objectives`, `cfenv.receivers`, `cfenv.channels`,
    `cfenv.choices`, `cfenv.dynamics` or `cfenv.knowledge`. A task that is already made keeps the
    part that it has.

    Args:
        part: a subclass of `Objective`, `Receiver`, `ChannelModel`, `Choice`, `Dynamics` or
            `Knowledge`, or an instance.

    Returns:
        `part` itself.
    """
    entry = _entry(part)
    key = _key(entry)
    old = _kind(entry if key in _adopted else _registry.get(key, entry))
    if old is not _kind(entry) and (is_ours(old) or old.__name__ != _kind(entry).__name__):
        raise ValueError(
            f"the {NOUNS[entry.group]} name {entry.name!r} belongs to "
            f"{old.__name__}: give {_kind(entry).__name__} another"
        )
    _registry[key] = entry
    _adopted.discard(key)
    return part


def register_module(name: str) -> None:
    """Import a module of the user's, and register the parts that it defines."""
    for kind in list(vars(plugins.import_module(name)).values()):
        is_own = isinstance(kind, type) and kind.__module__ == name.removesuffix(".py")
        if is_own and issubclass(kind, Part) and kind.name:
            register(kind)


def find(group: plugins.Group, name: object) -> Any:
    """The part that `name` stands for. See `hold`."""
    return name.part if type(name) is PartName else hold(group, name).part


def hold(group: plugins.Group, given: object) -> PartName:
    """A part with its name, from either, from "module:Class", or from a table with parameters."""
    if type(given) is PartName and given.part.group == group:
        return given
    if isinstance(given, Mapping):
        return _from_table(group, dict(given))
    if isinstance(given, str):
        return PartName(given, _made(_look_up(group, given)))
    part = _made(_entry(given, group))
    known = _registry.get(_key(part))
    # An instance's parameters must not change what its name means to others.
    if isinstance(given, type) or known is None or _kind(known) is not type(part):
        register(given)
    return PartName(part.name, part)


def stored(name: str) -> Any:
    """A part's name as a file holds it: in a table beside its parameters, if it has any."""
    parameters = name.parameters if isinstance(name, PartName) else {}
    return {"name": str(name), **parameters} if parameters else str(name)


def names(group: plugins.Group) -> list[str]:
    """The names of all parts of one kind, registered or installed."""
    here = [name for kind, name in _registry if kind == group and ":" not in name]
    return list(dict.fromkeys([*here, *plugins.registered(group)]))


def named(group: plugins.Group) -> GetPydanticSchema:
    """The annotation of a settings field that holds a part."""
    schema = core_schema.no_info_plain_validator_function(
        lambda given: hold(group, given),
        serialization=core_schema.plain_serializer_function_ser_schema(stored),
    )
    return GetPydanticSchema(lambda *_: schema, lambda *_: {"type": "string"})


def adopt(named_parts: Iterable[tuple[str, Part]]) -> None:
    """Take in parts from another process, unless this one has defined its own by their names."""
    for name, part in named_parts:
        for key in {(part.group, name), (part.group, part.name)}:
            if key not in _registry or key in _adopted:
                _registry[key] = part
                _adopted.add(key)


def _kind(entry: object) -> type[Any]:
    return entry if isinstance(entry, type) else type(entry)


def _key(entry: Any) -> tuple[str, str]:
    if not isinstance(entry.name, str) or not entry.name or ":" in entry.name:
        raise ValueError(
            f"{_kind(entry).__name__}.name is {entry.name!r}: give it one, without a colon"
        )
    return entry.group, entry.name


def _entry(part: Any, group: plugins.Group | None = None) -> Any:
    """What the registry keeps of a class or an instance."""
    kind = _kind(part)
    if not issubclass(kind, Part) or group not in (None, kind.group):
        wanted = "part" if group is None else NOUNS[group]
        raise ValueError(
            f"{part!r} is not a valid {wanted}: give a name, or a subclass (see docs/extending.md)"
        )
    if part is not kind:
        check_own_attributes(part)
        return detached(part)
    try:
        inspect.signature(kind).bind()
    except TypeError:
        return kind
    return _made(kind)


def _made(entry: Any, **parameters: Any) -> Any:
    try:
        return entry(**parameters) if isinstance(entry, type) else entry
    except TypeError as error:
        raise ValueError(
            f"{entry.__name__} cannot be made ({error}): complete it, or give its parameters"
        ) from None


def _look_up(group: plugins.Group, name: str) -> Any:
    if (group, name) not in _registry:
        if name in plugins.registered(group):
            entry = _entry(plugins.load(group, name), group)
            (setattr if isinstance(entry, type) else object.__setattr__)(entry, "name", name)
        elif ":" in name:
            entry = _entry(_imported(name), group)
        else:
            raise unknown(NOUNS[group], name, names(group))
        _registry[group, name] = register(entry)
    return _registry[group, name]


def _from_table(group: plugins.Group, table: dict[str, Any]) -> PartName:
    if not isinstance(name := table.pop("name", None), str):
        raise ValueError(f"the {NOUNS[group]}'s name is {name!r}: add one beside its parameters")
    entry = _look_up(group, name)
    known = {} if isinstance(entry, type) else parameters_of(entry)
    # A parameter that a file cannot hold is written as a text, and only the registered part has it.
    given = {k: v for k, v in table.items() if k not in known or written(known[k]) != v}
    for key, value in given.items():
        if key not in parameter_names(_kind(entry)):
            raise unknown(f"parameter of {name}:", key, parameter_names(_kind(entry)))
        if isinstance(value, str) and value.startswith("<"):
            raise ValueError(
                f"{key} is {value}, which no file holds: register the part that has it"
            )
        given[key] = tuple(value) if isinstance(value, list) else value
    part = _made(_kind(entry), **known | given) if given else _made(entry)
    object.__setattr__(part, "name", entry.name or part.name)
    return PartName(name, part)


def _imported(name: str) -> Any:
    module, _, attribute = name.partition(":")
    found = getattr(plugins.import_module(module), attribute, None)
    if found is None:
        raise ValueError(f"{name!r} cannot be imported: {module} has no {attribute!r}")
    return found
