"""Finding a part by its name. A task does that once, when it is made, and then holds the part."""

import inspect
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import GetPydanticSchema
from pydantic_core import core_schema

from cfenv.support import plugins
from cfenv.support.parts import (
    NOUNS,
    Part,
    check_own_attributes,
    is_ours,
    own_copy,
    parameter_names,
    parameters_of,
    stored,
    written,
)
from cfenv.support.validation import unknown

Registered = TypeVar("Registered")
Kind = TypeVar("Kind", bound=Part)

# A class stands here only if it cannot be made without arguments.
_registry: dict[tuple[str, str], Part | type[Part]] = {}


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
    entry = _entry(part, Part)
    old, new = _class_of(_registry.get(_key(entry), entry)), _class_of(entry)
    if old is not new and (is_ours(old) or old.__name__ != new.__name__):
        raise ValueError(
            f"the {NOUNS[entry.group]} name {entry.name!r} belongs to {old.__name__}: give "
            f"{new.__name__} another"
        )
    _registry[_key(entry)] = entry
    return part


def register_module(name: str) -> None:
    """Import a module of the user's, and register the parts that it defines."""
    module = plugins.import_module(name)
    for kind in list(vars(module).values()):
        is_own = isinstance(kind, type) and kind.__module__ == module.__name__
        if is_own and issubclass(kind, Part) and kind.name:
            register(kind)


def find(kind: type[Kind], given: object) -> Kind:
    """A part of a `kind`: from itself, its class, its name, "module:Class", or a table."""
    if isinstance(given, str):
        return _named(kind, given, {})
    if isinstance(given, Mapping):
        table = dict(given)
        if not isinstance(name := table.pop("name", None), str):
            raise ValueError(
                f"the {NOUNS[kind.group]}'s name is {name!r}: add one beside its parameters"
            )
        return _named(kind, name, table)
    if isinstance(given, kind) and given.is_built_in:
        return given
    part = _made(_entry(given, kind))
    # The task's file must open again, but an instance must not change what its name means.
    if isinstance(given, type) or _key(part) not in _registry:
        register(given)
    elif _class_of(_registry[_key(part)]).__name__ != type(part).__name__:
        register(given)  # This says that the name is taken.
    return part


def names(group: plugins.Group) -> list[str]:
    """The names of all parts of one kind, registered or installed."""
    here = [name for kind, name in _registry if kind == group and ":" not in name]
    return list(dict.fromkeys([*here, *plugins.registered(group)]))


def held(kind: type[Part]) -> GetPydanticSchema:
    """The annotation of a field that holds a part of a `kind`, and takes all that `find` takes."""
    schema = core_schema.no_info_plain_validator_function(
        lambda given: find(kind, given),
        serialization=core_schema.plain_serializer_function_ser_schema(stored),
    )
    return GetPydanticSchema(lambda *_: schema, lambda *_: {"type": "string"})


def _class_of(entry: object) -> type[Any]:
    return entry if isinstance(entry, type) else type(entry)


def _key(entry: Part | type[Part]) -> tuple[str, str]:
    if not isinstance(entry.name, str) or not entry.name or ":" in entry.name:
        raise ValueError(
            f"{_class_of(entry).__name__}.name is {entry.name!r}: give it one, without a colon"
        )
    return entry.group, entry.name


def _entry(given: Any, kind: type[Part]) -> Part | type[Part]:
    """What the registry keeps of a class or an instance."""
    if not issubclass(_class_of(given), kind):
        raise ValueError(
            f"{given!r} is not a valid {'part' if kind is Part else NOUNS[kind.group]}: give a "
            "name, or a subclass (see docs/extending.md)"
        )
    if isinstance(given, Part):
        check_own_attributes(given)
        return own_copy(given)
    try:
        inspect.signature(given).bind()
    except TypeError:
        return given
    return _made(given)


def _made(entry: Part | type[Part], **parameters: object) -> Any:
    if isinstance(entry, Part):
        return entry
    try:
        return entry(**parameters)
    except TypeError as error:
        raise ValueError(
            f"{entry.__name__} cannot be made ({error}): complete it, or give its parameters"
        ) from None


def _named(kind: type[Part], name: str, table: dict[str, object]) -> Any:
    """The part of this name, with the parameters in `table`."""
    if (kind.group, name) not in _registry:
        _registry[kind.group, name] = _loaded(kind, name)
    entry = _registry[kind.group, name]
    known = parameters_of(entry) if table and isinstance(entry, Part) else {}
    # A parameter that a file cannot hold is written as a text, and only the registered part has it.
    given = {k: v for k, v in table.items() if k not in known or written(known[k]) != v}
    for key, value in given.items():
        if key not in parameter_names(_class_of(entry)):
            raise unknown(f"parameter of {name}:", key, parameter_names(_class_of(entry)))
        if isinstance(value, str) and value.startswith("<"):
            raise ValueError(
                f"{key} is {value}, which no file holds: register the part that has it"
            )
        given[key] = tuple(value) if isinstance(value, list) else value
    part = _made(_class_of(entry), **known | given) if given else _made(entry)
    if ":" in name:
        return own_copy(part, imported_as=name)
    return part if part.name == name else own_copy(part, name=name)


def _loaded(kind: type[Part], name: str) -> Part | type[Part]:
    """The entry of an entry point, or of "module:Class"."""
    if name in plugins.registered(kind.group):
        return _entry(plugins.load(kind.group, name), kind)
    if ":" not in name:
        raise unknown(NOUNS[kind.group], name, names(kind.group))
    module, _, attribute = name.partition(":")
    found = getattr(plugins.import_module(module), attribute, None)
    if found is None:
        raise ValueError(f"{name!r} cannot be imported: {module} has no {attribute!r}")
    return register(_entry(found, kind))
