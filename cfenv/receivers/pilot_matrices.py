"""The choice of pilots of any shape."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cfenv.channels.limits import check_pilot_matrices
from cfenv.channels.network import POWER_ROUNDING, Network
from cfenv.formulas.actions import PILOT_REACH, decode_matrices
from cfenv.formulas.algebra import indices, squared_norm
from cfenv.receivers.assignment import with_all_pilots
from cfenv.receivers.choice import Choice, Limit
from cfenv.support.arrays import Array, Tensor
from cfenv.support.registry import register
from cfenv.support.validation import finite_array

if TYPE_CHECKING:
    from cfenv.receivers.decoder import Decoder
    from cfenv.receivers.rules import Rules


@register
class PilotMatrices(Choice):
    """What each UE sends as its pilot, complex (K, N, τ_p). Pilots may then overlap in part."""

    name, key, place, is_smooth = "pilot_matrices", "pilot_matrices", 70, True
    needs, has_usual_numbers = ("pilot_matrices",), True

    def shape(self, task: "Rules") -> tuple[int, ...]:
        return (2 * task.ue_antennas**2 * task.pilot_count,)

    def check(self, task: "Rules") -> None:
        check_pilot_matrices(task.shape, task.pilot_count * task.ue_antennas)

    def decode(self, task: "Rules", network: Network, numbers: Tensor) -> Tensor:
        return decode_matrices(numbers, orthogonal_matrices(network), pilot_energy(network))

    def encode(self, task: "Rules", network: Network, value: Array) -> Array:
        moves = value - orthogonal_matrices(network)
        moves /= PILOT_REACH * np.sqrt(pilot_energy(network))[:, None, None]
        return np.stack([moves.real, moves.imag], 1).reshape(len(moves), -1)

    def checked(self, task: "Rules", network: Network, value: ArrayLike) -> Array:
        return checked_matrices(value, network)

    def finish(self, decoder: "Decoder", value: Array) -> "Decoder":
        if decoder.pilot_matrices is value:
            return decoder
        return decoder.receiver.under_pilot_matrices(decoder, value).within(*decoder.fronthaul)

    def limited(self, limit: Limit, network: Network, value: Tensor) -> Tensor:
        # A limit is on the mean over the symbols.
        return limit(network, value / value.shape[-1] ** 0.5) * value.shape[-1] ** 0.5

    def admit(self, task: "Rules", network: Network) -> Network:
        return with_all_pilots(task, network)


def pilot_energy(network: Network) -> Array:
    """The most that each UE's pilot matrix may have as its squared norm: τ_p p, (K,)."""
    return network.pilot_length * network.max_power


def checked_matrices(matrices: ArrayLike, network: Network) -> Array:
    """Pilot matrices, complex (K, N, τ_p), or a ValueError if any is past its energy."""
    shape = network.num_ues, network.ue_antennas, network.pilot_length
    check_pilot_matrices(network.shape, network.pilot_length)
    sent = finite_array("pilot_matrices", matrices, shape, complex).copy()
    if (share := squared_norm(sent) / pilot_energy(network)).max() > 1 + POWER_ROUNDING:
        raise ValueError(
            f"pilot_matrices[{share.argmax()}] has {share.max():.6g} times the energy that is "
            "allowed, which is τ_p · max_power: scale it down"
        )
    return sent


def orthogonal_matrices(network: Network, pilot_precoders: Array | None = None) -> Array:
    """The network's own pilots as matrices, (K, N, τ_p): √τ_p F_p, in its pilot's N symbols."""
    sent = network.pilot_precoders if pilot_precoders is None else pilot_precoders
    taken = network.groups[..., None] == indices(network.num_pilots, network.groups)
    placed = taken[..., None, :, None] * sent[..., None, :] * network.pilot_length**0.5
    return placed.reshape(*sent.shape[:-1], -1)
