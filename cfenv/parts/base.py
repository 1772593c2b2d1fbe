"""What all parts have in common, and the rule by which a subclass keeps or loses a claim."""

import inspect
from collections.abc import Collection, Mapping
from typing import ClassVar

from cfenv.support import plugins

NOUNS = {
    "objectives": "objective",
    "receivers": "receiver",
    "channels": "channel model",
    "choices": "choice",
    "dynamics": "dynamics",
    "knowledge": "knowledge",
}
_LABELS = {"name", "version", "label", "unit", "claims"}


class Part:
    """What objectives, receivers, channel models, choices, dynamics and knowledge have in common.

    A part is a value: it serves many environments and threads at once, so it must keep no state.
    Its parameters are the arguments of its class, which is best a frozen dataclass. A task holds
    its own copy, and the parameters reach fingerprints, TOML files and workers.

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
    version: int = 1

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if not is_ours(cls):
            inherited = {claim: _claimant(cls, claim) for claim in cls.claims}
            lost = {claim: owner for claim, owner in inherited.items() if owner is not cls}
            for claim, owner in lost.items():
                if vars(owner)[claim] is not inspect.getattr_static(cls, claim):
                    setattr(cls, claim, vars(owner)[claim])
            type.__setattr__(cls, "_not_stated", frozenset(lost))

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of this package's own."""
        return is_ours(type(self))

    def __repr__(self) -> str:
        return f"<{NOUNS[self.group]} {self.name!r}>"


def is_ours(kind: type) -> bool:
    """Whether a class is one of this package's own."""
    return kind.__module__.startswith("cfenv.")


def check_own_attributes(part: Part) -> None:
    """Refuse an instance that changes the maths behind a claim which its class has inherited."""
    kind, own = type(part), getattr(part, "__dict__", {}).keys()
    for claim in kind.claims.keys() - own:
        for name in own - _stated(kind):
            if _claimant(kind, claim, {name}) is not _claimant(kind, claim):
                raise ValueError(
                    f"{name} is set on an instance of {kind.__name__}, whose {claim} would ignore "
                    "it: set it in the body of a subclass, or make it a field of a dataclass"
                )


def _stated(kind: type) -> set[str]:
    """The members that a class's own body has."""
    return {*vars(kind), *inspect.get_annotations(kind)} - vars(kind).get("_not_stated", set())


def _claimant(kind: type[Part], claim: str, overridden: Collection[str] = ()) -> type:
    """The nearest class whose `claim` still holds for `kind`. The last one's always does."""
    interface = {name for base in filter(is_ours, kind.__mro__) for name in _stated(base)}
    flags = {name for name in kind.claims if not callable(getattr(kind, name))}
    maths = {name for name in interface - flags - _LABELS if not name.startswith("_")}
    owners = [base for base in kind.__mro__ if claim in _stated(base) & vars(base).keys()]
    changed, root = set(overridden), owners[-1]
    for base in kind.__mro__:
        spared = vars(base).get("claims", vars(root).get("claims", {})).get(claim, ())
        is_stated = base is kind and not is_ours(kind)
        if base in owners and (is_stated or not (changed & maths).difference(spared)):
            return base
        changed |= _stated(base)
    return root
