"""Choices: what an action sets. Each is one file."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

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


PRECODERS, PILOT_PRECODERS = Precoders(), PilotPrecoders()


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
    return sorted((choice_named(task, key) for key in values), key=lambda c: (c.place, c.key))
