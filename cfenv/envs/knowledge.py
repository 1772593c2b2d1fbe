"""The interface of knowledge: what a policy is shown of the true network."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from cfenv.parts import Part, fall_back, register
from cfenv.radio.network import Network


class Knowledge(Part, ABC):
    """What a policy is shown of the true network. Only `show` is required.

    Every entry of the observation that describes the network, the simple forms and the traffic's
    priority action use what is shown. The reward and the benchmark's reference use the truth.

    Attributes:
        is_exact: whether the policy is shown the truth itself.
    """

    group = "knowledge"
    is_exact: bool = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        fall_back(cls, ["show"], {"is_exact": False})

    @abstractmethod
    def show(self, network: Network, rng: np.random.Generator) -> Network:
        """The network that the policy believes in, with the same sizes, pilots and power limits.

        It is called for each new network. Take every random number from `rng`.
        """


@register
class Exact(Knowledge):
    """The policy knows the network's statistics."""

    name, is_exact = "exact", True

    def show(self, network: Network, rng: np.random.Generator) -> Network:
        return network
