"""The choice of how each AP shares its fronthaul among the UEs."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cfenv.channels.network import POWER_ROUNDING, Network
from cfenv.formulas.actions import decode_shares
from cfenv.formulas.quantisation import usual_shares
from cfenv.receivers.choice import Choice
from cfenv.support.arrays import Array, Tensor
from cfenv.support.registry import register
from cfenv.support.validation import finite_array

if TYPE_CHECKING:
    from cfenv.receivers.decoder import Decoder
    from cfenv.receivers.rules import Rules

MAX_FRONTHAUL_BITS = 1e9


@register
class Bits(Choice):
    """The bits that AP m spends on UE k, (M, K), within its `fronthaul_bits`."""

    name, key, place, owner, is_smooth = "bits", "bits", 60, "link", True
    has_usual_numbers = True

    def check(self, task: "Rules") -> None:
        if task.fronthaul_bits is None:
            raise ValueError("decisions has 'bits', but there is no limit: set fronthaul_bits")
        if task.receiver.sees_a_block:
            raise ValueError(
                f"decisions has 'bits', but under the {task.receiver} receiver an AP spends all "
                "its bits on its antennas' data: leave 'bits' out"
            )

    def decode(self, task: "Rules", network: Network, numbers: Tensor) -> Tensor:
        usual = usual_shares(network.gains, network.serving)
        return task.fronthaul_bits * decode_shares(numbers.mT, usual)

    def encode(self, task: "Rules", network: Network, value: Array) -> Array:
        budget = checked_budget(task.fronthaul_bits)
        shares = checked_bits(value, network, budget) / budget
        moves = np.sqrt(shares) - np.sqrt(usual_shares(network.gains, network.serving))
        return np.where(shares > 0, moves, -1)

    def checked(self, task: "Rules", network: Network, value: ArrayLike) -> Array:
        return finite_array(self.key, value, network.shape[:2], float).copy()

    def finish(self, decoder: "Decoder", value: Array) -> "Decoder":
        budget, usual = decoder.fronthaul
        if usual is None or budget is None:
            raise ValueError(
                "bits were given, but there are none to share: set fronthaul_bits, under LSFD"
            )
        return decoder.within(budget, _within(value, budget))


def checked_budget(fronthaul_bits: object) -> float:
    """What an AP may forward for each symbol."""
    budget = fronthaul_bits
    if not isinstance(budget, float):
        budget = float(finite_array("fronthaul_bits", budget, (), float))
    if isinstance(fronthaul_bits, bool) or not 0 < budget <= MAX_FRONTHAUL_BITS:
        raise ValueError(
            f"fronthaul_bits is {fronthaul_bits!r}: give a positive number up to "
            f"{MAX_FRONTHAUL_BITS:g}, or None for no limit"
        )
    return float(budget)


def checked_bits(bits: ArrayLike, network: Network, budget: float) -> Array:
    """The bits of each link, (M, K), or a ValueError if an AP is past its `budget`."""
    return _within(finite_array("bits", bits, network.shape[:2], float).copy(), budget)


def _within(shared: Array, budget: float) -> Array:
    if shared.min() < 0:
        raise ValueError(f"bits holds {shared.min():g}: give numbers of at least 0")
    if (spent := shared.sum(1)).max() > budget * (1 + POWER_ROUNDING):
        raise ValueError(
            f"bits[{spent.argmax()}] sums to {spent.max():.6g}, past fronthaul_bits {budget:g}: "
            "scale it down"
        )
    return shared
