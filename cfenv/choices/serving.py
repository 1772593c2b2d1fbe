"""The choice of the APs that decode each UE."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cfenv.choices.base import OWN_LEAD, Choice
from cfenv.parts import register
from cfenv.radio.network import Network, checked_choice
from cfenv.support.arrays import Array

if TYPE_CHECKING:
    from cfenv.episodes.task import Task


@register
class Serving(Choice):
    """A mask, (M, K), that is true where AP m takes part in decoding UE k."""

    name, key, place, owner, needs = "serving", "serving", 10, "link", ("clusters",)
    overwrites = "serving"

    def decode(self, task: "Task", network: Network, numbers: Array) -> Array:
        own = True if network.serving is None else network.serving
        return numbers + np.where(own, OWN_LEAD, -OWN_LEAD) > 0

    def encode(self, task: "Task", network: Network, value: Array) -> Array:
        return 2.0 * value - 1

    def checked(self, task: "Task", network: Network, value: ArrayLike) -> Array:
        return checked_choice(self.key, value, network.shape, 0)

    def apply(self, network: Network, value: Array) -> Network:
        return network.changed(serving=value)
