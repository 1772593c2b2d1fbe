"""The choice of each AP's power for each UE."""

from typing import TYPE_CHECKING, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from cfenv.channels.fields import Shape
from cfenv.channels.network import POWER_ROUNDING, Network
from cfenv.formulas.algebra import library
from cfenv.receivers.precoders import Precoders
from cfenv.receivers.rules import Rules
from cfenv.support.arrays import Array, Tensor
from cfenv.support.registry import register
from cfenv.support.validation import finite_array

if TYPE_CHECKING:
    from cfenv.downlink.task import DownlinkTask

AP_POWER, RANKS = 0.2, 4


def served(network: Network) -> Array:
    """Whether each AP serves each UE, (M, K)."""
    return np.ones(network.shape[:2], bool) if network.serving is None else network.serving


def equal_shares(serving: Tensor) -> Tensor:
    """Each AP's equal shares, (..., M, K), for the links at which `serving` is 1."""
    return serving / serving.sum(-1)[..., None].clip(min=1)


def within_limits(shares: Tensor) -> Tensor:
    """Shares of the APs' power, (..., M, K), scaled down wherever an AP's are over 1 in all."""
    return shares / shares.sum(-1)[..., None].clip(min=1)


@register
class Powers(Precoders):
    """Each AP's power for each UE, (M, K), in watts.

    A link's number is added to the square root of its equal share. An AP that is asked for more
    than its limit scales all its shares down.
    """

    name, key, dtype, has_usual_numbers = "powers", "powers", float, False
    owner: Literal["ap", "link"] = "link"
    reads: tuple[str, ...] = ("serving",)

    def shape(self, task: Rules) -> tuple[int, ...]:
        return ()

    def value_shape(self, sizes: Shape) -> tuple[int, ...]:
        return sizes[:2]

    def decode(self, task: Rules, network: Network, numbers: Tensor) -> Tensor:
        if network.serving is None:
            amplitudes = numbers + task.num_ues**-0.5
        else:
            serving = library(numbers).ones_like(numbers) * network.serving
            amplitudes = serving * numbers + equal_shares(serving) ** 0.5
        return _limit(task) * within_limits(amplitudes.clip(min=0) ** 2)

    def encode(self, task: Rules, network: Network, value: Array) -> Array:
        serving = np.ones_like(value) if task.clusters == "all" else served(network)
        return np.sqrt(value / _limit(task)) - np.sqrt(equal_shares(serving))

    def checked(self, task: Rules, network: Network, value: ArrayLike) -> Array:
        powers, limit = finite_array(self.key, value, task.shape[:2], float), _limit(task)
        allowed = task.clusters == "all" or served(network)
        for ap, ue in np.argwhere((powers < 0) | ((powers > 0) > allowed)):
            remedy = "give at least 0" if powers[ap, ue] < 0 else "that AP does not serve that UE"
            raise ValueError(f"powers is {powers[ap, ue]:g} at [{ap}, {ue}]: {remedy}")
        for ap in np.flatnonzero(powers.sum(1) > limit * (1 + POWER_ROUNDING)):
            raise ValueError(
                f"powers of AP {ap} sum to {powers[ap].sum():g} W: scale them to ap_power, "
                f"{limit:g} W"
            )
        return powers

    def ue_powers(self, value: Array) -> Array:
        return value.sum(-2)

    def streams(self, value: Array, max_power: Array) -> Array:
        return 1 * (self.ue_powers(value) > 0)


class RankedPowers(Powers):
    """Each AP has numbers for the three strongest UEs that it serves, and one for all the rest."""

    owner, reads = "ap", ()

    def shape(self, task: Rules) -> tuple[int, ...]:
        return (RANKS,)

    def decode(self, task: Rules, network: Network, numbers: Tensor) -> Tensor:
        gains = network.gains if network.serving is None else network.gains * network.serving
        ranks = (gains[:, None] > gains[..., None]).sum(-1).clip(max=RANKS - 1)
        return super().decode(task, network, numbers[np.arange(len(ranks))[:, None], ranks])


def _limit(task: Rules) -> float:
    return cast("DownlinkTask", task).ap_power


POWERS = Powers()
