"""An observation as a graph of links, with inputs that no rotation of the antennas changes.

Link tensors are (B, K, M, ...): a UE's links lie together, as most sums run over them. Hermitian
matrices are flat and in real form, Re H + Im H, where inner products are plain sums.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from cfenv.formulas.algebra import adjoint, identity, library, squared_norm, to_real
from cfenv.support.arrays import Tensor
from cfenv.tasks.radio_entries import from_decibels

FIXED_FEATURES = 10
ESTIMATE_FEATURES = 3


class LinkGraph(NamedTuple):
    """What the network reads."""

    snr: Tensor  # (B, K, M): at full power without precoding
    # (B, K, M, C, N²): E{Hᴴ H}, the same of the pilot partners and, if centralized, Ĥᴴ Ĥ.
    matrices: Tensor
    features: Tensor  # (B, K, M, F)
    partners: Tensor  # (B, K, K): 1 for the other UEs on a UE's pilot
    ue_features: Tensor  # (B, K, 2)
    ue_matrices: Tensor | None  # (B, K, 2, N²): the centralized receiver's view of each UE


def read_links(observation: Mapping[str, Tensor]) -> LinkGraph:
    """The graph of a batch of full observations. All sizes follow from the entries' lengths."""
    xp, (batch, num_ues) = library(observation["power"]), observation["power"].shape
    gain = observation["gain"].reshape(batch, -1, num_ues).mT
    num_aps = gain.shape[-1]
    antennas = math.isqrt(observation["pilot_precoders"].shape[1] // (2 * num_ues))
    rows = math.isqrt(observation["correlation"].shape[1] // (num_aps * num_ues)) // antennas
    blocks = observation["correlation"].reshape(batch, num_aps, num_ues, *[antennas, rows] * 2)
    transmit = xp.einsum("bmkaici->bkmca", blocks).reshape(*gain.shape, -1)
    receive = xp.einsum("bmkaiaj->bkmij", blocks).reshape(*gain.shape, -1)

    snr = from_decibels(gain + observation["power"][..., None])
    sharing = observation["pilots"].reshape(batch, num_ues, num_ues)
    partners = sharing - identity(num_ues, sharing)
    num_pilots = (1 / sharing.sum(-1)).sum(-1)[:, None, None]
    load = 1 + snr.sum(1)[:, None]
    # The pilot's SNR in the strong direction, which holds most of a link's power.
    pilot_snr = snr * num_pilots * antennas
    contamination = partners @ pilot_snr
    quality = pilot_snr / (1 + pilot_snr + contamination)
    blurred = partners @ (pilot_snr[..., None] * transmit).reshape(batch, num_ues, -1)
    blurred = blurred.reshape(transmit.shape) / (1 + pilot_snr + contamination)[..., None]
    heard = (receive * (snr / load)[..., None]).sum(1)[:, None]
    columns = [
        log(snr),
        log(snr / load),
        snr / load,
        quality,
        log(1 + contamination),
        pilot_snr / (antennas**2 + pilot_snr + contamination),
        2 * (transmit * blurred).sum(-1),
        4 * (transmit**2).sum(-1) - 3,
        2 * (receive**2).sum(-1) - 1,
        rows * (receive * heard).sum(-1) - 1,
    ]
    matrices, ue_matrices = [transmit, blurred], None
    if "estimates" in observation:
        pairs = observation["estimates"].reshape(batch, num_aps, num_ues, rows, antennas, 2)
        estimates = (pairs[..., 0] + 1j * pairs[..., 1]).swapaxes(1, 2)
        energy = squared_norm(estimates)
        gram = to_real(adjoint(estimates) @ estimates).reshape(transmit.shape)
        gram = gram / (energy[..., None] + 1e-12)
        columns += [log(energy), (gram**2).sum(-1), (gram * transmit).sum(-1)]
        matrices.append(gram)
        scale = (rows * snr / (1 + (snr * (1 - quality)).sum(1)[:, None])) ** 0.5
        signals = xp.asarray(estimates * scale[..., None, None], dtype=xp.complex128)
        ue_matrices = xp.asarray(joint_view(signals.swapaxes(1, 2)), dtype=snr.dtype)

    weights = xp.expm1(observation["weights"] * math.log(2))
    weights = weights / (weights.mean(-1)[..., None] + 1e-12)
    ue_features = xp.stack([weights - 1, 3 * log(weights)], -1)
    features = xp.stack(columns, -1)
    return LinkGraph(snr, xp.stack(matrices, -2), features, partners, ue_features, ue_matrices)


def log(values: Tensor) -> Tensor:
    """A logarithm at the scale of a network's inputs, with a floor for dead links."""
    return 0.3 * library(values).log(values + 1e-5)


def joint_view(signals: Tensor) -> Tensor:
    """How well, and at what cost to the others, all APs together hear each UE's directions.

    `signals` is Ĥ F over each AP's noise and estimation error, complex (B, M, K, L, N). With J the
    MSE matrix of all streams, this gives J_kk and Σ_l J_kl J_ll⁻¹ J_lk over the other UEs, in real
    form, (B, K, 2, N²).
    """
    xp, (batch, _, num_ues, _, antennas) = library(signals), signals.shape
    streams = signals.swapaxes(2, 3).reshape(batch, -1, num_ues * antennas)
    mse = xp.linalg.inv(identity(num_ues * antennas, streams) + adjoint(streams) @ streams)
    own = xp.einsum("bkakc->bkac", mse.reshape(batch, num_ues, antennas, num_ues, antennas))
    by_ue = mse.reshape(batch, num_ues, antennas, -1)
    weighted = (xp.linalg.inv(own) @ by_ue).reshape(batch, -1, num_ues, antennas).swapaxes(1, 2)
    return to_real(xp.stack([own, by_ue @ weighted - own], 2)).reshape(batch, num_ues, 2, -1)
