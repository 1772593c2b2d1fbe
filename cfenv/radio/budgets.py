"""The limits on an AP's fronthaul bits and on a UE's pilot matrix."""

import numpy as np
from numpy.typing import ArrayLike

from cfenv.formulas.algebra import squared_norm
from cfenv.radio.limits import check_pilot_matrices
from cfenv.radio.network import POWER_ROUNDING, Network
from cfenv.support.arrays import Array
from cfenv.support.validation import finite_array

MAX_FRONTHAUL_BITS = 1e9


def checked_budget(fronthaul_bits: object) -> float:
    """What an AP may forward for each symbol."""
    budget = float(finite_array("fronthaul_bits", fronthaul_bits, (), float))
    if isinstance(fronthaul_bits, bool) or not 0 < budget <= MAX_FRONTHAUL_BITS:
        raise ValueError(
            f"fronthaul_bits is {fronthaul_bits!r}: give a positive number up to "
            f"{MAX_FRONTHAUL_BITS:g}, or None for no limit"
        )
    return budget


def checked_bits(bits: ArrayLike, network: Network, budget: float) -> Array:
    """The bits of each link, (M, K), or a ValueError if an AP is past its `budget`."""
    shared = finite_array("bits", bits, network.shape[:2], float).copy()
    if shared.min() < 0:
        raise ValueError(f"bits holds {shared.min():g}: give numbers of at least 0")
    if (spent := shared.sum(1)).max() > budget * (1 + POWER_ROUNDING):
        raise ValueError(
            f"bits[{spent.argmax()}] sums to {spent.max():.6g}, past fronthaul_bits {budget:g}: "
            "scale it down"
        )
    return shared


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
    places = np.eye(network.num_pilots)[network.groups] * network.pilot_length**0.5
    return (places[:, None, :, None] * sent[:, :, None]).reshape(*sent.shape[:2], -1)
