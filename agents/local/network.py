"""The network of one UE, written once for NumPy and for torch. All UEs share its weights."""

from collections.abc import Mapping

from cfenv.arrays import Array, Tensor
from cfenv.envs.radio_entries import from_decibels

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
