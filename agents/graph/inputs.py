"""An observation as a graph of links, with inputs that no rotation of the antennas changes.

Link tensors are (B, K, M, ...): a UE's links lie together, as most sums run over them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cfenv.formulas.algebra import to_real
from cfenv.tasks.radio_entries import from_decibels

from .hermitian import partial_traces
from .joint_view import joint_view

FIXED_FEATURES = 10
ESTIMATE_FEATURES = 3


class LinkGraph(NamedTuple):
    """What the network reads. Matrices are flat, in the real form of `hermitian`."""

    snr: Tensor  # (B, K, M): at full power without precoding
    # (B, K, M, C, N²): E{Hᴴ H}, the same of the pilot partners and, if centralized, Ĥᴴ Ĥ.
    matrices: Tensor
    features: Tensor  # (B, K, M, F)
    partners: Tensor  # (B, K, K): 1 for the other UEs on a UE's pilot
    ue_features: Tensor  # (B, K, 2)
    ue_matrices: Tensor | None  # (B, K, 2, N²): the centralized receiver's view of each UE


def read_links(observation: dict[str, Tensor]) -> LinkGraph:
    """The graph of a batch of full observations. All sizes follow from the entries' lengths."""
    batch, num_ues = observation["power"].shape
    num_aps = observation["gain"].shape[1] // num_ues
    antennas = math.isqrt(observation["pilot_precoders"].shape[1] // (2 * num_ues))
    correlation = observation["correlation"].reshape(batch, num_aps, num_ues, -1)
    rows = math.isqrt(correlation.shape[-1]) // antennas

    traces = (correlation @ partial_traces(rows, antennas).to(correlation)).transpose(1, 2)
    transmit, receive = traces[..., : antennas**2].contiguous(), traces[..., antennas**2 :]
    gain = observation["gain"].reshape(batch, num_aps, num_ues).mT
    snr = from_decibels(gain + observation["power"][..., None]).contiguous()
    sharing = observation["pilots"].reshape(batch, num_ues, num_ues)
    partners = sharing - torch.eye(num_ues, device=sharing.device)
    num_pilots = (1 / sharing.sum(-1)).sum(-1)[:, None, None]

    load = 1 + snr.sum(1, keepdim=True)
    # The pilot's SNR in the strong direction, which holds most of a link's power.
    pilot_snr = snr * num_pilots * antennas
    contamination = partners @ pilot_snr
    quality = pilot_snr / (1 + pilot_snr + contamination)
    blurred = (partners @ (pilot_snr[..., None] * transmit).flatten(2)).reshape(transmit.shape)
    blurred = blurred / (1 + pilot_snr + contamination)[..., None]
    heard = (receive * (snr / load)[..., None]).sum(1, keepdim=True)
    columns = [
        log(snr),
        log(snr / load),
        snr / load,
        quality,
        log(1 + contamination),
        pilot_snr / (antennas**2 + pilot_snr + contamination),
        2 * (transmit * blurred).sum(-1),
        4 * transmit.square().sum(-1) - 3,
        2 * receive.square().sum(-1) - 1,
        rows * (receive * heard).sum(-1) - 1,
    ]
    matrices, ue_matrices = [transmit, blurred], None
    if "estimates" in observation:
        pairs = observation["estimates"].reshape(batch, num_aps, num_ues, rows, antennas, 2)
        estimates = torch.view_as_complex(pairs).transpose(1, 2)
        gram = to_real(estimates.mH @ estimates).flatten(-2)
        energy = estimates.abs().square().sum((-2, -1))
        gram = gram / (energy[..., None] + 1e-12)
        columns += [log(energy), gram.square().sum(-1), (gram * transmit).sum(-1)]
        matrices.append(gram)
        ue_matrices = _joint_view(estimates, snr, snr * (1 - quality))

    weights = torch.expm1(observation["weights"] * math.log(2))
    weights = weights / (weights.mean(-1, keepdim=True) + 1e-12)
    ue_features = torch.stack([weights - 1, 3 * log(weights)], -1)
    features = torch.stack(columns, -1)
    return LinkGraph(snr, torch.stack(matrices, -2), features, partners, ue_features, ue_matrices)


def log(values: Tensor) -> Tensor:
    """A logarithm at the scale of a network's inputs, with a floor for dead links."""
    return 0.3 * torch.log(values + 1e-5)


def _joint_view(estimates: Tensor, snr: Tensor, unknown: Tensor) -> Tensor:
    """`joint_view`, from the observation's estimates, (B, K, M, L, N), and the links' errors."""
    scale = (estimates.shape[3] * snr / (1 + unknown.sum(1, keepdim=True))).sqrt()
    signals = (estimates * scale[..., None, None]).transpose(1, 2)
    return joint_view(signals.to(torch.complex128)).to(snr.dtype)
