"""The head that shares each AP's fronthaul bits."""

from typing import NamedTuple

import numpy as np

import cfenv
from cfenv.formulas.algebra import adjoint, library, squared_norm
from cfenv.formulas.quantisation import fidelity, usual_shares
from cfenv.support.arrays import Array, Tensor

from ..layers import NEAR_ZERO, Linear, Shapes, Weights, linear

_FEATURES, _SENSES, _ROUNDS = 9, 4, 3


class BitLinks(NamedTuple):
    """What the head reads. Leading axes may hold a batch."""

    features: Tensor  # (M, K, features)
    sinr: Tensor  # a rough one for each link, (M, K)
    logits: Tensor  # those of the reference's shares, (M, K)


def weight_shapes(width: int) -> Shapes:
    """The linear maps, which all rounds share."""
    shapes = {"embed": Linear(_FEATURES, width), "sense": Linear(_SENSES, width)}
    shapes["out"] = Linear(width, 1, start=NEAR_ZERO)
    return shapes | dict.fromkeys(("own", "from_ap", "from_ue", "step"), Linear(width, width))


def read_links(network: cfenv.Network, precoders: Array) -> BitLinks:
    """The links of a network under some precoders, (K, N, N)."""
    power, gains = squared_norm(precoders), network.gains
    snr = gains * power * (1 if network.serving is None else network.serving)
    load = 1 + gains @ power
    sinr, usual = snr / load[:, None], usual_shares(gains, network.serving)
    focus = squared_norm(precoders @ adjoint(precoders)) / (power**2 + 1e-300)
    partners = snr @ (network.groups[:, None] == network.groups) - snr
    columns = np.broadcast_arrays(
        *(0.3 * np.log(each + 1e-5) for each in (snr, sinr, sinr / (sinr.sum(0) + 1e-30), usual)),
        sinr,
        partners / (1 + partners + snr),
        0.5 * np.log(power / network.max_power + 1e-4),
        2 * focus - 1,
        network.weights / (network.weights.mean() + 1e-30) - 1,
    )
    return BitLinks(np.stack(columns, -1), sinr, np.log(usual + 1e-12 * (snr > 0) + 1e-300))


def shares_of(weights: Weights, links: BitLinks, bits_per_value: float) -> Tensor:
    """Each AP's shares of its bits, (..., M, K). Each round sees what the last one's would give."""
    xp, states = library(links.sinr), linear(weights, "embed", links.features).clip(min=0)
    shares = _softmax(links.logits)
    for _ in range(_ROUNDS):
        kept = fidelity(bits_per_value * shares, 1)
        useful = kept * links.sinr / (1 + 4 * (1 - kept) * links.sinr)
        total = useful.sum(-2)[..., None, :] + 1e-9
        parts = useful / total
        wanted = 0.5 * xp.log(links.sinr / total + 1e-4)
        senses = xp.stack([kept, parts, wanted, 0.5 * xp.log(total) + 0 * parts + 1], -1)
        states = states + linear(weights, "sense", senses)
        at_aps = linear(weights, "from_ap", (shares[..., None] * states).sum(-2))[..., None, :]
        at_ues = linear(weights, "from_ue", (parts[..., None] * states).sum(-3))[..., None, :, :]
        mixed = (linear(weights, "own", states) + at_aps + at_ues).clip(min=0)
        states = states + linear(weights, "step", mixed)
        shares = _softmax(links.logits + 3 * linear(weights, "out", states)[..., 0])
    return shares


def _softmax(logits: Tensor) -> Tensor:
    xp = library(logits)
    odds = xp.exp(logits - xp.amax(logits, -1)[..., None])
    return odds / odds.sum(-1)[..., None]
