"""The network. Its weights fit any number of APs and UEs."""

from typing import NamedTuple

from cfenv.formulas.algebra import library
from cfenv.support.arrays import Tensor

from ..layers import NEAR_ZERO, Linear, Shapes, Weights, linear


class Inputs(NamedTuple):
    """B networks. Where each UE decides alone, the last two are None.

    Attributes:
        links, ues: their features, (B, M, K, width) and (B, K, width).
        to_ues: the links' shares of their UE's attention, (B, M, K).
        to_aps: the same for their AP's.
        partners: each UE's share of attention to the others on its pilot, (B, K, K).
    """

    links: Tensor
    ues: Tensor
    to_ues: Tensor
    to_aps: Tensor | None = None
    partners: Tensor | None = None


def weight_shapes(
    inputs: list[int], outputs: dict[str, int], width: int, layers: int, is_local: bool
) -> Shapes:
    """The linear maps, for the widths of the links' and UEs' features.

    `outputs` says how many numbers each "ue", each "link" and each "ap" sets.
    """
    node = 2 * width
    shapes = {"links": Linear(inputs[0], width), "ues": Linear(inputs[1], node)}
    for layer in range(layers):
        shapes[f"ue{layer}"] = Linear(2 * width + (1 if is_local else 3) * node, node)
        shapes[f"ap{layer}"] = Linear(2 * width, width)
        shapes[f"link{layer}"] = Linear(width, width)
        shapes[f"from_ue{layer}"] = Linear(node, width)
    for kind, count in outputs.items():
        shapes[f"out_{kind}"] = Linear(node if kind == "ue" else width, count, start=NEAR_ZERO)
    return shapes


def outputs(weights: Weights, inputs: Inputs) -> dict[str, Tensor]:
    """The numbers of each "ue", (B, K, ·), "link", (B, M, K, ·), and "ap", (B, M, ·), if any."""
    xp, layer = library(inputs.links), 0
    links = linear(weights, "links", inputs.links).clip(min=0)
    ues, aps = linear(weights, "ues", inputs.ues).clip(min=0), None
    while f"ue{layer}.weight" in weights:
        heard = [ues, links.mean(1), _pooled(inputs.to_ues.mT, links.swapaxes(1, 2))]
        if inputs.partners is not None:
            heard += [inputs.partners @ ues, xp.broadcast_to(ues.mean(1)[:, None], ues.shape)]
        ues = ues + linear(weights, f"ue{layer}", xp.concatenate(heard, -1)).clip(min=0)
        change = linear(weights, f"link{layer}", links)
        change += linear(weights, f"from_ue{layer}", ues)[:, None]
        if inputs.to_aps is not None:
            heard = [links.mean(2), _pooled(inputs.to_aps, links)]
            aps = linear(weights, f"ap{layer}", xp.concatenate(heard, -1))
            change += aps[:, :, None]
        links, layer = links + change.clip(min=0), layer + 1
    states = {"ue": ues, "link": links, "ap": aps}
    return {
        kind: linear(weights, f"out_{kind}", state)
        for kind, state in states.items()
        if state is not None and f"out_{kind}.weight" in weights
    }


def _pooled(shares: Tensor, links: Tensor) -> Tensor:
    return (shares[..., None, :] @ links)[..., 0, :]
