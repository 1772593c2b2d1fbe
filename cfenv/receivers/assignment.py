"""The discrete choices: each UE's pilot, and the APs that decode it."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cfenv.channels.limits import check_size
from cfenv.channels.network import Network, checked_choice, groups_of
from cfenv.receivers.choice import OWN_LEAD, Choice
from cfenv.support.arrays import Array
from cfenv.support.registry import register
from cfenv.support.validation import finite_array

if TYPE_CHECKING:
    from cfenv.receivers.rules import Rules


@register
class Pilots(Choice):
    """Each UE's pilot, (K,), counted from 0. The action scores each pilot, and the highest wins."""

    name, key, place, excludes = "pilots", "pilots", 20, ("pilot_matrices",)

    def shape(self, task: "Rules") -> tuple[int, ...]:
        return (task.pilot_count,)

    def decode(self, task: "Rules", network: Network, numbers: Array) -> Array:
        is_own = network.groups[..., None] == np.arange(numbers.shape[-1])
        return (numbers + OWN_LEAD * is_own).argmax(-1)

    def encode(self, task: "Rules", network: Network, value: Array) -> Array:
        return 2 * np.eye(task.pilot_count)[value] - 1

    def checked(self, task: "Rules | None", network: Network, value: ArrayLike) -> Array:
        count = task.pilot_count if task and task.chooses(self.key) else network.num_pilots
        return checked_choice(self.key, value, network.shape, count)

    def apply(self, network: Network, value: Array) -> Network:
        check_size(*network.shape, int(np.bincount(value).max()))
        return network.changed(pilots=value, groups=groups_of(value, network.num_pilots))

    def admit(self, task: "Rules", network: Network) -> Network:
        return with_all_pilots(task, network)


def assignments(pilots: ArrayLike, network: Network) -> Array:
    """Many assignments of the network's pilots, (A, K), or a ValueError."""
    given, count = finite_array("pilots", pilots, None, float), network.num_pilots
    if given.shape[1:] != (network.num_ues,):
        raise ValueError(f"pilots has shape {given.shape}: give shape (A, {network.num_ues})")
    whole = given.clip(0, count - 1).astype(np.int64)
    if (wrong := whole != given).any():
        raise ValueError(f"pilots holds {given[wrong][0]:g}: give numbers from 0 to {count - 1}")
    sizes = np.bincount((whole + count * np.arange(len(whole))[:, None]).ravel())
    check_size(*network.shape, int(sizes.max(initial=1)))
    return whole


def with_all_pilots(task: "Rules", network: Network) -> Network:
    """The network with the task's number of pilots, on which the action's size depends."""
    if network.num_pilots == task.pilot_count:
        return network
    return network.with_choices(pilots=network.groups, num_pilots=task.pilot_count)


@register
class Serving(Choice):
    """A mask, (M, K), that is true where AP m takes part in decoding UE k."""

    name, key, place, owner, needs = "serving", "serving", 10, "link", ("clusters",)

    def decode(self, task: "Rules", network: Network, numbers: Array) -> Array:
        own = True if network.serving is None else network.serving
        return numbers + np.where(own, OWN_LEAD, -OWN_LEAD) > 0

    def encode(self, task: "Rules", network: Network, value: Array) -> Array:
        return 2.0 * value - 1

    def checked(self, task: "Rules", network: Network, value: ArrayLike) -> Array:
        return checked_choice(self.key, value, network.shape, 0)

    def apply(self, network: Network, value: Array) -> Network:
        return network.changed(serving=value)
