"""What all parts have in common: their parameters, and the claims that a subclass keeps."""

import contextlib
import copy
import dataclasses
import hashlib
import inspect
import os
import pickle
from collections.abc import Collection, Mapping
from functools import cache
from types import MethodType
from typing import Any, ClassVar, Self, cast

import numpy as np
from pydantic import JsonValue

from cfenv.support import plugins

NOUNS = {
    "objectives": "objective",
    "receivers": "receiver",
    "channels": "channel model",
    "choices": "choice",
    "dynamics": "dynamics",
    "knowledge": "knowledge",
}
# The members that say nothing of a part's maths.
_LABELS = {"name", "imported_as", "version", "label", "unit", "claims"}
_LONGEST_LISTED = 64


class Part:
    """What objectives, receivers, channel models, choices, dynamics and knowledge have in common.

    A part is a value: it serves many environments and threads at once, so it must keep no state.
    Its parameters are the arguments of its class, which is best a frozen dataclass. A task holds
    its own copy, and the parameters reach fingerprints, TOML files and workers. Ours are equal to
    their names, so `task.receiver == "lsfd-mr"` holds.

    Attributes:
        name: what tasks call it.
        version: raise it when the part's numbers change, so that old and new results are never
            ranked together.
        claims: the shortcuts and capabilities that hold only for a class's own maths, each with
            the members that a subclass may override and still inherit it. A subclass that
            overrides any other member of the interface must state the claim again to have it.
    """

    group: ClassVar[plugins.Group]
    claims: ClassVar[Mapping[str, Collection[str]]] = {}
    name: str = ""
    # The "module:Class" by which a file has named it, and will name it again.
    imported_as: str = ""
    version: int = 1

    def __new__(cls, *arguments: object, **named: object) -> Self:
        part = super().__new__(cls)
        for claim, fallback in _lost_claims(cast(type, cls)).items():
            vars(part)[claim] = MethodType(fallback, part) if callable(fallback) else fallback
        return part

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of this package's own."""
        return is_ours(type(self))

    def __str__(self) -> str:
        return self.imported_as or self.name

    def __repr__(self) -> str:
        return f"<{NOUNS[self.group]} {self.name!r}>"

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Part):
            return type(self) is type(other) and stored(self) == stored(other)
        return isinstance(other, str) and other in (self.name, str(self))

    def __hash__(self) -> int:
        return hash(self.name)

    def __setattr__(self, name: str, value: object) -> None:
        if self.is_built_in:
            raise AttributeError(f"{self!r} is frozen: set {name} in the body of a subclass")
        super().__setattr__(name, value)

    def __copy__(self) -> Self:
        return _rebuilt(type(self), _attributes(self))

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        # Another process may never have run the script or the notebook that defined the class.
        import cloudpickle

        return _unpickled, (cloudpickle.dumps((type(self), _attributes(self))),)


def is_ours(kind: type) -> bool:
    """Whether a class is one of this package's own."""
    return kind.__module__.startswith("cfenv.")


def own_copy(part: Part, **labels: str) -> Any:
    """A copy with other `labels`, which no later change to the parameters of `part` reaches."""
    attributes = _attributes(part)
    for name, value in attributes.items():
        if isinstance(value, list | dict | np.ndarray) and parameter_names(type(part)):
            attributes[name] = copy.deepcopy(value)
    return _rebuilt(type(part), attributes | labels)


def _attributes(part: Part) -> dict[str, object]:
    """An instance's own attributes, but for the stand-ins of the claims that its class has lost."""
    kind: type = type(part)
    lost = _lost_claims(kind)
    slots = [name for base in kind.__mro__ for name in vars(base).get("__slots__", ())]
    own = vars(part) | {name: getattr(part, name) for name in slots if name[:2] != "__"}
    return {
        name: value
        for name, value in own.items()
        if name not in lost or getattr(value, "__func__", value) is not lost[name]
    }


def _rebuilt(kind: type[Part], attributes: dict[str, object]) -> Any:
    part = Part.__new__(kind)
    for name, value in attributes.items():
        object.__setattr__(part, name, value)
    return part


def _unpickled(pickled: bytes) -> Part:
    return _rebuilt(*pickle.loads(pickled))


def parameter_names(kind: type) -> list[str]:
    """The arguments of a class."""
    if kind.__init__ is object.__init__:  # type: ignore[misc]
        return []
    arguments = inspect.signature(kind).parameters.values()
    return [
        each.name for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def parameters_of(part: object) -> dict[str, object]:
    """The arguments that `part` was made with, from its attributes of the same names.

    If it keeps one under another name, all of its attributes stand in for them.
    """
    found: dict[str, object] = {}
    for name in parameter_names(type(part)):
        attribute = next((each for each in (name, f"_{name}") if hasattr(part, each)), None)
        if attribute is None:
            found = _attributes(part) if isinstance(part, Part) else vars(part)
            break
        found[name] = getattr(part, attribute)
    return {name: value for name, value in found.items() if name not in ("name", "imported_as")}


def changed_parameters(part: Part) -> dict[str, JsonValue]:
    """The parameters that are not their class's defaults, so a new one changes no fingerprint."""
    own, usual = written(parameters_of(part)), dict[str, JsonValue]()
    with contextlib.suppress(TypeError):
        usual = written(parameters_of(type(part)())) if own else {}
    return {name: value for name, value in own.items() if name not in usual or usual[name] != value}


def stored(part: Part) -> JsonValue:
    """A part as a file holds it: its name, in a table beside its parameters if it has any."""
    parameters = written(parameters_of(part))
    return {"name": str(part), **parameters} if parameters else str(part)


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
    known = dataclasses.is_dataclass(value) or isinstance(value, Part)
    return f"<{type(value).__qualname__}{f' {written(parameters_of(value))}' if known else ''}>"


def check_own_attributes(part: Part) -> None:
    """Refuse an instance that changes the maths behind a claim which its class has inherited."""
    kind, own = type(part), _attributes(part).keys()
    for claim in kind.claims.keys() - own:
        for name in own - _stated(kind):
            if _claimant(kind, claim, {name}) is not _claimant(kind, claim):
                raise ValueError(
                    f"{name} is set on an instance of {kind.__name__}, whose {claim} would ignore "
                    "it: set it in the body of a subclass, or make it a field of a dataclass"
                )


@cache
def _lost_claims(kind: Any) -> dict[str, object]:
    """The claims that a class inherits but whose maths it has changed, each with its stand-in."""
    held = {} if is_ours(kind) else {c: vars(_claimant(kind, c))[c] for c in kind.claims}
    return {c: each for c, each in held.items() if each is not inspect.getattr_static(kind, c)}


def _stated(kind: type) -> set[str]:
    """The members that a class's own body has."""
    return {*vars(kind), *inspect.get_annotations(kind)}


def _claimant(kind: type[Part], claim: str, overridden: Collection[str] = ()) -> type:
    """The nearest class whose `claim` still holds for `kind`. The last one's always does."""
    interface = {name for base in filter(is_ours, kind.__mro__) for name in _stated(base)}
    flags = {name for name in kind.claims if not callable(getattr(kind, name))}
    maths = {name for name in interface - flags - _LABELS if not name.startswith("_")}
    owners = [base for base in kind.__mro__ if claim in vars(base)]
    changed, root = set(overridden), owners[-1]
    for base in kind.__mro__:
        spared = vars(base).get("claims", vars(root).get("claims", {})).get(claim, ())
        is_stated = base is kind and not is_ours(kind)
        if base in owners and (is_stated or not (changed & maths).difference(spared)):
            return base
        changed |= _stated(base)
    return root
