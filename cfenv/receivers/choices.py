"""Several choices together: their order, and the network under them."""

from collections.abc import Iterable, Mapping
from operator import attrgetter
from typing import TYPE_CHECKING

from cfenv.channels.network import Network
from cfenv.receivers import assignment, bits, pilot_matrices  # noqa: F401 (They register.)
from cfenv.receivers.choice import Choice, Limit
from cfenv.receivers.precoders import PILOT_PRECODERS
from cfenv.support.arrays import Tensor
from cfenv.support.registry import find

if TYPE_CHECKING:
    from cfenv.receivers.rules import Rules


def choice_named(task: "Rules | None", key: str) -> Choice:
    """The task's choice with this key, or else the registered one of that name."""
    for choice in (PILOT_PRECODERS, *(task.choices if task else ())):
        if choice.key == key:
            return choice
    return find(Choice, key)


def applied(
    task: "Rules | None", network: Network, values: Mapping[str, Tensor], limit: Limit | None = None
) -> Network:
    """The network under the choices with these `values`, by key. Its `choices` are as played."""
    played = dict(network.choices)
    for choice in in_order(task, values):
        value = values[choice.key]
        played[choice.key] = value if limit is None else choice.limited(limit, network, value)
        network = choice.apply(network, played[choice.key])
    return network.changed(choices=played)


def in_order(task: "Rules | None", values: Iterable[str]) -> list[Choice]:
    """The choices with the keys in `values`, as they are applied."""
    named = [choice_named(task, key) for key in values]
    return named if len(named) < 2 else sorted(named, key=attrgetter("place", "key"))
