"""The network of one UE, written once for NumPy and for torch. All UEs share its weights."""

from collections.abc import Mapping

import numpy as np

import cfenv
from cfenv.arrays import Array, Tensor
from cfenv.envs.radio_entries import DECIBEL_SCALE, from_decibels
from cfenv.formulas.algebra import to_real, trace

from ..scheduler import network as graph
from ..scheduler.features import disturbances
from ..scheduler.network import linear


def weight_shapes(
    terms: int, width: int, layers: int, rule: list[list[float]], messages: bool = False
) -> dict[str, tuple[int, int]]:
    """The inputs and outputs of each linear map. It corrects each of the `rule`'s scores.

    With `messages`, its layers are the scheduler's, in which the UEs hear of each other.
    """
    first, last = {"embed": (terms, width)}, {"out": (width, len(rule))}
    if messages:
        return graph.weight_shapes(width, layers) | first | last
    return first | {f"hidden{layer}": (width, width) for layer in range(layers)} | last


def own_links(network: cfenv.Network) -> dict[str, Array]:
    """The entries, each (K, size), in which a "local" task would show each UE these links."""
    (num_aps, num_ues, rows, antennas), gains = network.shape, network.gains.clip(min=1e-20)
    blocks = network.total_correlation.reshape(num_aps, num_ues, antennas, rows, antennas, rows)
    summed = np.einsum("mk,mkaici->kca", gains**-0.5, blocks)
    directions = to_real(summed).reshape(num_ues, -1) / trace(summed)[:, None].clip(min=1e-300)
    entries = {"gain": 10 * np.log10(gains.T) / DECIBEL_SCALE, "transmit_correlation": directions}
    return {key: values.astype(np.float32) for key, values in entries.items()}


def edges_of(shares: dict[str, Array]) -> Array:
    """How the UEs disturb each other, (..., relations, K, K), from all their observations."""
    return disturbances(from_decibels(shares["gain"] + shares["power"]).mT, shares["pilots"])


def corrections(
    weights: Mapping[str, Tensor], observations: Tensor, edges: Tensor | None = None
) -> Tensor:
    """What to add to the rule's scores, (..., scores), for simple observations, (..., terms)."""
    if edges is not None:
        return graph.corrections(weights, graph.hidden_states(weights, observations, edges))
    states, layer = linear(weights, "embed", observations).clip(min=0), 0
    while f"hidden{layer}.weight" in weights:
        states = states + linear(weights, f"hidden{layer}", states).clip(min=0)
        layer += 1
    return linear(weights, "out", states)
