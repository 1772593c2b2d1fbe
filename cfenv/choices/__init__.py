"""Choices: what an action sets. Each is one file."""

from collections.abc import Iterable, Mapping
from operator import attrgetter
from typing import TYPE_CHECKING, Self

from cfenv import parts
from cfenv.choices import bits, pilot_matrices, pilots, serving  # noqa: F401
from cfenv.choices.base import Choice as Choice
from cfenv.choices.base import Limit as Limit
from cfenv.choices.precoders import PilotPrecoders
from cfenv.choices.precoders import Precoders as Precoders
from cfenv.radio.network import Network
from cfenv.support.arrays import Tensor

if TYPE_CHECKING:
    from cfenv.episodes.task import Task


PRECODERS: Precoders = parts.find("choices", Precoders.name)
PILOT_PRECODERS = PilotPrecoders()


class Decisions(tuple[str, ...]):
    """A task's `decisions`: the names of its choices in the action's order, with those at hand."""

    precoders: Precoders | None
    others: tuple[Choice, ...]

    def __new__(cls, given: Iterable[object]) -> Self:
        held = dict.fromkeys(parts.hold("choices", each) for each in given)
        names = sorted(held, key=lambda name: (name.part.place, name.part.key))
        keys, made = [name.part.key for name in names], super().__new__(cls, names)
        if not keys or len(set(keys)) < len(keys):
            raise ValueError(f"it sets {keys}: give at least one choice, and each only once")
        made.precoders = names[0].part if isinstance(names[0].part, Precoders) else None
        made.others = tuple(name.part for name in names if name.part is not made.precoders)
        return made

    @staticmethod
    def of(names: tuple[str, ...]) -> "Decisions":
        """A task's field as this class."""
        return names if type(names) is Decisions else Decisions(names)

    def __reduce__(self) -> tuple[object, ...]:
        return Decisions, (tuple(self),)


def choice_named(task: "Task | None", key: str) -> Choice:
    """The task's choice with this key, or else the registered one of that name."""
    for choice in (PILOT_PRECODERS, *(task.choices if task else ())):
        if choice.key == key:
            return choice
    return parts.find("choices", key)


def applied(
    task: "Task | None", network: Network, values: Mapping[str, Tensor], limit: Limit | None = None
) -> Network:
    """The network under the choices with these `values`, by key. Its `choices` are as played."""
    played = dict(network.choices)
    for choice in in_order(task, values):
        value = values[choice.key]
        played[choice.key] = value if limit is None else choice.limited(limit, network, value)
        network = choice.apply(network, played[choice.key])
    return network.changed(choices=played)


def in_order(task: "Task | None", values: Mapping[str, Tensor]) -> list[Choice]:
    """The choices that `values` has, as they are applied."""
    named = [choice_named(task, key) for key in values]
    return named if len(named) < 2 else sorted(named, key=attrgetter("place", "key"))
