"""The choice of each UE's pilot."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cfenv.choices.base import OWN_LEAD, Choice
from cfenv.formulas.algebra import indices
from cfenv.knowledge.entries import ObservationEntry, View
from cfenv.parts import register
from cfenv.radio.limits import check_size
from cfenv.radio.network import Network, checked_choice, groups_of
from cfenv.support.arrays import Array
from cfenv.support.validation import finite_array

if TYPE_CHECKING:
    from cfenv.episodes.task import Task


def _write_pilot_index(view: View) -> Array:
    groups = view.field("groups")
    return groups[..., None] == indices(view.episodes.task.pilot_count, groups)


@register
class Pilots(Choice):
    """Each UE's pilot, (K,), counted from 0. The action scores each pilot, and the highest wins."""

    name, key, place, excludes = "pilots", "pilots", 20, ("pilot_matrices",)
    overwrites = "groups"
    entries = (
        ObservationEntry(
            "pilot_index",
            lambda task: (task.num_ues, task.pilot_count),
            _write_pilot_index,
            (0, 1),
            read=lambda values, _: dict.fromkeys(("pilots", "groups"), values.argmax(-1)),
            lasts=True,
        ),
    )

    def shape(self, task: "Task") -> tuple[int, ...]:
        return (task.pilot_count,)

    def decode(self, task: "Task", network: Network, numbers: Array) -> Array:
        is_own = network.groups[..., None] == np.arange(numbers.shape[-1])
        return (numbers + OWN_LEAD * is_own).argmax(-1)

    def encode(self, task: "Task", network: Network, value: Array) -> Array:
        return 2 * np.eye(task.pilot_count)[value] - 1

    def checked(self, task: "Task | None", network: Network, value: ArrayLike) -> Array:
        count = task.pilot_count if task and task.chooses(self.key) else network.num_pilots
        return checked_choice(self.key, value, network.shape, count)

    def apply(self, network: Network, value: Array) -> Network:
        check_size(*network.shape, int(np.bincount(value).max()))
        return network.changed(pilots=value, groups=groups_of(value, network.num_pilots))

    def as_field(self, task: "Task", values: Array) -> Array:
        return groups_of(values, task.pilot_count)

    def admit(self, task: "Task", network: Network) -> Network:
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


def with_all_pilots(task: "Task", network: Network) -> Network:
    """The network with the task's number of pilots, on which the action's size depends."""
    if network.num_pilots == task.pilot_count:
        return network
    if task.networks is not None:
        raise ValueError(
            f"a network has {network.num_pilots} pilots, and the first in {task.networks} "
            f"has {task.pilot_count}: to choose pilots, give networks with the same number"
        )
    return network.with_choices(pilots=network.groups, num_pilots=task.pilot_count)
