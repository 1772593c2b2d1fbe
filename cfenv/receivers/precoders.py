"""The choice of the precoders, for the data and for the pilots."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cfenv.channels.fields import Shape
from cfenv.channels.network import POWER_ROUNDING, Network, feasible_precoders
from cfenv.formulas.actions import PILOT_REACH, decode_data, decode_pilots, uniform_shape
from cfenv.formulas.algebra import squared_norm
from cfenv.kernels.forms import form_of
from cfenv.receivers.choice import Choice, Limit
from cfenv.support.arrays import Array, Tensor
from cfenv.support.registry import register
from cfenv.support.validation import finite_array

if TYPE_CHECKING:
    from cfenv.receivers.rules import Rules

# A direction counts as a stream if it gets this share of the UE's power.
STREAM_SHARE = 0.01


def count_streams(precoders: Array, max_power: Array) -> Array:
    """How many directions each UE, (K, N, N), really transmits in."""
    return (np.linalg.svdvals(precoders) ** 2 > STREAM_SHARE * max_power[:, None]).sum(-1)


@register
class Precoders(Choice):
    """Each UE's precoder, complex (K, N, N), within its power limit.

    To add a constraint, override `limit`, and give the subclass in place of "precoders". It then
    holds for the pilots too, and in the environment, in `Problem`, in the solvers and in torch.
    """

    name, key, place, is_smooth = "precoders", "precoders", 0, True
    has_usual_numbers = True
    dtype: type = complex

    def shape(self, task: "Rules") -> tuple[int, ...]:
        return task.ue_antennas, task.ue_antennas

    def value_shape(self, sizes: Shape) -> tuple[int, ...]:
        """The shape of the value on a network of these `sizes`, which are M, K, L, N."""
        return sizes[1], sizes[3], sizes[3]

    def ue_powers(self, value: Array) -> Array:
        """The watts, (..., K), that carry each UE's data."""
        return squared_norm(value)

    def streams(self, value: Array, max_power: Array) -> Array:
        """In how many streams, (..., K)."""
        return count_streams(value, max_power)

    def decode(self, task: "Rules", network: Network, numbers: Tensor) -> Tensor:
        return decode_data(numbers, network.max_power)

    def encode(self, task: "Rules", network: Network, value: Array) -> Array:
        numbers, fullest = form_of("actions", task.backend).encode_data(value, network.max_power)
        if fullest > 1 + POWER_ROUNDING:  # This check names the UE.
            feasible_precoders(self.key, value, network.max_power, task.ue_antennas)
        return numbers

    def checked(self, task: "Rules", network: Network, value: ArrayLike) -> Array:
        if not self.has_usual_numbers:
            return super().checked(task, network, value)
        return finite_array(self.key, value, (task.num_ues, *self.shape(task)), complex)

    def limit(self, network: Network, precoders: Tensor) -> Tensor:
        """What is really sent of `precoders`, (K, N, columns), in NumPy or in torch.

        It must leave feasible precoders as they are, and never raise a UE's power.
        """
        return precoders

    def limited(self, limit: Limit, network: Network, value: Tensor) -> Tensor:
        return limit(network, value)

    @property
    def own_limit(self) -> Limit | None:
        """`limit`, if there is one beside the power limit."""
        return None if type(self).limit is Precoders.limit else self.limit


class PilotPrecoders(Choice):
    """The precoders of the pilots, complex (K, N, N), which `joint_pilots` adds to the action."""

    name, place, is_smooth, excludes = "pilot_precoders", 40, True, ("pilot_matrices",)

    def shape(self, task: "Rules") -> tuple[int, ...]:
        return 2, task.ue_antennas, task.ue_antennas

    def decode(self, task: "Rules", network: Network, numbers: Tensor) -> Tensor:
        return decode_pilots(numbers, network.max_power)

    def encode(self, task: "Rules", network: Network, value: Array) -> Array:
        shapes = value / np.sqrt(network.max_power)[:, None, None]
        offset = (shapes - uniform_shape(shapes)) / PILOT_REACH
        return np.stack([offset.real, offset.imag], 1)

    def checked(self, task: "Rules", network: Network, value: ArrayLike) -> Array:
        return feasible_precoders(self.key, value, network.max_power, network.ue_antennas).copy()

    def apply(self, network: Network, value: Tensor) -> Network:
        return network.changed(pilot_precoders=value)

    def limited(self, limit: Limit, network: Network, value: Tensor) -> Tensor:
        return limit(network, value)


PRECODERS, PILOT_PRECODERS = Precoders(), PilotPrecoders()
